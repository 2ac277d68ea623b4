"""SPS and SPSAdam end to end, on least squares under several regularizers at once."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch
from support.operators import flat, group_norms, solve, variation

from torch_sps import SPS, SPSAdam, prox

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
SAMPLES = 200


class Problem(NamedTuple):
    """Least squares on noisy measurements of the sum of `parts`, with one parameter for each."""

    parts: list[np.ndarray]
    operators: list[tuple[int, prox.Prox]]  # with the index of the parameter
    model: Callable  # CVXPY variables -> (penalty, constraints)


def l1(u):
    return cp.sum(cp.abs(u))


WINDOWS = [list(range(start, start + 6)) for start in range(0, 25, 3)]
BUMP = np.concatenate([[1.0, -1.5, 2.0, 1.0, -1.0, 0.5], np.zeros(24)])
STEPS = np.repeat([0.0, 2.0, 0.0, -1.0, 0.0], 6)
RANK_ONE = np.outer([1.0, -1.0, 0.8, 1.2, -0.7, 1.0], [1.0, 0.9, -1.1, 0.8, -1.0, 1.2])
SPIKES = np.zeros((6, 6))
SPIKES[[0, 2, 5], [3, 1, 5]] = 3.0, -3.0, 2.5
BLOCK = np.pad(np.outer([1.0, -1.5, 1.2], [1.0, -1.5, 1.2]), (0, 3))
SQUARE = np.pad(np.ones((3, 3)), (1, 2))
ROWS = np.random.default_rng(1).normal(size=(3, 30))

PROBLEMS = {
    "overlapping group lasso": Problem(
        [BUMP],
        [(0, prox.GroupLasso(0.2, groups=WINDOWS))],
        lambda u: (0.2 * group_norms(u, WINDOWS), []),
    ),
    "sparse plus low rank": Problem(
        [SPIKES, RANK_ONE],
        [(0, prox.L1(0.15)), (1, prox.Nuclear(0.35))],
        lambda sparse, low: (0.15 * l1(sparse) + 0.35 * cp.normNuc(low), []),
    ),
    "sparse and low rank": Problem(
        [BLOCK],
        [(0, prox.L1(0.15)), (0, prox.Nuclear(0.5))],
        lambda u: (0.15 * l1(u) + 0.5 * cp.normNuc(u), []),
    ),
    "fused lasso": Problem(
        [STEPS],
        [(0, prox.L1(0.1)), (0, prox.TotalVariation(0.3))],
        lambda u: (0.1 * l1(u) + 0.3 * variation(u, 0), []),
    ),
    "bounded image": Problem(
        [SQUARE],
        [(0, prox.TotalVariation(0.1, 0)), (0, prox.TotalVariation(0.1, 1)), (0, prox.Box(0, 0.6))],
        lambda u: (0.1 * (variation(u, 0) + variation(u, 1)), [u >= 0, u <= 0.6]),
    ),
    "groups on the simplex": Problem(
        [SQUARE],
        [(0, prox.GroupLasso(0.3, dim=0)), (0, prox.Simplex(8.0))],
        lambda u: (0.3 * cp.sum(cp.norm(u, axis=0)), [u >= 0, cp.sum(u) == 8]),
    ),
    "sparse under equations": Problem(
        [BUMP],
        [(0, prox.L1(0.2)), (0, prox.AffineSet(ROWS, ROWS @ BUMP))],
        lambda u: (0.2 * l1(u), [ROWS @ u == ROWS @ BUMP]),
    ),
    "sparse in a half-space": Problem(
        [BUMP],
        [(0, prox.L1(0.2)), (0, prox.HalfSpace(np.ones(30), 0.5))],
        lambda u: (0.2 * l1(u), [cp.sum(u) <= 0.5]),
    ),
    "sparse in a spectral ball": Problem(
        [SPIKES],
        [(0, prox.L1(0.2)), (0, prox.SpectralBall(2.5))],
        lambda u: (0.2 * l1(u), [cp.sigma_max(u) <= 2.5]),
    ),
    "sparse and semidefinite": Problem(
        [BLOCK - np.diag([0.5, 0.5, 0.5, 0, 0, 0])],
        [(0, prox.L1(0.2)), (0, prox.PSDCone())],
        lambda u: (0.2 * l1(u), [u == u.T, u >> 0]),
    ),
}


@functools.cache
def reference(name):
    """The data, the optimal value and the optimal parameters."""
    parts, _, model = PROBLEMS[name]
    rng = np.random.default_rng(0)
    features = rng.normal(size=(SAMPLES, parts[0].size))
    targets = features @ sum(parts).ravel() + 0.3 * rng.normal(size=SAMPLES)
    variables = [cp.Variable(part.shape) for part in parts]
    penalty, constraints = model(*variables)
    fit = cp.sum_squares(features @ flat(sum(variables)) - targets) / (2 * SAMPLES)
    optimum = solve(cp.Problem(cp.Minimize(fit + penalty), constraints))
    solution = [torch.tensor(variable.value) for variable in variables]
    return torch.tensor(features), torch.tensor(targets), optimum, solution


def train(name, kind, lr, steps, batch=None, dtype=torch.float64):
    """The relative gap and the parameters at `solution()`, after a cosine schedule."""
    features, targets, optimum, _ = reference(name)
    parts, operators, _ = PROBLEMS[name]
    params = [torch.zeros(part.shape, dtype=dtype, requires_grad=True) for part in parts]
    groups = [{"params": [params[index]], "prox": op} for index, op in operators]
    optimizer = kind(params, lr=lr, regularizers=groups)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * step / steps)) / 2
        rows = slice(None) if batch is None else torch.randint(SAMPLES, (batch,))
        errors = features[rows] @ sum(params).detach().double().flatten() - targets[rows]
        for param in params:
            param.grad = (errors @ features[rows] / len(errors)).view_as(param).to(dtype)
        optimizer.step()
    with optimizer.solution():
        point = [param.detach().clone() for param in params]
        fit = (features @ sum(point).double().flatten() - targets).square().mean().item() / 2
        assert optimizer.violation() <= 100 * torch.finfo(dtype).eps
        return (fit + optimizer.penalty()) / optimum - 1, point


def assert_same_structure(name, point):
    """What is zero, flat or singular at the optimum, to the solver's accuracy, is exactly so."""
    optimal = reference(name)[3]
    for index, op in PROBLEMS[name].operators:
        x, best = point[index], optimal[index]
        if isinstance(op, prox.Nuclear | prox.PSDCone):
            assert torch.linalg.matrix_rank(x) == torch.linalg.matrix_rank(best, atol=1e-6) == 1
        elif isinstance(op, prox.TotalVariation):
            assert torch.equal(x.diff(dim=op.dim) == 0, best.diff(dim=op.dim).abs() < 1e-6)
        elif not op.is_constraint:
            assert torch.equal(x == 0, best.abs() < 1e-6)
            assert (x == 0).sum() >= x.numel() / 2


@pytest.mark.parametrize(("kind", "lr"), [(SPS, 0.15), (SPSAdam, 0.05)])
@pytest.mark.parametrize(
    "name",
    ["overlapping group lasso", "sparse plus low rank", "sparse and low rank", "fused lasso"],
)
def test_reaches_the_optimum_and_its_structure(name, kind, lr):
    # With exact gradients there is no noise for a long τ to damp, and a short one is faster.
    gap, point = train(name, functools.partial(kind, tau=4 * lr), lr, steps=3000)
    assert -1e-8 < gap < 1e-5
    assert_same_structure(name, point)


@pytest.mark.parametrize(("kind", "lr"), [(SPS, 0.05), (SPSAdam, 0.025)])
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "sparse plus low rank"])
def test_minibatches_in_float32_end_near_the_optimum_with_exact_structure(name, kind, lr):
    gap, (x,) = train(name, kind, lr, steps=1600, batch=50, dtype=torch.float32)
    assert -1e-5 < gap < 5e-3
    # Noise decides the few entries, or jumps, that are only just zero at the optimum.
    (best,) = reference(name)[3]
    if name == "bounded image":
        x, best = (torch.cat([u.diff(dim=0), u.diff(dim=1).T]) for u in (x, best))
    assert ((x == 0) != (best.abs() < 1e-6)).double().mean() <= 0.15
    if name in ("sparse and low rank", "sparse and semidefinite"):
        assert torch.linalg.matrix_rank(x) == 1
