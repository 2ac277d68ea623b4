"""Every operator beside its definition in CVXPY, on tensors of one shape."""

import cvxpy as cp
import numpy as np
import torch

from torch_sps import prox

SHAPE = (4, 4)
_rng = np.random.default_rng(0)
ENTRY_WEIGHTS = _rng.uniform(0, 1, SHAPE)
LOWER = np.array([-np.inf, -0.5, 0.0, 0.25])
NORMAL = _rng.normal(size=SHAPE)
MATRIX, RHS = _rng.normal(size=(5, 16)), _rng.normal(size=5)
SLOPES = np.repeat(np.linspace(1.0, 0.0, 8), 2)
DISJOINT = [[0, 5, 2], [3], [15, 8, 9, 10]]
OVERLAPPING = [[0, 1, 2, 3], [2, 3, 4, 5], [5, 6], [0, 6, 3], [3], [9, 10, 11], [11, 12]]


def flat(u):
    return cp.vec(u, order="C")


def group_norms(u, groups):
    return sum(cp.norm(flat(u)[group]) for group in groups)


def variation(u, axis):
    return cp.sum(cp.abs(cp.diff(u, axis=axis)))


# name: (operator, u -> the penalty, or a list of constraints)
CASES = {
    "zero": (prox.Zero(), lambda u: 0 * cp.sum(u)),
    "l1": (prox.L1(0.7), lambda u: 0.7 * cp.sum(cp.abs(u))),
    "l1 weights": (prox.L1(ENTRY_WEIGHTS), lambda u: cp.sum(cp.abs(cp.multiply(ENTRY_WEIGHTS, u)))),
    "l2": (prox.L2(1.5), lambda u: 1.5 * cp.norm(flat(u))),
    "l2 dim": (prox.L2(1.5, dim=1), lambda u: 1.5 * cp.sum(cp.norm(u, axis=1))),
    "squared_l2": (prox.SquaredL2(0.7), lambda u: 0.35 * cp.sum_squares(u)),
    "l_inf": (prox.LInf(2.0), lambda u: 2 * cp.max(cp.abs(u))),
    "l_inf dim": (prox.LInf(2.0, dim=0), lambda u: 2 * cp.sum(cp.max(cp.abs(u), axis=0))),
    "max": (prox.Max(2.0), lambda u: 2 * cp.max(u)),
    "max dim": (prox.Max(dim=0), lambda u: cp.sum(cp.max(u, axis=0))),
    "cvar": (prox.CVaR(0.3, 4.0), lambda u: 4 * cp.cvar(flat(u), 0.7)),
    "cvar dim": (
        prox.CVaR(0.5, dim=1),
        lambda u: sum(cp.sum_largest(u[i], 2) for i in range(4)) / 2,
    ),
    "elastic_net": (
        prox.ElasticNet(0.4, 3.0),
        lambda u: 0.4 * cp.sum(cp.abs(u)) + 1.5 * cp.sum_squares(u),
    ),
    "huber": (prox.Huber(1.3, 0.4), lambda u: 1.3 * cp.sum(cp.huber(u, 0.4)) / 2),
    "hinge": (prox.Hinge(0.8), lambda u: 0.8 * cp.sum(cp.pos(1 - u))),
    "sorted_l1": (prox.SortedL1(SLOPES), lambda u: cp.dotsort(cp.abs(u), SLOPES)),
    "sorted_l1 dim": (
        prox.SortedL1(SLOPES[::4], dim=0),
        lambda u: sum(cp.dotsort(cp.abs(u[:, j]), SLOPES[::4]) for j in range(4)),
    ),
    "group_lasso dim": (prox.GroupLasso(1.2, dim=0), lambda u: 1.2 * cp.sum(cp.norm(u, axis=0))),
    "group_lasso lists": (
        prox.GroupLasso(1.2, groups=DISJOINT),
        lambda u: 1.2 * group_norms(u, DISJOINT),
    ),
    "group_lasso overlap": (
        prox.GroupLasso(0.6, groups=OVERLAPPING),
        lambda u: 0.6 * group_norms(u, OVERLAPPING),
    ),
    "nuclear": (prox.Nuclear(0.9), lambda u: 0.9 * cp.normNuc(u)),
    "total_variation": (prox.TotalVariation(0.5), lambda u: 0.5 * variation(u, 1)),
    "total_variation dim": (prox.TotalVariation(0.5, dim=0), lambda u: 0.5 * variation(u, 0)),
    "box": (prox.Box(-0.3, 0.8), lambda u: [u >= -0.3, u <= 0.8]),
    "mask": (prox.Mask([1, 0, 1, 1]), lambda u: [u[:, 1] == 0]),
    "box tensor": (prox.Box(LOWER, 0.5), lambda u: [u[:, 1:] >= LOWER[None, 1:], u <= 0.5]),
    "non_negative": (prox.NonNegative(), lambda u: [u >= 0]),
    "l1_ball": (prox.L1Ball(2.0), lambda u: [cp.sum(cp.abs(u)) <= 2]),
    "l1_ball dim": (prox.L1Ball(2.0, dim=0), lambda u: [cp.sum(cp.abs(u), axis=0) <= 2]),
    "l2_ball": (prox.L2Ball(1.5), lambda u: [cp.norm(flat(u)) <= 1.5]),
    "l2_ball dim": (prox.L2Ball(1.5, dim=-1), lambda u: [cp.norm(u, axis=1) <= 1.5]),
    "l_inf_ball": (prox.LInfBall(0.6), lambda u: [cp.abs(u) <= 0.6]),
    "simplex": (prox.Simplex(), lambda u: [u >= 0, cp.sum(u) == 1]),
    "simplex dim": (prox.Simplex(2.0, dim=0), lambda u: [u >= 0, cp.sum(u, axis=0) == 2]),
    "second_order_cone": (
        prox.SecondOrderCone(0.5),
        lambda u: [cp.norm(flat(u)[1:]) <= 0.5 * u[0, 0]],
    ),
    "half_space": (
        prox.HalfSpace(NORMAL, -0.5),
        lambda u: [cp.sum(cp.multiply(NORMAL, u)) <= -0.5],
    ),
    "affine_set": (prox.AffineSet(MATRIX, RHS), lambda u: [MATRIX @ flat(u) == RHS]),
    "monotone": (prox.Monotone(), lambda u: [cp.diff(flat(u)) >= 0]),
    "monotone dim": (prox.Monotone(dim=0), lambda u: [cp.diff(u, axis=0) >= 0]),
    "nuclear_ball": (prox.NuclearBall(2.0), lambda u: [cp.normNuc(u) <= 2]),
    "spectral_ball": (prox.SpectralBall(1.2), lambda u: [cp.sigma_max(u) <= 1.2]),
    "psd_cone": (prox.PSDCone(), lambda u: [u == u.T, u >> 0]),
}
OPERATORS = {name: op for name, (op, _) in CASES.items()}
CONSTRAINTS = [name for name, op in OPERATORS.items() if op.is_constraint]
PENALTIES = [name for name, op in OPERATORS.items() if not op.is_constraint]


def solve(problem):
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def randn(*shape):
    return torch.randn(shape or SHAPE, dtype=torch.float64)
