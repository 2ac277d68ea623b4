"""A run ends at a solution, or says why not."""

import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from torch.testing import assert_close

from torch_sps import (
    ConvergenceWarning,
    InfeasibleError,
    NotFiniteError,
    ProjectiveSplitting,
    UnboundedError,
    prox,
)
from torch_sps.projective import _ending

pytestmark = pytest.mark.filterwarnings("error::torch_sps.ConvergenceWarning")
DTYPES = [torch.float64, torch.float32]


def start(values, operators=(), dtype=torch.float64, **options):
    x = torch.tensor(values, dtype=dtype, requires_grad=True)
    return x, ProjectiveSplitting([x], regularizers=[{"prox": op} for op in operators], **options)


def finish(optimizer, closure=None):
    for _ in range(5000):
        optimizer.step(closure)
        if optimizer.converged:
            return optimizer.status
    pytest.fail("the run did not end")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_ending, "PATIENCE", 150)


@pytest.mark.parametrize("size", [0.0, 1e-6, 1e6])
def test_the_order_of_the_regularizers_does_not_matter(size):
    operators, ends = [prox.NonNegative(), prox.AffineSet([[1.0, 1.0]], [1.0])], []
    for order in (operators, operators[::-1]):
        x, optimizer = start([-1.0, 3.0], order)
        assert finish(optimizer, lambda x=x: size * (x[0] + 2 * x[1])) == "tolerance"
        optimizer.finalize()
        ends.append(x.detach())
    assert torch.equal(*ends) and optimizer.violation() < 1e-9
    assert not size or x[0].item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("steps", [{"rho": 1e-12}, {"rho": 1e12, "tau": 1e12}, {"tau": 1e-30}])
def test_no_step_size_passes_for_convergence(steps):
    x, optimizer = start([0.5, 0.5], [prox.NonNegative(), prox.Simplex()], **steps)
    result = optimizer.solve(lambda: x[0] + 2 * x[1], max_steps=40)
    assert x[0].item() < 0.9, "these steps are to leave it far from the solution, (1, 0)"
    assert result.status == "running" and result.error > 1e-3


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_entry_in_other_units_is_not_overlooked(unit, dtype):
    x, optimizer = start([0.0, 0.0], [prox.Box(torch.tensor([-1.0, -unit]))], dtype)
    finish(optimizer, lambda: (x[0] - 1) ** 2 + x[1] / unit)
    optimizer.finalize()
    assert [x[0].item(), x[1].item() / unit] == pytest.approx([1, -1], rel=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "operators", [[], [prox.L1(9.0), prox.Box(-2, 2)], [prox.NonNegative(), prox.L2(1.0)]]
)
def test_a_solution_at_zero(operators, dtype):
    x, optimizer = start([1.0, -0.7], operators, dtype)
    finish(optimizer, lambda: x @ x + x[0] * x[1] + (3 * x.sum() if operators else 0))
    assert x.abs().max() < 1e-6


def test_a_steep_start_does_not_flatter_the_error():
    x, optimizer = start([40.0])
    finish(optimizer, lambda: (x.exp() - 2 * x).sum())
    assert x.item() == pytest.approx(math.log(2), rel=1e-7)


@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-8), (torch.float32, 1e-5)])
def test_a_lasso_on_raw_data(dtype, accuracy):
    A, y = map(torch.tensor, load_diabetes(return_X_y=True, scaled=False))
    A = torch.cat([A, torch.ones(len(A), 1)], 1)
    x, optimizer = start([0.0] * 11, [prox.L1([1.0] * 10 + [0.0])], dtype)
    data, targets = A.to(dtype), y.to(dtype)
    finish(optimizer, lambda: (data @ x - targets).square().mean() / 2)
    optimizer.finalize()
    value = (A @ x.double() - y).square().mean().item() / 2 + optimizer.penalty()
    assert value == pytest.approx(1511.59838, rel=accuracy)  # by Clarabel and by scikit-learn


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("loss", "operators", "error"),
    [
        (torch.sum, [prox.NonNegative(), prox.HalfSpace([1.0, 1.0], -1.0)], InfeasibleError),
        (torch.sum, [prox.L2Ball(1.0), lambda x, tau: x.clamp(min=2)], InfeasibleError),
        (lambda x: (x[0] - 1) ** 2 - x[1], [prox.NonNegative()], UnboundedError),
        (lambda x: (x[0] - x[1]) ** 2 - x.sum(), [prox.L1(0.5)], UnboundedError),
        (lambda x: x @ x * (1 if (x == 1).all() else math.nan), [prox.L1(0.01)], NotFiniteError),
    ],
)
def test_a_problem_with_no_solution_names_the_cause(loss, operators, error, dtype):
    x, optimizer = start([1.0, 1.0], operators, dtype)
    with pytest.raises(error):
        for _ in range(1000):
            before = x.detach().clone()
            optimizer.step(lambda: loss(x))
    assert torch.equal(x, before) and not optimizer.converged


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_far_solution_is_not_taken_for_none(dtype):
    x, optimizer = start([1.0, 1.0], [prox.Box(0, 1e12)], dtype)
    finish(optimizer, lambda: (x[0] - 1) ** 2 - x[1])
    optimizer.finalize()
    assert x[1].item() == pytest.approx(1e12)


def test_entropy_on_the_simplex_is_the_softmax():
    cost = torch.tensor([0.0, 1.0, 10.0]).double()
    p, optimizer = start([1 / 3] * 3, [prox.Simplex()])
    finish(optimizer, lambda: p @ p.log() + cost @ p)
    optimizer.finalize()
    assert_close(p.detach(), (-cost).softmax(0), rtol=1e-4, atol=0)


def test_it_backs_away_where_cholesky_raises():
    S = torch.tensor([[30.0, 8.0], [8.0, 5.0]]).double()
    x, optimizer = start(np.eye(2))
    finish(optimizer, lambda: (S * x).sum() - 2 * torch.linalg.cholesky(x + x.T).diag().log().sum())
    assert_close((x + x.T).detach() / 2, S.inverse(), rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("loss", "status", "remedy"),
    [
        (lambda x: (x - torch.arange(3.0)).abs().sum() + x @ x / 100, "stalled", "AdaN"),
        (lambda x: (x + torch.randn(3)).square().sum(), "noise", "SPS"),
    ],
)
def test_a_run_that_gets_nowhere_warns_once_and_stays_put(loss, status, remedy, impatient):
    torch.manual_seed(0)
    x, optimizer = start([0.3, 0.2, 0.1])
    with pytest.warns(ConvergenceWarning, match=remedy) as caught:
        assert finish(optimizer, lambda: loss(x)) == status
        end = x.detach().clone()
        for _ in range(20):
            optimizer.step(lambda: loss(x))
    assert len(caught) == 1 and torch.equal(x, end)


def test_a_changed_loss_or_point_reopens_the_run():
    x, optimizer = start([0.0, 0.0], [prox.L1(1.0)])
    for target in (3.0, -5.0):
        finish(optimizer, lambda target=target: (x - target).square().sum() / 2)
        assert x.tolist() == pytest.approx([target - math.copysign(1, target)] * 2, rel=1e-5)
    x.data += 1
    optimizer.step(lambda: (x + 5).pow(4).sum())
    assert not optimizer.converged
