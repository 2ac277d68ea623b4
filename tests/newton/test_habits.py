"""What people expect of any `torch.optim` optimizer: checkpoints, groups, hooks and dtypes."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from support.newton_problems import (
    METHODS,
    flat,
    for_lbfgs,
    logistic,
    rosenbrock,
    run,
    samples,
    solve,
    variable,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.testing import assert_close

from torch_sps import AICN, AdaN, AdaNPlus, LevenbergMarquardt, Newton, RegularizedNewton

every_method = pytest.mark.parametrize("method", METHODS)


def through_file(method, options, optimizer):
    buffer = io.BytesIO()
    torch.save(optimizer.state_dict(), buffer)
    buffer.seek(0)
    fresh = method([variable(parameter(optimizer).detach(), torch.float32)], **options)
    fresh.load_state_dict(torch.load(buffer))
    return fresh


def parameter(optimizer):
    return optimizer.param_groups[0]["params"][0]


@every_method
@pytest.mark.parametrize(("options", "steps"), [({}, 30), ({"solver": "cg"}, 6)])
def test_a_run_resumed_after_every_step_is_the_same_run(method, options, steps):
    straight, resumed = (method([variable([-1.2, 1.0], torch.float32)], **options) for _ in "ab")
    copiers = [
        lambda optimizer: through_file(method, options, optimizer),
        lambda optimizer: pickle.loads(pickle.dumps(optimizer)),
        copy.deepcopy,
    ]
    random_state = torch.get_rng_state()
    for step in range(steps):
        resumed = copiers[step % 3](resumed)
        assert resumed.status == straight.status
        for optimizer in (straight, resumed):
            optimizer.step(lambda x=parameter(optimizer): rosenbrock(x))  # noqa: B008
        assert torch.equal(parameter(straight), parameter(resumed))
    assert resumed.state_dict()["state"] == straight.state_dict()["state"]
    assert torch.equal(torch.get_rng_state(), random_state)


def test_a_checkpoint_that_does_not_fit_is_refused():
    saved = AdaN([variable([1.0, 2.0])], H=np.float32(2)).state_dict()
    assert type(saved["param_groups"][0]["H"]) is float
    with pytest.raises(ValueError, match="saved by AdaN, not AdaNPlus"):
        AdaNPlus([variable([1.0, 2.0])]).load_state_dict(saved)
    with pytest.raises(ValueError, match="shape"):
        AdaN([variable([1.0])]).load_state_dict(saved)
    saved["state"][0]["momentum"] = 1.0
    with pytest.raises(ValueError, match="momentum"):
        AdaN([variable([1.0, 2.0])]).load_state_dict(saved)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", [None, "full_state_dict", "flatten_optimizer_state_dict"])
def test_distributed_checkpoints_resume_with_a_frozen_first_parameter(tmp_path, kind):
    import torch.distributed.checkpoint as dcp

    features, labels = samples(dtype=torch.float32)
    model = nn.Sequential(nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 1))
    model[0].weight.requires_grad_(False)

    def train(model, optimizer):
        run(optimizer, lambda: (model(features)[:, 0] - labels).square().mean(), 3)

    optimizer = AdaN(model.parameters())
    train(model, optimizer)
    options = StateDictOptions(**({kind: True} if kind else {}))
    dcp.save(get_optimizer_state_dict(model, optimizer, options=options), checkpoint_id=tmp_path)
    twin = copy.deepcopy(model)
    resumed = AdaN(twin.parameters())
    state = get_optimizer_state_dict(twin, resumed, options=options)
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, state, options=options)
    train(model, optimizer)
    train(twin, resumed)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_a_new_group_reopens_a_converged_run():
    a, b = variable([3.0]), variable([3.0])
    optimizer = AdaN([("a", a)])

    def closure():
        return ((a - b).cosh() + b.cosh()).sum()

    a.data += 1
    solve(optimizer, closure)
    assert (a.item(), b.item()) == pytest.approx((3, 3))
    optimizer.add_param_group({"params": [("b", b)]})
    assert not optimizer.converged
    assert solve(optimizer, closure) == pytest.approx(2)


def test_frozen_tied_and_oddly_laid_out_parameters():
    first, second = nn.Linear(3, 3).double(), nn.Linear(3, 3).double()
    second.weight = first.weight = nn.Parameter(first.weight.detach().T)
    frozen, target = first.bias.requires_grad_(False).clone(), torch.randn(3, 3).double()
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = Newton([*first.parameters(), *second.parameters()])
    optimizer.step(
        lambda: (
            (first.weight + second.weight - target).square().sum()
            + (first.bias - second.bias).square().sum()
        )
    )
    assert_close(first.weight, target / 2)
    assert_close(second.bias, frozen)
    assert torch.equal(first.bias, frozen) and not first.weight.is_contiguous()


@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_sparse_gradients(solver):
    table, rows = nn.Embedding(5, 2, sparse=True).double(), torch.tensor([0, 3, 3])
    untouched = table.weight[1].clone()
    optimizer = AdaN(table.parameters(), solver=solver)
    solve(optimizer, for_lbfgs(optimizer, lambda: (table(rows) - 2).cosh().sum()), limit=20)
    assert_close(table(rows), torch.full((3, 2), 2.0).double())
    assert torch.equal(table.weight[1], untouched)


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize(
    ("dtypes", "tolerance"),
    [
        ((torch.float32, torch.float64), 1e-6),
        ((torch.bfloat16, torch.float32), 4e-2),
        ((torch.bfloat16, torch.bfloat16), 2e-2),
        ((torch.float16, torch.float16), 4e-3),
    ],
)
def test_low_and_mixed_precision(dtypes, tolerance, solver):
    best, loss = variable([0.0] * 5), logistic()
    solve(AdaN([best]), lambda: loss(best))
    a, b = variable([3.0] * 2, dtypes[0]), variable([3.0] * 3, dtypes[1])
    solve(AdaN([a, b], solver=solver), lambda: loss(torch.cat([a.double(), b.double()])))
    assert (a.dtype, b.dtype) == dtypes
    assert_close(flat([a, b]).double(), best, rtol=0, atol=tolerance)


def test_autocast_around_the_step_sees_each_trial():
    features, labels = samples(dtype=torch.float32)
    model = nn.Linear(5, 1, bias=False)
    with torch.autocast("cpu", torch.bfloat16):
        solve(AdaN(model.parameters()), lambda: (model(features)[:, 0] - labels).square().mean())
    best = torch.linalg.lstsq(features, labels[:, None]).solution
    assert_close(model.weight, best.T, rtol=0, atol=2e-2)


@pytest.mark.filterwarnings("error")
def test_hooks_and_a_warm_up_from_zero():
    x, seen = variable([8.0]), []
    optimizer = Newton([x])
    optimizer.register_step_pre_hook(lambda *_: seen.append("before"))
    optimizer.register_step_post_hook(lambda *_: seen.append(x.item()))
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.5 * (step >= 5))
    for _ in range(7):
        optimizer.step(lambda: 2 * x @ x)
        scheduler.step()
        assert not optimizer.converged
    assert seen[::2] == ["before"] * 7 and seen[1::2] == [8, 8, 8, 8, 8, 4, 2]


def test_a_graph_from_before_the_step_is_known_to_be_stale():
    x = variable([1.0])
    stale = x @ x
    AdaN([x]).step(lambda: x @ x)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        stale.backward()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (AdaN, {"H": 0.0}, "H must be"),
        (RegularizedNewton, {"H": None}, "H must be"),
        (AICN, {"L": float("nan")}, "L must be"),
        (LevenbergMarquardt, {"damping": -1.0}, "damping must be"),
        (Newton, {"lr": "1"}, "lr must be"),
        (AdaN, {"tolerance_grad": -1.0}, "tolerance_grad must be"),
        (AdaN, {"solver": "lu"}, "solver must be one of"),
        (AdaN, {"preconditioner": "ilu"}, "preconditioner must be one of"),
        (AdaN, {"solver": "cholesky", "preconditioner": "ssor"}, "takes no preconditioner"),
        (AdaN, {"hessian": torch.eye(1)}, "takes a function"),
        (AdaN, {"shard_size": 3}, "pass one too"),
        (AdaN, {"process_group": "world"}, "must be a group"),
        (AdaN, {"lr": -1.0}, "lr must be"),
        (AdaN, {"weight_decay": 0.1}, "no option 'weight_decay'"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        method([variable([1.0])], **options)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"H": 2.0}, "must share 'H'"),
        ({"solver": "cg"}, "must share 'solver'"),
        ({"lr": 0.1}, "no option 'lr'"),
        ({"weight_decay": 0.1}, "no option 'weight_decay'"),
        ({"maximize": True}, "no option 'maximize'"),
        ({"hvp": abs}, "to AdaN itself"),
        ({"params": [torch.ones(1).to_sparse().requires_grad_()]}, "need dense"),
    ],
)
def test_a_group_that_cannot_be_honoured_is_refused(group, message):
    optimizer = AdaN([variable([1.0])])
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": [variable([1.0])], **group})
    assert len(optimizer.param_groups) == len(optimizer.state) == 1


def test_steps_that_cannot_be_taken_are_refused():
    x = variable([1.0])
    with pytest.raises(TypeError, match="needs a closure"):
        AdaN([x]).step()
    with pytest.raises(ValueError, match="share their memory"):
        AdaN([x, nn.Parameter(x.data)]).step(x.sum)


@every_method
def test_complex_parameters_move_as_their_two_parts_do(method):
    z, extra = variable([[1 + 2j, -1j]], torch.complex128), variable([0.5])
    x, loss = variable([0.5, 1, 2, 0, -1]), logistic()

    def joined():
        return torch.cat([extra, torch.stack([z.real, z.imag], -1).flatten()])

    run(method([extra, z]), lambda: loss(joined()), 2)
    run(method([x]), lambda: loss(x), 2)
    assert_close(joined(), x, rtol=0, atol=1e-12)


def test_with_every_parameter_frozen_a_step_only_returns_the_loss():
    x = torch.ones(2)
    optimizer = AdaN([x])
    assert optimizer.step(x.sum) == 2 and optimizer.converged and x.tolist() == [1, 1]
    x.requires_grad_()
    assert solve(optimizer, lambda: x.cosh().sum()) == pytest.approx(2)


@pytest.mark.filterwarnings("ignore")
def test_a_compiled_step_is_the_same_step():
    x, y = variable([-1.2, 1.0]), variable([-1.2, 1.0])
    optimizer = AdaN([x])
    step = torch.compile(optimizer.step, backend="eager")
    for _ in range(3):
        step(for_lbfgs(optimizer, lambda: rosenbrock(x)))
    run(AdaN([y]), lambda: rosenbrock(y), 3)
    assert_close(x, y)


@every_method
def test_a_lazy_module_with_the_keywords_that_factories_pass(method):
    (features, labels), model = samples(dtype=torch.float32), nn.LazyLinear(1, bias=False)
    optimizer = method(model.parameters(), lr=1.0, weight_decay=0, foreach=None)
    optimizer.param_groups[0]["lr"] = 0.9  # as skorch's set_params does
    run(optimizer, lambda: (model(features)[:, 0] - labels).square().mean(), 15)
    assert_close(model.weight, torch.linalg.lstsq(features, labels[:, None]).solution.T)


def test_an_entry_that_a_hook_adds_to_the_state_does_no_harm():
    x, y = variable([-1.2, 1.0]), variable([-1.2, 1.0])
    optimizer, resumed = AdaN([x]), AdaN([y])
    optimizer.register_state_dict_pre_hook(lambda o: o.state.update(epoch=3))
    optimizer.state_dict()
    optimizer.step(lambda: rosenbrock(x))
    resumed.load_state_dict(optimizer.state_dict())
    y.data.copy_(x)
    optimizer.step(lambda: rosenbrock(x))
    resumed.step(lambda: rosenbrock(y))
    assert torch.equal(x, y) and resumed.state["epoch"] == 3
