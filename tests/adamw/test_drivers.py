"""Whatever drives AdamW drives ProxAdamW: wrappers, scalers, other checkpoints, and routing."""

import copy
import functools
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
from support.training import PATHS, assert_identical, network, setup, train, weights
from torch import nn
from torch.distributed.checkpoint import state_dict as dcp

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

L1 = [{"prox": prox.L1(0.1)}]


@pytest.fixture
def zero_redundancy(monkeypatch):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield ZeroRedundancyOptimizer
    dist.destroy_process_group()


def test_zero_redundancy_trains_and_its_checkpoint_loads_either_way(zero_redundancy):
    method = functools.partial(ProxAdamW, regularizers=L1)
    models = [network() for _ in range(4)]
    plain = [method(model.parameters(), 0.05) for model in models[:2]]
    sharded = [
        zero_redundancy(model.parameters(), method, lr=0.05, fused=True, check_finite=True)
        for model in models[2:]
    ]
    train(models[0], plain[0], range(8))
    train(models[2], sharded[0], range(4))
    sharded[0].consolidate_state_dict()
    for model, optimizer in ((models[1], plain[1]), (models[3], sharded[1])):
        model.load_state_dict(models[2].state_dict())
        optimizer.load_state_dict(copy.deepcopy(sharded[0].state_dict()))
        assert_identical(weights(train(model, optimizer, range(4, 8))), weights(models[0]))


@pytest.mark.parametrize("regularizers", [[], [*L1, {"prox": prox.L2Ball(1.0)}]])
def test_groups_that_are_stepped_one_at_a_time_keep_their_state(regularizers):
    def run(parts_of):
        torch.manual_seed(0)
        params = [torch.randn(9) for _ in range(3)]
        optimizer = ProxAdamW([{"params": [p]} for p in params], 0.05, regularizers=regularizers)
        groups = optimizer.param_groups
        for step in range(40):
            for group in groups:
                group["lr"] = 0.05 * min(step, 3)
            for param in params:
                param.grad = param + torch.randn(9)
            for optimizer.param_groups in parts_of(groups):
                optimizer.step()
            optimizer.param_groups = groups
        return [params, optimizer.state_dict()]

    assert_identical(run(lambda groups: [[g] for g in groups]), run(lambda groups: [groups]))


def test_parameters_that_take_turns_in_one_group_keep_their_state():
    def run(method):
        torch.manual_seed(0)
        params = [torch.randn(9) for _ in range(2)]
        optimizer = method(params, 0.05)
        for param in params * 10:
            param.grad, optimizer.param_groups[0]["params"] = torch.randn(9), [param]
            optimizer.step()
        return params

    torch.testing.assert_close(run(ProxAdamW), run(torch.optim.AdamW))


def test_a_joint_regularizer_cannot_be_stepped_in_parts():
    params = [torch.ones(2, requires_grad=True) for _ in range(2)]
    groups = [{"params": [param]} for param in params]
    optimizer = ProxAdamW(groups, regularizers=[{"prox": "l2", "joint": True}])
    params[0].grad, optimizer.param_groups = torch.ones(2), optimizer.param_groups[:1]
    with pytest.raises(RuntimeError, match="not in param_groups at this step"):
        optimizer.step()


@PATHS
@pytest.mark.parametrize("op", [prox.GroupLasso(0.1, dim=1), prox.Sparsity(0.5)], ids=repr)
def test_experts_that_take_turns_share_one_plan_and_train_as_if_alone(op, fused):
    experts = [torch.randn(4, 4, dtype=torch.float64) for _ in range(6)]
    twins = [expert.clone() for expert in experts]
    build = functools.partial(ProxAdamW, lr=0.05, regularizers=[{"prox": op}], fused=fused)
    together, alone, plans = build(experts), [build([twin]) for twin in twins], set()
    for step in range(50):
        for expert, twin in zip(experts, twins, strict=True):
            is_used = step == 0 or torch.rand(()) < 0.6
            expert.grad = twin.grad = torch.randn_like(twin) if is_used else None
        for optimizer in (together, *alone):
            optimizer.step()
        plans.add(together._layout().plans)
    assert len(plans) == 1
    torch.testing.assert_close(experts, twins)


@pytest.mark.parametrize("method", [ProxAdamW, SPS, SPSAdam])
def test_a_flattened_checkpoint_loads_into_a_new_optimizer(method):
    options = dcp.StateDictOptions(flatten_optimizer_state_dict=True)
    (model, optimizer), (twin, resumed) = setup(method), setup(method)
    twin.load_state_dict(train(model, optimizer, range(3)).state_dict())
    resumed.penalty()
    saved = dcp.get_optimizer_state_dict(model, optimizer, options=options)
    dcp.set_optimizer_state_dict(twin, resumed, saved, options=options)
    train(model, optimizer, range(3)), train(twin, resumed, range(3))
    assert_identical(weights(twin), weights(model))


def test_the_state_goes_to_adamw_and_back_with_a_layer_that_thaws_there():
    model, twin = network(), network()
    for each in (model, twin):
        each[0].requires_grad_(False)
    off = [{**L1[0], "strength": 0.0}]
    ours, theirs = (
        ProxAdamW(model.parameters(), regularizers=off),
        torch.optim.AdamW(model.parameters()),
    )
    reference = torch.optim.AdamW(twin.parameters())
    for source, optimizer in ((ours, ours), (ours, theirs), (theirs, ours)):
        optimizer.load_state_dict(source.state_dict())
        train(model, optimizer, range(3)), train(twin, reference, range(3))
        model.requires_grad_(), twin.requires_grad_()
    torch.testing.assert_close(weights(model), weights(twin))


@PATHS
def test_a_grad_scaler_drives_float16_parameters(fused):
    ours, theirs = nn.Parameter(torch.ones(4, dtype=torch.float16)), nn.Parameter(torch.ones(4))
    # So small a gradient is zero in float16 once it is unscaled, and beside eps its size matters.
    optimizers = ProxAdamW([ours], 0.1, fused=fused), torch.optim.AdamW([theirs], 0.1)
    for param, optimizer in zip((ours, theirs), optimizers, strict=True):
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
        for size in (2.0**-27, torch.inf, 2.0**-26):
            optimizer.zero_grad()
            scaler.scale(size * param.float().sum()).backward()
            scaler.step(optimizer)
            scaler.update()
        assert optimizer.state[param]["step"] == 2
    torch.testing.assert_close(ours, theirs.half())


@PATHS
@pytest.mark.parametrize(
    ("dtype", "box", "ends"),
    [
        (torch.bfloat16, prox.Box(0.0, 0.999), [0.0, 0.99609375]),
        (torch.bfloat16, prox.LInfBall(0.999), [-0.99609375, 0.99609375]),
        (torch.float16, prox.Box(torch.tensor([1e-8, 0.0]), 0.9999), [2.0**-24, 1 - 2.0**-11]),
    ],
)
def test_sixteen_bit_weights_stay_inside_a_box(dtype, box, ends, fused):
    x = torch.full((2,), 0.5, dtype=dtype)
    optimizer = ProxAdamW([x], 0.1, regularizers=[{"prox": box}], fused=fused)
    for _ in range(30):
        x.grad = torch.tensor([1, -1], dtype=dtype)
        optimizer.step()
    assert x.tolist() == ends


@pytest.mark.parametrize("method", [ProxAdamW, SPSAdam])
def test_tensor_betas_can_change_in_place(method):
    ends = []
    for betas in ((0.5, 0.9), (torch.tensor(0.9, dtype=torch.float64), torch.tensor(0.9))):
        x = torch.zeros(1)
        optimizer = method([x], 0.1, betas)
        torch.as_tensor(betas[0]).fill_(0.5)
        for slope in (1.0, -1.0, -1.0):
            x.grad = torch.tensor([slope])
            optimizer.step()
        ends.append(x)
    torch.testing.assert_close(*ends)


def test_an_empty_tensor_can_have_flat_pieces():
    x = torch.zeros(0, requires_grad=True)
    optimizer = ProxAdamW([x], regularizers=[{"prox": prox.TotalVariation(0.1)}, *L1])
    x.grad = torch.zeros(0)
    optimizer.step()
    optimizer.finalize()
    assert optimizer.penalty() == 0


def lines_run(work):
    """A measure of time that no other process disturbs."""
    count, former = 0, sys.gettrace()

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(former)
    return count


@pytest.mark.parametrize("method", [ProxAdamW, SPSAdam])
@pytest.mark.parametrize("kind", ["tensors", "names", "joint"])
def test_the_set_up_is_linear_in_the_number_of_tensors(kind, method):
    def set_up(count):
        named = {f"{index}.weight": torch.ones(2, 2) for index in range(count)}
        optimizer = method(list(named.items()))
        for name, param in named.items():
            param.grad = torch.ones(2, 2)
            if kind != "joint":
                optimizer.add_regularizer({**L1[0], "params": name if kind == "names" else param})
        for op in (prox.L2(), prox.L2Ball()) if kind == "joint" else ():
            optimizer.add_regularizer({"params": list(named), "prox": op, "joint": True})
        optimizer.step(), optimizer.step(), optimizer.state_dict()

    set_up(2)
    assert lines_run(lambda: set_up(200)) < 10.5 * lines_run(lambda: set_up(20))


def budgeted(**keys):
    model = nn.Sequential(nn.Linear(6, 5), nn.Linear(5, 3))
    group = {"params": ["0.weight"], "prox": prox.Sparsity(0.8), **keys}
    return model, ProxAdamW(model.named_parameters(), regularizers=[group])


def test_taking_the_model_warns_only_while_the_ramp_is_unfinished():
    model, optimizer = budgeted(ramp=(2, 20), strength=0.5)
    train(model, optimizer, range(5))
    with pytest.warns(RuntimeWarning, match=r"not met on parameter '0.weight'.*ends at step 20"):
        optimizer.finalize()
    with pytest.warns(RuntimeWarning, match="ends at step 20"), optimizer.solution():
        assert (model[0].weight == 0).sum() < 12
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        train(model, optimizer, range(15))
        optimizer.finalize()
    assert (model[0].weight == 0).sum() == 12


def test_a_budget_on_a_frozen_weight_warns_unless_it_is_met():
    model, optimizer = budgeted()
    model[0].requires_grad_(False)
    with pytest.warns(RuntimeWarning, match="frozen"):
        train(model, optimizer, range(1))
    with pytest.warns(RuntimeWarning, match="frozen"):
        optimizer.finalize()
    model[0].weight[1:] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optimizer.finalize()


def test_adamws_steps_that_cut_a_ramp_short_draw_a_warning():
    model, optimizer = budgeted(ramp=(2, 20))
    adamw = torch.optim.AdamW(model.parameters())
    train(model, adamw, range(7))
    with pytest.warns(RuntimeWarning, match="Add 7 to both ends"):
        optimizer.load_state_dict(adamw.state_dict())
