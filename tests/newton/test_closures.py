"""Closures of every style, and the sources of second derivatives."""

import gc
import math
import weakref

import numpy as np
import pytest
import scipy.sparse
import torch
from support.newton_problems import (
    METHODS,
    derivatives,
    flat,
    for_lbfgs,
    logistic,
    run,
    samples,
    solve,
    variable,
)
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_sps import AdaN, Newton
from torch_sps.linalg import probing
from torch_sps.objective import hessians

pytestmark = pytest.mark.filterwarnings("error")
LOSS, START = logistic(), [0.5, -0.5, 0.2, 0.1, 0.3]


def newton_point():
    gradient, hessian = derivatives(LOSS, variable(START))
    return variable(START) - torch.linalg.solve(hessian, gradient)


def backward_then(convert):
    def closure(x):
        x.grad = None
        (loss := LOSS(x)).backward()
        return convert(loss)

    return closure


def in_two_parts(x):
    torch.autograd.backward([LOSS(x) / 4])
    (LOSS(x) * 0.75).backward()
    return LOSS(x)


def clipped_in_vain(x):
    LOSS(x).backward()
    nn.utils.clip_grad_norm_([x], 100.0)
    return LOSS(x)


EXACT_STYLES = {
    "plain": LOSS,
    "one element": lambda x: LOSS(x).reshape(1, 1),
    "tuple": lambda x: (LOSS(x), "more"),
    "mapping": lambda x: {"loss": LOSS(x)},
    "lbfgs": backward_then(lambda loss: loss),
    "detached": backward_then(torch.Tensor.detach),
    "float": backward_then(torch.Tensor.item),
    "numpy": backward_then(lambda loss: loss.detach().numpy()),
    "two parts": in_two_parts,
    "clipped": clipped_in_vain,
    "checkpointed": lambda x: checkpoint(LOSS, x, use_reentrant=False),
}


@pytest.mark.parametrize("style", EXACT_STYLES)
@pytest.mark.parametrize("grad_mode", [torch.enable_grad, torch.no_grad])
def test_every_style_of_closure_gives_the_exact_step(style, grad_mode):
    x = variable(START)
    x.grad = torch.ones_like(x)  # left over from before
    with grad_mode():
        loss = Newton([x]).step(lambda: EXACT_STYLES[style](x))
    # torch 2.10 shows torch.autograd.backward to no function mode, so differences stand in.
    by_differences = style == "two parts" and torch.__version__ < (2, 11)
    assert_close(x, newton_point(), rtol=0, atol=1e-6 if by_differences else 1e-13)
    assert_close(loss, LOSS(variable(START)))
    assert not loss.requires_grad


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad


class ThroughNumPy(OnceDifferentiable):
    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(grad.detach().numpy().copy())


def by_hand(x):
    x.grad = derivatives(LOSS, x)[0]
    return LOSS(x).item()


def decay_added_to_the_gradient(x):
    (LOSS(x) - x @ x).backward()
    x.grad.add_(2 * x.detach())
    return LOSS(x)


ROUGH_STYLES = {
    "once differentiable": lambda x: LOSS(OnceDifferentiable.apply(x)),
    "half through numpy": lambda x: (LOSS(ThroughNumPy.apply(x)) + LOSS(x)) / 2,
    "no derivative": lambda x: LOSS(torch.cdist(x[:, None], x.new_full((1, 1), -9))[:, 0] - 9),
    "reentrant": lambda x: checkpoint(lambda _: LOSS(x), variable(0.0), use_reentrant=True),
    "by hand": by_hand,
    "edited": decay_added_to_the_gradient,
}


@pytest.mark.parametrize("style", ROUGH_STYLES)
@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_without_a_double_backward_the_step_is_still_right(style, solver):
    x = variable(START)
    Newton([x], solver=solver, tolerance_solver=1e-9).step(lambda: ROUGH_STYLES[style](x))
    assert_close(x, newton_point(), rtol=0, atol=1e-5)


def test_attention_trains_although_its_kernel_has_no_double_backward():
    layer = nn.TransformerEncoderLayer(4, 1, 4, dropout=0.0, batch_first=True)
    x, y = torch.randn(2, 2, 3, 4)
    optimizer = AdaN(layer.parameters(), solver="cg")
    losses = [optimizer.step(lambda: (layer(x) - y).square().mean()) for _ in range(8)]
    assert losses[-1] < losses[0] / 3


def test_dropout_and_batch_norm_stay_the_same_function_within_a_step():
    model = nn.Sequential(nn.Linear(5, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 1))
    (features, labels), draws = samples(dtype=torch.float32), []

    def closure():
        loss = (model(features)[:, 0] - labels).square().mean()
        draws.append(torch.rand(()).item())
        return loss

    optimizer = AdaN(model.parameters(), H=1e-6, solver="cg")
    run(optimizer, closure, 2)
    assert len(draws) > 6 and len(set(draws)) == 2


def whole(x):
    return derivatives(LOSS, x)[1]


def blocks(x):
    parts = (x[:2].reshape(1, 2), x[2:])
    return torch.autograd.functional.hessian(lambda a, b: LOSS(torch.cat([a[0], b])), parts)


SUPPLIED = {
    "tensor": lambda x: {"hessian": lambda: whole(x())},
    "of x": lambda x: {"hessian": whole},
    "numpy": lambda x: {"hessian": lambda: np.asarray(whole(x()))},
    "lists": lambda x: {"hessian": lambda: whole(x()).tolist()},
    "sparse": lambda x: {"hessian": lambda: whole(x()).to_sparse()},
    "scipy": lambda x: {"hessian": lambda: scipy.sparse.csr_array(whole(x()).numpy())},
    "blocks": lambda x: {"hessian": blocks},
    "hvp": lambda x: {"hvp": lambda v: whole(x()) @ v},
    "hvp of x": lambda x: {"hvp": lambda at, v: (whole(at) @ v).numpy()},
    "hvp in pieces": lambda x: {"hvp": lambda v: (whole(x()) @ v).split([2, 3])},
    "both": lambda x: {"hessian": whole, "hvp": lambda v: whole(x()) @ v},
}


@pytest.mark.parametrize("kind", SUPPLIED)
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_supplied_derivatives(kind, solver):
    a, b, calls = variable([START[:2]]), variable(START[2:]), []
    supplied = SUPPLIED[kind](lambda: flat([a, b]))
    optimizer = Newton([a, b], solver=solver, tolerance_solver=1e-13, **supplied)
    optimizer.step(lambda: calls.append(1) or LOSS(ThroughNumPy.apply(torch.cat([a[0], b]))))
    assert_close(flat([a, b]), newton_point(), rtol=0, atol=1e-12)
    assert len(calls) == 2  # no differences were taken


def test_one_hessian_serves_all_trials():
    x, calls = variable([10.0] * 5), []
    optimizer = AdaN([x], H=1e-9, hessian=lambda: calls.append(1) or whole(x))
    optimizer.step(lambda: LOSS(x))
    assert optimizer._statistics()["trials"] > 5 and len(calls) == 1


@pytest.mark.parametrize(("budget", "passes"), [(2**20, 2), (8000, 4), (1, 5)])
def test_the_dense_hessian_is_built_in_chunks_that_fit_the_budget(monkeypatch, budget, passes):
    monkeypatch.setattr(hessians, "CHUNK_BYTES", budget)
    monkeypatch.setattr(probing, "_FEW", 1)
    x, seen = variable(START), []
    x.register_hook(lambda grad: seen.append(1))
    Newton([x]).step(lambda: LOSS(x))
    assert_close(x, newton_point())
    assert len(seen) - 2 == passes  # the chunks and their checks, besides two gradients


@pytest.mark.parametrize("keep_losses", [False, True])
def test_no_graph_outlives_a_step(keep_losses):
    x, other, saved, losses = variable(START), variable(1.0), [], []

    class Box:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            saved.append(weakref.ref(self))

    def loss():
        with torch.autograd.graph.saved_tensors_hooks(Box, lambda box: box.tensor):
            value = LOSS(x) * other
        losses.extend([value] * keep_losses)
        return value

    optimizer = AdaN([x])
    gc.disable()
    try:
        run(optimizer, for_lbfgs(optimizer, loss), 2)
        assert saved and not any(box() for box in saved)
    finally:
        gc.enable()
    assert not x.grad.requires_grad and not other.grad.requires_grad


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", ["raises", "interrupted", "nan"])
@pytest.mark.parametrize("good_calls", [0, 1])
def test_a_failed_step_changes_nothing(method, fault, good_calls):
    x, calls = variable(START), []
    optimizer = method([x])
    optimizer.step(lambda: LOSS(x))
    before, state = x.detach().clone(), optimizer.state_dict()
    error = {"raises": KeyError, "interrupted": KeyboardInterrupt, "nan": FloatingPointError}[fault]

    def closure():
        calls.append(1)
        if len(calls) > good_calls and fault != "nan":
            raise error
        return LOSS(x) * (1.0 if len(calls) <= good_calls else math.nan)

    with pytest.raises(error):
        optimizer.step(closure)
    assert torch.equal(x, before) and optimizer.state_dict() == state
    assert len(calls) < 100
    solve(optimizer, lambda: LOSS(x))


@pytest.mark.parametrize(
    ("closure", "options", "message"),
    [
        (lambda x: None, {}, "must return the loss"),
        (lambda x: x**2, {}, "one real number"),
        (lambda x: LOSS(x).item(), {}, "has no graph"),
        (LOSS, {"hessian": lambda: torch.eye(4)}, r"shape \(4, 4\), not \(5, 5\)"),
        (LOSS, {"hessian": lambda: None}, "must return a tensor"),
        (LOSS, {"hvp": lambda v: v[1:]}, r"shape \(4,\), not \(5,\)"),
    ],
)
def test_bad_results_are_named(closure, options, message):
    x = variable(START)
    with pytest.raises((TypeError, ValueError), match=message):
        AdaN([x], **options).step(lambda: closure(x))
    assert x.tolist() == START
