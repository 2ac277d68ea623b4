"""`solve()`, its result, and the closure contract that all the solvers share."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_sps import (
    SPS,
    AdaN,
    CubicNewton,
    GaussNewton,
    ProjectiveSplitting,
    ProxAdamW,
    prox,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SOLVERS = pytest.mark.parametrize("kind", [AdaN, GaussNewton, ProjectiveSplitting])


def zeros(size):
    return torch.zeros(size, dtype=torch.float64, requires_grad=True)


def closure_for(kind, residuals):
    return residuals if kind is GaussNewton else lambda: residuals().square().sum()


@SOLVERS
def test_it_leaves_the_answer_and_sees_new_data(kind):
    x, target = zeros(2), torch.zeros(2, dtype=torch.float64)
    optimizer = kind([x], regularizers=[{"prox": prox.L1(2.0)}])
    for first in (2.0, 5.0):
        target[:] = torch.tensor([first, 0.5])
        result = optimizer.solve(closure_for(kind, lambda: x - target))
        assert result.solved and result.status == optimizer.status and result.steps >= 1
        assert x.tolist() == [pytest.approx(first - 1, abs=1e-5), 0]
        assert result.loss == pytest.approx(1.25, abs=1e-5)


@pytest.mark.parametrize("kind", [AdaN, CubicNewton, GaussNewton, ProjectiveSplitting])
@pytest.mark.parametrize("limit", [{"max_steps": 1}, {"max_seconds": 0}], ids=str)
def test_a_limit_stops_it_and_a_second_call_goes_on(kind, limit):
    x = zeros(2)
    optimizer = kind([x], **({"H": 10.0} if kind is CubicNewton else {}))
    closure = closure_for(kind, lambda: torch.stack([3 * (x[1] - x[0] ** 2), 2 - x[0]]))
    first = optimizer.solve(closure, **limit)
    assert (first.status, first.solved, first.steps) == ("running", False, 1)
    assert first.loss == pytest.approx((9 * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2).item())
    assert optimizer.solve(closure).solved and x.tolist() == pytest.approx([2, 4], abs=1e-3)


@pytest.mark.parametrize("kind", [AdaN, ProjectiveSplitting])
def test_regularizers_alone_need_no_closure_and_the_bar_shows(kind, capsys):
    x, groups = zeros(2), [{"prox": prox.L1()}, {"prox": prox.Box(1.0, 2.0)}]
    result = kind([x], regularizers=groups).solve(progress=True)
    assert result.solved and result.loss is None and x.tolist() == pytest.approx([1, 1])
    assert kind.__name__ in capsys.readouterr().err


def test_independent_fits_report_their_sum():
    x, data = zeros((3, 1)), torch.tensor([[0.0, 2], [1, 5], [2, 2]], dtype=torch.float64)
    result = GaussNewton([x], independent=True).solve(lambda fits: x[fits] - data[fits])
    assert result.solved and result.loss == pytest.approx(2 + 8)


@pytest.mark.parametrize(
    "limit", [{"max_steps": 0}, {"max_steps": 1.5}, {"max_seconds": -1}], ids=str
)
def test_a_bad_limit_is_named(limit):
    with pytest.raises(ValueError, match=next(iter(limit))):
        AdaN([x := zeros(1)]).solve(x.sum, **limit)


@pytest.mark.parametrize("kind", [AdaN, GaussNewton, ProjectiveSplitting, SPS, ProxAdamW])
def test_the_multipliers_are_cvxpys(kind):
    x, target = zeros(3), torch.tensor([3.0, -1.0, 0.5], dtype=torch.float64)
    groups = [{"prox": prox.Box(upper=1.0)}, {"prox": prox.Box(lower=1.0), "map": np.ones((1, 3))}]
    v = cp.Variable(3)
    held = [v <= 1, cp.sum(v) >= 1][: 1 if kind is ProxAdamW else 2]  # it takes no maps
    cp.Problem(cp.Minimize(cp.sum_squares(v - target.numpy())), held).solve(cp.CLARABEL)
    options = {SPS: {"lr": 0.1}, ProxAdamW: {"lr": 0.02, "weight_decay": 0}}.get(kind, {})
    optimizer = kind([x], regularizers=groups[: len(held)], **options)
    assert not optimizer.multipliers[0][0].any()
    if not options:
        optimizer.solve(closure_for(kind, lambda: x - target))
    for _ in range(1500 * bool(options)):
        x.grad = 2 * (x.detach() - target)
        optimizer.step()
    for (ours,), theirs, sign in zip(optimizer.multipliers, held, (1, -1), strict=False):
        np.testing.assert_allclose(ours, sign * theirs.dual_value, atol=1e-3)


class NotPSDError(RuntimeError):
    """As GPyTorch's."""


def by_another_library(scale):
    if scale <= 0:
        raise NotPSDError


@pytest.mark.parametrize("kind", [AdaN, ProjectiveSplitting])
@pytest.mark.parametrize(
    "check",
    [
        lambda scale: torch.distributions.Normal(0.0, scale),
        lambda scale: torch.linalg.cholesky(scale[None]),
        lambda scale: np.linalg.cholesky(scale.detach().numpy()[None]),
        by_another_library,
    ],
    ids=["distributions", "torch", "numpy", "gpytorch"],
)
def test_every_kind_of_domain_error_shortens_the_step(kind, check):
    scale, tried = torch.ones(1, dtype=torch.float64, requires_grad=True), []

    def closure():
        tried.append(scale.item())
        check(scale)
        return (scale.log() + 1e-4 / 2 / scale**2).sum()

    assert kind([scale]).solve(closure).solved and min(tried) <= 0
    assert scale.item() == pytest.approx(0.01, rel=1e-4)


@SOLVERS
def test_no_other_tensor_gets_a_gradient(kind):
    source, x = torch.ones(3, dtype=torch.float64, requires_grad=True), zeros(3)
    target = source.exp()  # a second backward pass through this would raise
    optimizer = kind([x], regularizers=[{"prox": prox.Simplex()}])
    assert optimizer.solve(closure_for(kind, lambda: x - target)).solved and source.grad is None


@pytest.mark.parametrize("kind", [AdaN, GaussNewton])
@pytest.mark.parametrize("groups", [[], [{"prox": prox.L1(0.1)}]], ids=["smooth", "l1"])
def test_a_matrix_that_cannot_fit_is_refused(kind, groups):
    x = zeros(10**6)
    optimizer = kind([x], regularizers=groups, solver="cholesky")
    with pytest.raises(MemoryError, match='solver="auto"'):
        optimizer.step(closure_for(kind, lambda: x + x.mean() - 1))
    assert not x.any()


def test_a_covariance_that_cannot_fit_is_refused():
    x = zeros(10**6)
    with pytest.raises(MemoryError, match="covariance of 1000000"):
        GaussNewton([x]).covariance(lambda: x - 1)


def test_a_map_that_was_changed_in_place_is_followed_between_runs_and_explained_within_one():
    x, matrix = zeros(2), torch.ones(1, 2, dtype=torch.float64)
    group = {"prox": prox.Box(2.0, 2.0), "map": lambda x: matrix @ x}
    optimizer = ProjectiveSplitting([x], regularizers=[group])
    for value in (1.0, 2.0):
        matrix.fill_(value)
        assert optimizer.solve(lambda: x.square().sum()).solved
        assert x.tolist() == pytest.approx([1 / value] * 2)
    optimizer.step(lambda: (x - 1).square().sum() + x[0])
    matrix.fill_(3.0)
    with pytest.raises(ValueError, match="must stay the same"):
        optimizer.solve(lambda: x.square().sum())


def test_a_fit_goes_on_from_a_checkpoint_that_lost_an_entry():
    a, b = zeros(1), zeros(1)
    first, second = GaussNewton([a, b]), GaussNewton([a, b])
    first.step(closure := lambda: torch.cat([a - 1, b - 2]).sinh())
    del (saved := first.state_dict())["state"][0]
    second.load_state_dict(saved)
    assert second.solve(closure).solved and [a.item(), b.item()] == pytest.approx([1, 2])
