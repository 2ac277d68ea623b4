"""Random programs, games and fits. Each is judged in good units, and posed in any.

The data are multiples of 1/64 and the units powers of two, so float32 holds the same problem.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_sps import (
    AdaN,
    GaussNewton,
    InfeasibleError,
    NotFiniteError,
    ProjectiveSplitting,
    UnboundedError,
    prox,
)
from torch_sps.foundation.endings import SOLVED

MOST_STEPS = {AdaN: 300, GaussNewton: 1000, ProjectiveSplitting: 20_000}
#: The gap or violation above which a reported success is false.
WRONG = {torch.float64: 1e-5, torch.float32: 1e-2}
ERRORS = {InfeasibleError: "infeasible", UnboundedError: "unbounded", NotFiniteError: "not finite"}


class Outcome(NamedTuple):
    kind: str
    solver: str
    dtype: torch.dtype
    #: "optimal", "infeasible" or "unbounded".
    truth: str
    #: A status, or one of `ERRORS`.
    ending: str
    #: The larger of the relative gap and the violation.
    error: float
    steps: int

    @property
    def is_right(self) -> bool:
        return (
            self.error <= WRONG[self.dtype] if self.ending in SOLVED else self.ending == self.truth
        )

    @property
    def is_false(self) -> bool:
        """Whether it claims a solution that is none, or names a cause that is not the true one."""
        return not self.is_right and self.ending not in ("stalled", "running")


def run(optimizer: Any, closure: Callable[[], Any], **limits: Any) -> tuple[str, int]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = optimizer.solve(closure, MOST_STEPS[type(optimizer)], **limits)
        except tuple(ERRORS) as error:
            return ERRORS[type(error)], 0
    return result.status, result.steps


class Draw:
    truth = "optimal"

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.dtype = torch.float32 if rng.random() < 0.25 else torch.float64
        self.is_rescaled, self.has_offset, self.has_huge_costs = rng.random(3) < (0.6, 0.3, 0.25)
        self.loss_unit = float(self.units())

    def draw(self, *shape: int, density: float = 1.0) -> np.ndarray:
        values = np.round(32 * self.rng.standard_normal(shape)) / 32 + 1 / 64
        if density < 1 and values.size:  # every row keeps an entry
            kept = self.rng.random(shape) < density
            kept[np.arange(shape[0]), self.rng.integers(0, shape[1], shape[0])] = True
            values *= kept
        return values

    def units(self, *shape: int) -> np.ndarray:
        """Powers of two from 1e-6 to 1e6."""
        return 2.0 ** (self.rng.integers(-20, 21, shape) * self.is_rescaled)

    def offset(self) -> float:
        """As large as leaves the precision six digits in float64, and three in float32."""
        return self.has_offset * 2.0 ** self.rng.integers(
            4, 27 if self.dtype == torch.float64 else 7
        )

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=self.dtype)


class Program(Draw):
    """min ½‖Fu − d‖² + cᵀu + l1·‖u‖₁ subject to lower ≤ u ≤ upper, Au = b and Gu ≤ h."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        rng, form = self.rng, str(self.rng.choice(["lp", "qp", "lasso"]))
        fate = rng.choice(["optimal", "infeasible", "unbounded"], p=[0.8, 0.1, 0.1])
        is_sparse = rng.random() < 0.6
        self.kind, n = f"{'sparse' if is_sparse else 'dense'} program", int(rng.integers(2, 25))
        density = min(2 / n, 0.5) if is_sparse else 1.0
        rank = {"lp": 0, "qp": int(rng.integers(1, n + 3)), "lasso": int(rng.integers(n, 3 * n))}
        self.F, self.d = self.draw(rank[form], n, density=density), self.draw(rank[form])
        self.l1 = float(rng.choice([0.125, 0.5, 2.0])) if form == "lasso" else 0.0
        inside = abs(self.draw(n)) * (rng.random(n) < 0.8)
        self.lower = np.where(rng.random(n) < (0.9 if form == "lp" else 0.5), 0.0, -np.inf)
        self.upper = np.where(rng.random(n) < 0.2 * (fate != "unbounded"), inside + 1, np.inf)
        self.A = self.draw(int(rng.integers(0, n // 2 + 1)), n, density=density)
        self.G = self.draw(int(rng.integers(0, n)), n, density=density)
        # A cost that the constraints can balance, so that there is a minimum.
        self.c = self.A.T @ self.draw(len(self.A)) - self.G.T @ abs(self.draw(len(self.G)))
        self.c += self.F.T @ self.draw(len(self.F)) + (self.lower == 0) * abs(self.draw(n))
        if fate == "unbounded":  # along a ray of zeros and ones
            ray = np.r_[1.0, rng.integers(0, 2, n - 1)]
            for matrix in (self.F, self.A):
                matrix[:, 0] -= matrix @ ray
            self.G[:, 0] -= np.maximum(self.G @ ray, 0)
            self.c[0] -= self.c @ ray + self.l1 * ray.sum() + 1
            self.A, self.G = self.A[self.A.any(1)], self.G[self.G.any(1)]
        self.b = self.A @ inside
        self.h = self.G @ inside + abs(self.draw(len(self.G))) * (rng.random(len(self.G)) < 0.8)
        if fate == "infeasible":  # a row that contradicts a sum of the others
            self.lower[0], weights = 0.0, 1.0 * (rng.random(len(self.G)) < 0.3)
            row = abs(self.draw(n)) * (self.lower == 0) - weights @ self.G
            self.G, self.h = np.vstack([self.G, row]), np.r_[self.h, -weights @ self.h - 1]
        self.truth, (self.optimum, best) = str(fate), self._by_cvxpy(str(fate))
        # A huge cost on entries that are at zero anyway changes nothing.
        self.closed = (
            self.has_huge_costs & (self.lower == 0) & (best < 1e-9) & (rng.random(n) < 0.5)
        )

    def _by_cvxpy(self, fate: str) -> tuple[float, np.ndarray]:
        if fate != "optimal":
            return np.nan, np.ones_like(self.c)
        u = cp.Variable(len(self.c), bounds=[self.lower, self.upper])
        rows = [self.A @ u == self.b] if len(self.A) else []
        rows += [self.G @ u <= self.h] if len(self.G) else []
        problem = cp.Problem(cp.Minimize(self._objective(u, cp.norm1, cp.sum_squares)), rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            except cp.SolverError:  # about one draw in 10,000 is too degenerate for so many digits
                problem.solve("HIGHS")
        return problem.value, np.asarray(u.value)

    def _objective(self, u: Any, norm1: Any, squares: Any) -> Any:
        smooth = squares(self.F @ u - self.d) / 2 if len(self.F) else 0.0
        return smooth + self.c @ u + self.l1 * norm1(u)

    def error(self, u: np.ndarray) -> float:
        gap = self._objective(u, lambda v: abs(v).sum(), lambda v: v @ v) - self.optimum
        misses = [self.lower - u, u - self.upper, abs(self.A @ u - self.b), self.G @ u - self.h]
        violation = np.concatenate([*misses, u[self.closed]]).max() / max(1.0, abs(u).max())
        return float(max(abs(gap) / max(1.0, abs(self.optimum)), violation))

    def _regularizers(self, units: np.ndarray) -> list[dict[str, Any]]:
        """In terms of x = u/units, in any order and any of their forms."""
        rng, tensor = self.rng, self.tensor
        groups: list[dict[str, Any]] = [{"prox": prox.Box(self.lower / units, self.upper / units)}]
        if self.l1:
            groups.append({"prox": prox.L1(tensor(self.loss_unit * self.l1 * units))})
        rows = self.units(len(self.A))
        A, b = rows[:, None] * self.A * units, rows * self.b
        if len(A) and not self.is_rescaled and rng.random() < 0.5:
            groups.append({"prox": prox.AffineSet(A, b)})
        elif len(A):
            groups.append({"prox": prox.Box(b, b), "map": tensor(A)})
        rows = self.units(len(self.G))
        G, h = tensor(rows[:, None] * self.G * units), tensor(rows * self.h)
        if len(G) and rng.random() < 0.5:
            groups.append({"prox": prox.NonNegative(), "map": lambda x: h - G @ x})
        elif len(G):
            groups.append({"prox": prox.Box(upper=h), "map": G})
        return [groups[index] for index in rng.permutation(len(groups))]

    def solve(self, method: Any, **options: Any) -> Outcome:
        units, constant = self.units(len(self.c)), self.offset()
        # A multiple of the equations on the costs, and a constant on the loss, change no answer.
        costs = self.c + constant * self.A.sum(0) + 2.0**33 * self.closed
        F, d, c = map(self.tensor, (self.F * units, self.d, costs * units))
        start = self.draw(len(c)) * self.rng.integers(2) / units
        x = self.tensor(start).requires_grad_()
        self.optimizer = method([x], regularizers=self._regularizers(units), **options)
        ending, steps = run(
            self.optimizer,
            lambda: self.loss_unit * ((F @ x - d).square().sum() / 2 + c @ x + constant),
        )
        error = self.error(x.detach().numpy() * units) if self.truth == "optimal" else np.inf
        return Outcome(self.kind, method.__name__, self.dtype, self.truth, ending, error, steps)


class Game(Draw):
    """min over x, max over y, of xᵀAy, with both on simplices."""

    def solve(self, method: Any = ProjectiveSplitting) -> Outcome:
        shape = self.rng.integers(2, 13, 2)
        A = self.draw(*shape, density=self.rng.choice([0.3, 1.0]))
        # A move that costs hugely whatever the answer is never played.
        closed = self.has_huge_costs * (np.arange(shape[0]) == 0)
        has_maps = self.rng.random() < 0.5
        groups: list[dict[str, Any]] = []
        units = [self.units(size) if has_maps else np.ones(size) for size in shape]
        x, y = players = [self.tensor(1 / len(u) / u).requires_grad_() for u in units]
        for player, unit, row in zip(players, units, self.units(2), strict=True):
            groups.append({"params": [player], "prox": "non_negative" if has_maps else "simplex"})
            if has_maps:
                total = self.tensor(row * unit[None])
                groups.append({"params": [player], "prox": prox.Box(row, row), "map": total})
        payoff = self.tensor((A + self.offset()) * np.outer(*units))
        tolls = self.tensor(2.0**33 * closed * units[0])
        sides = [{"params": [x]}, {"params": [y], "maximize": True}]
        self.optimizer = method(sides, regularizers=groups)
        ending, steps = run(self.optimizer, lambda: self.loss_unit * (x @ payoff @ y + tolls @ x))
        p, q = (player.detach().numpy() * unit for player, unit in zip(players, units, strict=True))
        gap = (p @ A).max() - (A @ q)[closed == 0].min()
        error = max(abs(gap), abs(p.sum() - 1), abs(q.sum() - 1), -p.min(), -q.min(), p @ closed)
        return Outcome("game", method.__name__, self.dtype, "optimal", ending, error, steps)


MODELS: tuple[tuple[Callable[..., Any], tuple[float, ...]], ...] = (
    (lambda p, t, f: p[0] * f.exp(-p[1] * t) + p[2], (2.5, 1.25, 0.5)),
    (lambda p, t, f: p[0] * f.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3], (3.0, 2.0, 0.75, 0.5)),
    (lambda p, t, f: p[0] / (1 + f.exp(p[1] - p[2] * t)), (4.0, 3.0, 2.0)),
    (lambda p, t, f: p[0] * t / (p[1] + t), (2.0, 0.5)),
    (lambda p, t, f: p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3, (1.0, -2.0, 0.5, 0.25)),
)


class Fit(Draw):
    """A curve through noisy points. A success is false if SciPy gets much further from it."""

    def solve(self, method: Any) -> Outcome:
        rng = self.rng
        model, truth = MODELS[rng.integers(len(MODELS))]
        t = np.arange(1, 41) / 8
        noise = rng.choice([0, 1 / 256, 1 / 16]) * self.draw(len(t))
        y = np.round(4096 * (model(np.array(truth), t, np) + noise)) / 4096
        # One parameter may be counted from a distant origin, and one residual may be huge.
        units = self.units(len(truth))
        origin = self.offset() * (np.arange(len(truth)) == rng.integers(len(truth)))
        stray = self.tensor([self.has_huge_costs * (2.0**10 if self.dtype == torch.float64 else 4)])
        start = np.array(truth) * np.exp(0.3 * rng.standard_normal(len(truth)))
        p = self.tensor((start + origin) / units).requires_grad_()
        times, targets, factors, shifts = map(self.tensor, (t, y, units, origin))
        held = [{"prox": prox.Box((origin - 64) / units, (origin + 64) / units)}]
        self.optimizer = method([p], regularizers=held * (rng.random() < 0.3))

        def residuals() -> Tensor:
            own = model(p * factors - shifts, times, torch) - targets
            return self.loss_unit * torch.cat([own, stray])

        closure = residuals if method is GaussNewton else lambda: residuals().square().sum()
        ending, steps = run(self.optimizer, closure)
        found = p.detach().numpy() * units - origin
        with np.errstate(all="ignore"):
            loss = np.square(model(found, t, np) - y).sum()
            best = scipy.optimize.least_squares(
                lambda v: model(v, t, np) - y, found, x_scale="jac", ftol=1e-14, gtol=None
            )
        error = (loss - 2 * best.cost) / max(loss, 1e-4)
        return Outcome("fit", method.__name__, self.dtype, "optimal", ending, error, steps)


#: The kinds of draws in turn, with their solvers.
CYCLE: tuple[tuple[Any, Any], ...] = (
    *[(Program, AdaN)] * 4,
    *[(Program, ProjectiveSplitting)] * 2,
    *[(Game, ProjectiveSplitting)] * 2,
    (Fit, GaussNewton),
    (Fit, AdaN),
)


def outcome_of(seed: int) -> Outcome:
    kind, method = CYCLE[seed % len(CYCLE)]
    return kind(seed).solve(method)
