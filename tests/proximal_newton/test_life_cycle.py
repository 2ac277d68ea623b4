"""Checkpoints, failed steps, strengths, frozen tensors, and the exact structure of the answer."""

import copy
import io
import pickle

import pytest
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from support.convex_programs import finish
from torch.testing import assert_close

from torch_sps import AdaN, prox

X, Y = map(torch.tensor, load_diabetes(return_X_y=True, scaled=False))


def poisson(dtype=torch.float64):
    w, b = (torch.zeros(n, dtype=dtype, requires_grad=True) for n in (10, 1))
    groups = [
        {"params": [w], "prox": prox.L1(5.0)},
        {"params": [w], "prox": prox.HalfSpace(torch.ones(10), 0.05)},
        {"prox": prox.L2Ball(4.0), "map": lambda w, b: w[:3] + b},
    ]
    return AdaN([w, b], regularizers=groups)


def closure_of(optimizer):
    w, b = optimizer.param_groups[0]["params"]
    A, y = X.to(w), Y.to(w)
    return lambda: ((A @ w + b).exp() - y * (A @ w + b)).mean()


def point(optimizer):
    return torch.cat([p.detach().flatten() for p in optimizer.param_groups[0]["params"]])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("way", ["checkpoint", "deepcopy"])
def test_a_run_resumes_exactly(way, dtype):
    first = poisson(dtype)
    for _ in range(2):
        first.step(closure_of(first))
    if way == "deepcopy":
        second = copy.deepcopy(first)
    else:
        second, file = poisson(dtype), io.BytesIO()
        torch.save(first.state_dict(), file)
        for ours, theirs in zip(
            *(o.param_groups[0]["params"] for o in (second, first)), strict=True
        ):
            ours.data.copy_(theirs)
        second.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert not first.converged
    assert finish(first, closure_of(first)) == finish(second, closure_of(second))
    assert torch.equal(point(first), point(second))


def test_a_fresh_checkpoint_has_every_key_that_a_distributed_one_must_fill():
    fresh, used = poisson(), poisson()
    used.step(closure_of(used))
    assert [*map(set, fresh.state_dict()["state"].values())] == [
        *map(set, used.state_dict()["state"].values())
    ]


def test_a_checkpoint_fits_only_the_same_regularizers():
    with_some = poisson()
    without = AdaN(with_some.param_groups[0]["params"])
    for saver, loader in ((with_some, without), (without, with_some)):
        with pytest.raises(ValueError, match="regularizers"):
            loader.load_state_dict(saver.state_dict())


@pytest.mark.parametrize("good_calls", [0, 1])
def test_a_failed_step_changes_nothing(good_calls):
    optimizer, calls = poisson(), iter(range(good_calls))
    closure = closure_of(optimizer)
    optimizer.step(closure)
    before, state = point(optimizer), copy.deepcopy(optimizer.state_dict()["state"])
    with pytest.raises(StopIteration):
        optimizer.step(lambda: (next(calls), closure())[1])
    assert torch.equal(point(optimizer), before)
    assert_close(optimizer.state_dict()["state"], state, atol=0, rtol=0)


def test_a_lasso_path_follows_the_strength():
    w, b = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (10, 1))
    optimizer = AdaN([w, b], regularizers=[{"params": [w], "prox": prox.L1()}])
    for strength in (1000.0, 100.0, 10.0, 1.0, 0.0):
        optimizer.regularizer_groups[0]["strength"] = strength
        assert not optimizer.converged
        finish(optimizer, lambda: (X @ w + b - Y).square().mean() / 2)
        peer = Lasso(strength or 1e-7, tol=1e-12, max_iter=100_000).fit(X, Y)
        assert_close(w.detach(), torch.tensor(peer.coef_), atol=1e-6, rtol=1e-6)
        assert (w == 0).tolist() == (peer.coef_ == 0).tolist()
        assert optimizer.penalty() == pytest.approx(strength * w.abs().sum().item())


def test_a_run_does_not_end_before_its_ramp():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = AdaN([x], regularizers=[{"prox": prox.L1(), "ramp": (5, 9)}])
    finish(optimizer, lambda: (x - 3).square().sum() / 2)
    assert x.item() == pytest.approx(2)


def test_a_frozen_tensor_is_a_constant_of_its_group():
    x, held = torch.zeros(2, requires_grad=True), torch.tensor([0.6])
    groups = [
        {"prox": prox.L2Ball(), "joint": True},
        {"prox": prox.NonNegative(), "map": torch.tensor([[0.0, -1.0, -0.8]])},
        {"params": [held], "prox": prox.L1()},
    ]
    optimizer = AdaN([x, held], regularizers=groups)
    finish(optimizer, lambda: -x.sum())
    optimizer.finalize()
    assert x.tolist() == pytest.approx([0.64, -0.48], abs=1e-6) and held == 0.6


def test_data_that_a_map_reads_may_change():
    x, scale, target = torch.zeros(3, requires_grad=True), torch.ones(3), torch.ones(3)
    optimizer = AdaN([x], regularizers=[{"prox": prox.L1(), "map": lambda x: scale * x - target}])
    finish(optimizer)
    scale *= 2
    target *= 6
    finish(optimizer)
    assert x.tolist() == pytest.approx([3, 3, 3])


def test_zeros_and_flat_pieces_are_exact_together():
    y = torch.randn(6, dtype=torch.float64).repeat_interleave(8) + torch.randn(48) / 4
    x = torch.zeros_like(y, requires_grad=True)
    ops = prox.L1(0.5), prox.TotalVariation(0.7)
    optimizer = AdaN([x], regularizers=[{"prox": op} for op in ops])
    finish(optimizer, lambda: (x - y).square().sum() / 2)
    expected = ops[0](ops[1](y, 1.0), 1.0)
    with optimizer.solution():
        assert_close(x.detach(), expected)
        assert torch.equal(x == 0, expected == 0) and torch.equal(
            x.diff() == 0, expected.diff() == 0
        )


def test_the_solution_is_feasible_before_the_end():
    p = torch.tensor([3.0, 2.0, 0.1], dtype=torch.float64, requires_grad=True)
    optimizer = AdaN([p], regularizers=[{"prox": prox.Simplex()}, {"prox": prox.Box(0.01, 0.5)}])
    optimizer.step(lambda: (p * p.log()).sum() + 9 * p[2])
    before = p.detach().clone()
    with optimizer.solution():
        assert optimizer.violation() < 1e-12
    assert not optimizer.converged and torch.equal(p, before)


def test_an_optimizer_pickles_with_a_matrix_for_a_map():
    x = torch.zeros(2, requires_grad=True)
    optimizer = AdaN([x], regularizers=[{"prox": prox.Hinge(), "map": torch.eye(2).to_sparse()}])
    optimizer.step()
    twin = pickle.loads(pickle.dumps(optimizer))
    finish(twin)
    assert twin.penalty() < 1e-6


def test_a_step_without_a_closure_does_not_drop_a_gradient_in_silence():
    x = torch.ones(2, requires_grad=True)
    x.sum().backward()
    with pytest.warns(RuntimeWarning, match="ignores .grad"):
        AdaN([x], regularizers=[{"prox": prox.L1()}]).step()
    with pytest.raises(TypeError, match="closure"):
        AdaN([x], regularizers=[]).step()


def test_what_has_no_meaning_is_refused():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="not convex"):
        AdaN([x], regularizers=[{"prox": prox.L0()}])
    with pytest.raises(ValueError, match="H= has no meaning"):
        AdaN([x], H=1.0, regularizers=[{"prox": prox.L1()}]).step(x.sum)
