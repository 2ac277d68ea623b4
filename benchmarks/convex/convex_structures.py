"""Signals, images, matrices and linear programs. What is not real data is drawn from a seed."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from convex_problem import Problem
from sklearn import covariance, datasets, isotonic
from torch import Tensor
from torch.nn.functional import pad

from torch_sps import prox


def _nearest(y: np.ndarray, regularizers: list[Any], rest: Any) -> Problem:
    """‖x − y‖²/2 plus the regularizers. `rest` gives CVXPY their sum, and then any constraints."""
    target = torch.tensor(y)

    def model(x: Any) -> Any:
        penalty, *constraints = rest(x)
        return cp.sum_squares(x - y) / 2 + penalty, *constraints

    return Problem(
        [np.zeros_like(y)], lambda x: (x - target).square().sum() / 2, regularizers, model
    )


def _walk(size: int) -> np.ndarray:
    """Like the logarithm of a price."""
    return 7 + 0.01 * np.random.default_rng(0).normal(size=size).cumsum()


def trend_filter(size: int = 1000) -> Problem:
    group = {"prox": prox.L1(50.0), "map": lambda x: x.diff(n=2)}
    return _nearest(_walk(size), [group], lambda x: [50 * cp.norm1(cp.diff(x, 2))])


def fused_lasso() -> Problem:
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=20) * (rng.random(20) < 0.5), 50) + 0.3 * rng.normal(size=1000)
    groups = [{"prox": prox.TotalVariation(2.0)}, {"prox": prox.L1(0.1)}]
    return _nearest(y, groups, lambda x: [2 * cp.tv(x) + 0.1 * cp.norm1(x)])


def isotonic_regression(X: np.ndarray, y: np.ndarray) -> Problem:
    y = y[X[:, 2].argsort(kind="stable")]
    problem = _nearest(y, [{"prox": prox.Monotone()}], lambda x: [0, cp.diff(x) >= 0])
    problem.specialist = "scikit-learn", lambda: [isotonic.isotonic_regression(y)]
    return problem


def _differences(x: Tensor) -> Tensor:
    return torch.stack([pad(x.diff(dim=0), (0, 0, 0, 1)), pad(x.diff(dim=1), (0, 1))])


def denoising(clean: np.ndarray | None = None) -> Problem:
    """A square picture, by default a part of the cameraman's, with noise added."""
    from skimage import data, restoration

    clean = data.camera()[100:224:4, 200:324:4] / 255 if clean is None else clean
    side = len(clean)
    y = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)

    def rest(x: Any) -> list[Any]:
        down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, side))])
        right = cp.hstack([cp.diff(x, axis=1), np.zeros((side, 1))])
        both = cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")])
        return [0.1 * cp.sum(cp.norm(both, axis=0)), x >= 0, x <= 1]

    variation = {"prox": prox.GroupLasso(0.1, dim=0), "map": _differences}
    problem = _nearest(y, [variation, {"prox": prox.Box(0, 1)}], rest)
    problem.specialist = "scikit-image", lambda: [restoration.denoise_tv_chambolle(y).clip(0, 1)]
    return problem


def transport(rows: int = 25, columns: int = 40) -> Problem:
    rng = np.random.default_rng(0)
    cost = np.square(rng.normal(size=(rows, 1, 2)) - rng.normal(size=(columns, 2))).sum(2)
    supply, demand = rng.dirichlet(np.ones(rows)), rng.dirichlet(np.ones(columns))
    C, both = torch.tensor(cost), np.r_[supply, demand]
    sums = np.r_[np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))]
    return Problem(
        [np.zeros_like(cost)],
        lambda plan: (C * plan).sum(),
        [
            {"prox": prox.NonNegative()},
            {"prox": prox.Box(both, both), "map": lambda p: torch.cat([p.sum(1), p.sum(0)])},
        ],
        lambda p: (cp.vdot(cost, p), p >= 0, p.sum(1) == supply, p.sum(0) == demand),
        ("SciPy", lambda: [scipy.optimize.linprog(cost.ravel(), A_eq=sums, b_eq=both).x]),
    )


def basis_pursuit() -> Problem:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 400))
    b = A[:, :20] @ rng.normal(size=20)
    groups = [{"prox": prox.L1()}, {"prox": prox.AffineSet(A, b)}]
    return Problem([np.zeros(400)], None, groups, lambda x: (cp.norm1(x), A @ x == b))


def portfolio(assets: int = 200) -> Problem:
    rng = np.random.default_rng(0)
    factors, gains = 0.05 * rng.normal(size=(assets, 10)), 0.05 + 0.03 * rng.normal(size=assets)
    risk = factors @ factors.T + np.diag(0.04 * rng.random(assets))
    S, mean = torch.tensor(risk), torch.tensor(gains)
    return Problem(
        [np.zeros(assets)],
        lambda x: 5 * x @ S @ x - mean @ x,
        [{"prox": prox.Simplex()}, {"prox": prox.Box(upper=0.05)}],
        lambda x: (5 * cp.quad_form(x, risk) - gains @ x, x >= 0, x <= 0.05, cp.sum(x) == 1),
    )


def maximum_entropy() -> Problem:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 100))
    b = A @ rng.dirichlet(np.full(100, 0.1))
    return Problem(
        [np.full(100, 0.01)],
        lambda p: (p * p.log()).sum(),
        [{"prox": prox.Simplex()}, {"prox": prox.Box(upper=b), "map": A}],
        lambda p: (-cp.sum(cp.entr(p)), cp.sum(p) == 1, A @ p <= b),
    )


def _digits() -> np.ndarray:
    """The middle rows of twenty handwritten zeros."""
    digits = datasets.load_digits()
    return digits.data[digits.target == 0][:20, 16:48]


def robust_pca() -> Problem:
    M = _digits()
    target, weight = torch.tensor(M), max(M.shape) ** -0.5
    groups = [{"prox": prox.Nuclear()}, {"prox": prox.L1(weight), "map": lambda L: target - L}]
    return Problem(
        [np.zeros_like(M)], None, groups, lambda L: cp.normNuc(L) + weight * cp.sum(cp.abs(M - L))
    )


def matrix_completion() -> Problem:
    M = _digits()
    seen = (np.random.default_rng(0).random(M.shape) < 0.6).astype(float)
    target, mask = torch.tensor(M), torch.tensor(seen)
    return Problem(
        [np.zeros_like(M)],
        lambda L: (mask * (L - target)).square().sum() / 2,
        [{"prox": prox.Nuclear(10.0)}],
        lambda L: cp.sum_squares(cp.multiply(seen, L - M)) / 2 + 10 * cp.normNuc(L),
    )


def nearest_correlation(X: np.ndarray) -> Problem:
    size = X.shape[1]
    noise = np.triu(0.2 * np.random.default_rng(0).normal(size=(size, size)), 1)
    groups = [{"prox": prox.PSDCone()}, {"prox": prox.Box(1, 1), "map": torch.diagonal}]
    target = np.corrcoef(X.T) + noise + noise.T
    return _nearest(target, groups, lambda x: [0, x >> 0, x == x.T, cp.diag(x) == 1])


def graphical_lasso(X: np.ndarray) -> Problem:
    S = np.corrcoef(X.T)
    C, weights = torch.tensor(S), 0.1 * (1 - np.eye(len(S)))

    def loss(x: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex((x + x.T) / 2)
        return (C * x).sum() - 2 * factor.diagonal().log().sum() + (torch.inf if failed else 0)

    return Problem(
        [np.eye(len(S))],
        loss,
        [{"prox": prox.L1(weights)}],
        lambda x: (cp.vdot(S, x) - cp.log_det(x) + cp.vdot(weights, cp.abs(x)), x == x.T),
        ("scikit-learn", lambda: covariance.graphical_lasso(S, 0.1)[1:]),
    )
