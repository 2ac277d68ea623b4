"""What PyTorch users do with an optimizer."""

import copy
import io
import pickle
import types

import pytest
import torch
from support.fits import decay, finish, measurements, parameter
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.testing import assert_close

from torch_sps import GaussNewton, monitor, prox

Y = measurements(4)
KINDS = {
    "joint": {},
    "independent": {"independent": True},
    "bounded": {"independent": True, "regularizers": [{"prox": prox.Box(0.0, 2.0)}]},
    "penalized": {"regularizers": [{"prox": prox.L1(0.1)}]},
}


def start(dtype=torch.float32):
    return parameter([[1, 3, 0]] * 4, dtype)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumed_after_every_step_is_the_same_run(kind):
    p, q = start(), start()
    steady, resumed = GaussNewton([p], **KINDS[kind]), GaussNewton([q], **KINDS[kind])
    for _ in range(4):
        torch.save(resumed.state_dict(), file := io.BytesIO())
        resumed = GaussNewton([q], **KINDS[kind])
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        steady.step(lambda: decay(p) - Y.float())
        resumed.step(lambda: decay(q) - Y.float())
        assert torch.equal(p, q) and steady.statuses == resumed.statuses


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoints_and_pickles(tmp_path):
    import torch.distributed.checkpoint as dcp

    x, model = torch.randn(9, 2), nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))
    model[0].weight.requires_grad_(False)
    optimizer = GaussNewton(model.parameters())
    optimizer.step(lambda: model(x) - x[:, :1].sin())
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
    twin = copy.deepcopy(model)
    resumed = GaussNewton(twin.parameters())
    state = get_optimizer_state_dict(twin, resumed)
    dcp.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, state)
    runs = [(model, optimizer), (twin, resumed), pickle.loads(pickle.dumps((model, optimizer)))]
    for own, stepper in runs:
        stepper.step(lambda own=own: own(x) - x[:, :1].sin())
        assert torch.equal(own(x), model(x))


@pytest.mark.parametrize("kind", KINDS)
def test_a_failed_step_changes_nothing(kind):
    p, calls = start(), []
    optimizer = GaussNewton([p], **KINDS[kind])
    optimizer.step(lambda: decay(p) - Y)
    before = copy.deepcopy((p, optimizer.state_dict()["state"]))

    def failing():
        calls.append(1)
        if len(calls) > 1:
            raise ValueError("no such file")
        return decay(p) - Y

    with pytest.raises(ValueError, match="no such file"):
        optimizer.step(failing)
    assert_close((p, optimizer.state_dict()["state"]), before, rtol=0, atol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_monitor_logs_the_loss(kind):
    p, logged = start(), {}
    optimizer = GaussNewton([p], **KINDS[kind])
    writer = types.SimpleNamespace(add_scalar=lambda tag, value, _: logged.update({tag: value}))
    monitor.attach(optimizer, writer, every=1)
    loss = optimizer.step(lambda: decay(p) - Y)
    assert logged["newton/loss"] == pytest.approx(loss.item())


def test_unfreezing_or_lifting_a_bound_reopens_the_run():
    a, b = parameter([0.0]), parameter([0.0]).requires_grad_(False)
    optimizer = GaussNewton([a, b], [{"prox": prox.Box(upper=1.0)}])
    closure = lambda: {"a": a - 2, "b": [b - 0.5]}  # noqa: E731
    finish(optimizer, closure)
    assert (a, b) == (1, 0)
    b.requires_grad_()
    finish(optimizer, closure)
    assert (a, b.item()) == (1, pytest.approx(0.5))
    optimizer.regularizer_groups[0]["strength"] = 0
    finish(optimizer, closure)
    assert a.item() == pytest.approx(2)


def test_with_everything_frozen_a_step_returns_the_sum_of_squares():
    p = torch.tensor([3.0, 4.0])
    optimizer = GaussNewton([p], lr=0.1, weight_decay=0, foreach=None)
    assert optimizer.step(lambda: p) == 25 and optimizer.converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_compiled_step_with_a_closure_written_for_lbfgs(dtype):
    model, x = nn.LazyLinear(1, dtype=dtype), torch.randn(40, 3, dtype=dtype)
    optimizer = GaussNewton(model.parameters())

    def closure():
        optimizer.zero_grad()
        loss = nn.MSELoss()(model(x), x[:, :1])
        loss.backward()
        return loss.item()

    first, step = closure(), torch.compile(optimizer.step, backend="eager")
    assert step(closure) == pytest.approx(first, rel=0.05)
    assert [step(closure) for _ in range(5)][-1] < (20 * torch.finfo(dtype).eps) ** 2


def test_skorch():
    from skorch import NeuralNetRegressor

    x = torch.randn(50, 3).numpy()
    options = {"batch_size": -1, "verbose": 0, "max_epochs": 3}
    net = NeuralNetRegressor(nn.Linear(3, 1), optimizer=GaussNewton, **options)
    assert net.fit(x, x[:, :1]).score(x, x[:, :1]) > 0.9999


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda p: (decay(p) - Y).square().sum(), ValueError, "needs the residuals"),
        (lambda p: nn.MSELoss()(decay(p), Y) + p.abs().sum(), ValueError, "needs the residuals"),
        (lambda p: (decay(p) - Y).detach(), ValueError, "no graph"),
        (lambda p: None, TypeError, "returned NoneType"),
        (lambda p: p[:0], ValueError, "no residuals"),
        (lambda p: (p + 1)[p >= 0], RuntimeError, "must not depend"),
    ],
)
def test_a_closure_that_cannot_be_used_is_refused(function, error, message):
    p = start(torch.float64)
    with pytest.raises(error, match=message):
        GaussNewton([p]).step(lambda: function(p))
    assert torch.equal(p, start(torch.float64))


@pytest.mark.parametrize(
    "options",
    [{"solver": "minres"}, {"tolerance": 2}, {"independent": 1}, {"weight_decay": 0.1}, {"H": 1}],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        GaussNewton([start()], **options)
