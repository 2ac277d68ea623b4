"""Small random LPs, QPs and lassos, solved by CVXPY in good units and posed in any."""

import warnings

import cvxpy as cp
import numpy as np
import torch

from torch_sps import AdaN, prox
from torch_sps.foundation.endings import ConvergenceWarning, InfeasibleError, UnboundedError


def finish(optimizer, closure=None, most=300):
    for _ in range(most):
        optimizer.step(closure)
        if optimizer.converged:
            return optimizer.status
    raise AssertionError(f"still running after {most} steps")


class Program:
    """½‖Ax − b‖² + cᵀx + weight·‖x‖₁ with bounds, Gx ≤ h and Ex = d, each there or not."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        n = self.size = int(rng.integers(2, 12))
        self.kind = ("lp", "qp", "lasso")[seed % 3]

        def draw(*shape):  # few digits, so that float32 holds the same problem
            return np.round(rng.normal(size=shape) * 64) / 64

        inside = draw(n)
        self.A = draw(0 if self.kind == "lp" else rng.integers(1, 2 * n), n)
        self.b, self.c = draw(len(self.A)), draw(n) * (self.kind != "lasso")
        self.weight = float(rng.choice([0.125, 1, 8])) * (self.kind == "lasso")
        self.lower = np.where(rng.random(n) < rng.random(), inside - abs(draw(n)), -np.inf)
        self.upper = np.where(rng.random(n) < rng.random(), inside + abs(draw(n)), np.inf)
        self.G, self.E = draw(rng.integers(0, 2 * n), n), draw(rng.integers(0, n // 2 + 1), n)
        room = abs(draw(len(self.G))) * (rng.random(len(self.G)) < 0.8)
        self.h, self.d = self.G @ inside + room, self.E @ inside
        if len(self.G) and rng.random() < 0.15:  # a sum of rows, turned round and moved away
            self.G = np.r_[self.G, -self.G[:3].sum(0, keepdims=True)]
            self.h = np.r_[self.h, -self.h[:3].sum() - rng.choice([1 / 64, 1])]
        self.outcome, self.optimum = self._reference()

    def _reference(self):
        x = cp.Variable(self.size)
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        rows = np.r_[self.G, -np.eye(self.size)[low], np.eye(self.size)[high]]
        constraints = [rows @ x <= np.r_[self.h, -self.lower[low], self.upper[high]]][: len(rows)]
        constraints += [self.E @ x == self.d] if len(self.E) else []
        objective = self.c @ x + self.weight * cp.norm1(x)
        objective += cp.sum_squares(self.A @ x - self.b) / 2 if len(self.A) else 0
        problem = cp.Problem(cp.Minimize(objective), constraints)
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        outcome = problem.status.removesuffix("_inaccurate")
        # Clarabel calls some unbounded that are infeasible as well.
        feasibility = cp.Problem(cp.Minimize(0 * x[0]), constraints)
        if outcome == "unbounded" and feasibility.solve("CLARABEL") == np.inf:
            return "infeasible", np.inf
        return outcome, problem.value

    def errors(self, x):
        """The relative gap and the violation."""
        value = np.square(self.A @ x - self.b).sum() / 2 + self.c @ x + self.weight * abs(x).sum()
        misses = self.G @ x - self.h, abs(self.E @ x - self.d), self.lower - x, x - self.upper
        gap = abs(value - self.optimum) / max(abs(self.optimum), 1)
        return gap, np.concatenate(misses).max(initial=0) / max(abs(x).max(), 1)

    def solve(self, dtype, scaled, **options):
        """The status or the error's cause, and the answer in the good units."""
        rng, n = self.rng, self.size

        def units(*shape):  # powers of two from 1e-6 to 1e6, which cost no digits
            return 2.0 ** (rng.integers(-20, 21, shape) * scaled)

        loss_unit = float(units())
        unit = units(n) if rng.random() < 0.5 else np.where(rng.random(n) < 0.3, units(), 1.0)
        row, equation = units(len(self.G)), units(len(self.E))
        A, b, c, G, h = (
            torch.tensor(values, dtype=dtype)
            for values in (
                self.A * unit,
                self.b,
                self.c * unit,
                row[:, None] * self.G * unit,
                row * self.h,
            )
        )
        groups = [{"prox": prox.Box(self.lower / unit, self.upper / unit)}]
        if self.weight:
            groups.append({"prox": prox.L1(self.weight * loss_unit * unit)})
        if len(G):
            as_matrix = {"prox": prox.Box(upper=h), "map": G}
            as_function = {"prox": prox.NonNegative(), "map": lambda x: h - G @ x}
            groups.append(as_matrix if rng.random() < 0.5 else as_function)
        if len(self.E):
            E, d = equation[:, None] * self.E * unit, equation * self.d
            as_set = not scaled and rng.random() < 0.5
            groups.append(
                {"prox": prox.AffineSet(E, d)} if as_set else {"prox": prox.Box(d, d), "map": E}
            )
        groups = [groups[i] for i in rng.permutation(len(groups))]
        start = rng.normal(size=n) * rng.choice([0, 1]) / unit
        x = torch.tensor(start, dtype=dtype, requires_grad=True)
        optimizer = AdaN([x], regularizers=groups, **options)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                status = finish(
                    optimizer, lambda: loss_unit * ((A @ x - b).square().sum() / 2 + c @ x)
                )
        except InfeasibleError:
            return "infeasible", None
        except UnboundedError:
            return "unbounded", None
        optimizer.finalize()
        return status, x.detach().double().numpy() * unit
