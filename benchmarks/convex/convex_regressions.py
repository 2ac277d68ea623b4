"""Regressions and classifiers. Each function takes the features and the targets as they come."""

import importlib
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from convex_problem import Problem
from sklearn import linear_model, svm
from torch import Tensor
from torch.nn.functional import softplus

from torch_sps import prox

WEIGHTS = {"params": [0]}  # and not the intercept


def _start(X: Any) -> list[np.ndarray]:
    return [np.zeros(X.shape[1]), np.zeros(1)]


def _with_ones(X: Any) -> Any:
    ones = np.ones((X.shape[0], 1))
    return scipy.sparse.hstack([X, ones]).tocsr() if scipy.sparse.issparse(X) else np.c_[X, ones]


def _fitted(name: str, make: Callable[[], Any], X: Any, y: np.ndarray) -> tuple[str, Any]:
    def fit() -> list[Any]:
        estimator = make().fit(X, y)
        return [estimator.coef_, estimator.intercept_]

    return name, fit


def _skglm() -> Any:
    """It is slow to import, and only the specialists need it."""
    return importlib.import_module("skglm")


def _sparse_glm(X: Any, y: np.ndarray, datafit: str, weight: float) -> tuple[str, Any]:
    def make() -> Any:
        skglm = _skglm()
        solver = skglm.solvers.ProxNewton(fit_intercept=True)
        loss = getattr(skglm.datafits, datafit)()
        return skglm.GeneralizedLinearEstimator(loss, skglm.penalties.L1(weight), solver)

    return _fitted("skglm", make, X.tocsc() if scipy.sparse.issparse(X) else X, y)


def _least_squares(X: np.ndarray, y: np.ndarray, op: prox.Prox, penalty: Any) -> Problem:
    A, t = torch.tensor(X), torch.tensor(y)
    return Problem(
        _start(X),
        lambda w, b: (A @ w + b - t).square().mean() / 2,
        [{"prox": op, **WEIGHTS}],
        lambda w, b: cp.sum_squares(X @ w + b - y) / (2 * len(y)) + penalty(w),
    )


def lasso(X: np.ndarray, y: np.ndarray, weight: float = 1.0) -> Problem:
    problem = _least_squares(X, y, prox.L1(weight), lambda w: weight * cp.norm1(w))
    problem.specialist = _fitted("scikit-learn", lambda: linear_model.Lasso(weight), X, y)
    return problem


def elastic_net(X: np.ndarray, y: np.ndarray) -> Problem:
    problem = _least_squares(
        X, y, prox.ElasticNet(1e-3, 1e-3), lambda w: 1e-3 * (cp.norm1(w) + cp.sum_squares(w) / 2)
    )
    problem.specialist = _fitted("scikit-learn", lambda: linear_model.ElasticNet(2e-3), X, y)
    return problem


def group_lasso(X: np.ndarray, y: np.ndarray) -> Problem:
    groups = [list(range(first, X.shape[1], 10)) for first in range(10)]
    op = prox.GroupLasso(1e-2, groups=groups)
    problem = _least_squares(X, y, op, lambda w: 1e-2 * sum(cp.norm(w[g]) for g in groups))
    problem.specialist = _fitted("skglm", lambda: _skglm().GroupLasso(groups, alpha=1e-2), X, y)
    return problem


def slope(X: np.ndarray, y: np.ndarray) -> Problem:
    weights = np.linspace(20, 2, X.shape[1])
    return _least_squares(X, y, prox.SortedL1(weights), lambda w: cp.dotsort(cp.abs(w), weights))


def non_negative_least_squares(X: np.ndarray, y: np.ndarray) -> Problem:
    A, t = torch.tensor(X), torch.tensor(y)
    return Problem(
        [np.zeros(X.shape[1])],
        lambda w: (A @ w - t).square().mean() / 2,
        [{"prox": prox.NonNegative()}],
        lambda w: (cp.sum_squares(X @ w - y) / (2 * len(y)), w >= 0),
        ("SciPy", lambda: scipy.optimize.nnls(X, y)[:1]),
    )


def poisson(X: np.ndarray, y: np.ndarray) -> Problem:
    A, t = torch.tensor(X), torch.tensor(y)
    return Problem(
        _start(X),
        lambda w, b: ((A @ w + b).exp() - t * (A @ w + b)).mean(),
        [{"prox": prox.L1(5.0), **WEIGHTS}],
        lambda w, b: cp.mean(cp.exp(X @ w + b) - cp.multiply(y, X @ w + b)) + 5 * cp.norm1(w),
        _sparse_glm(X, y, "Poisson", 5.0),
    )


def logistic(X: Any, y: np.ndarray, weight: float = 1e-3) -> Problem:
    times, t = _multiplier(X), torch.tensor(y)
    return Problem(
        _start(X),
        lambda w, b: softplus(-t * (times(w) + b), threshold=40).mean(),
        [{"prox": prox.L1(weight), **WEIGHTS}],
        lambda w, b: cp.mean(cp.logistic(-cp.multiply(y, X @ w + b))) + weight * cp.norm1(w),
        _sparse_glm(X, y, "Logistic", weight),
    )


def _multiplier(X: Any) -> Any:
    """w ↦ Xw. For sparse features, with a stored transpose that serves every derivative."""
    if not scipy.sparse.issparse(X):
        return torch.tensor(X).__matmul__
    forward, backward = (
        torch.sparse_csr_tensor(M.indptr, M.indices, M.data, M.shape, check_invariants=True)
        for M in (X.tocsr().sorted_indices(), X.T.tocsr().sorted_indices())
    )
    return lambda w: _SparseProduct.apply(w, forward, backward)


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, w: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.matrices = transposed, matrix
        return matrix @ w

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        return _SparseProduct.apply(grads[0], *ctx.matrices), None, None


def support_vectors(X: Any, y: np.ndarray, ridge: float = 1e-3) -> Problem:
    m = len(y)
    if scipy.sparse.issparse(X):  # liblinear penalizes the intercept, less so if it is scaled up
        peer = svm.LinearSVC(C=1 / (ridge * m), loss="hinge", intercept_scaling=10, random_state=0)
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    else:
        peer = svm.SVC(C=1 / (ridge * m), kernel="linear")
    return Problem(
        _start(X),
        None,
        [
            {"prox": prox.Hinge(1 / m), "map": scipy.sparse.diags(y) @ _with_ones(X)},
            {"prox": prox.SquaredL2(ridge), **WEIGHTS},
        ],
        lambda w, b: cp.mean(cp.pos(1 - cp.multiply(y, X @ w + b))) + ridge / 2 * cp.sum_squares(w),
        _fitted("scikit-learn", lambda: peer, X, y),
    )


def _of_residuals(X: np.ndarray, y: np.ndarray, op: prox.Prox, penalty: Any) -> Problem:
    A, t = torch.tensor(X), torch.tensor(y)
    group = {"prox": op, "map": lambda w, b: t - A @ w - b}
    return Problem(_start(X), None, [group], lambda w, b: penalty(y - X @ w - b))


def quantile(X: np.ndarray, y: np.ndarray, level: float = 0.9) -> Problem:
    A, t, m = torch.tensor(X), torch.tensor(y), len(y)
    problem = _of_residuals(
        X, y, prox.L1(0.5 / m), lambda r: cp.mean(0.5 * cp.abs(r) + (level - 0.5) * r)
    )
    problem.loss = lambda w, b: (level - 0.5) * (t - A @ w - b).mean()
    peer = linear_model.QuantileRegressor(quantile=level, alpha=0)
    problem.specialist = _fitted("scikit-learn", lambda: peer, X, y)
    return problem


def huber(X: np.ndarray, y: np.ndarray) -> Problem:
    return _of_residuals(X, y, prox.Huber(1 / len(y), 20), lambda r: cp.mean(cp.huber(r, 20)) / 2)


def chebyshev(X: np.ndarray, y: np.ndarray) -> Problem:
    return _of_residuals(X, y, prox.LInf(), cp.norm_inf)


def square_root_lasso(X: np.ndarray, y: np.ndarray) -> Problem:
    problem = _of_residuals(X, y, prox.L2(), cp.norm)
    problem.regularizers.append({"prox": prox.L1(5.0), **WEIGHTS})
    problem.model = lambda w, b: cp.norm(y - X @ w - b) + 5 * cp.norm1(w)
    return problem
