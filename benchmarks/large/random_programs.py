"""How `ProjectiveSplitting` ends on random LPs, QPs and lassos, held against CVXPY.

    python benchmarks/large/random_programs.py

Each draw has its regularizers in random order, as operators or under maps. Half are in other
units: the loss, all the variables or one of them, by up to 1e±6. A third are in float32, and a
fifth are made infeasible or unbounded. CVXPY solves each in its original units.
"""

import argparse
import collections
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torch_sps import ProjectiveSplitting, prox
from torch_sps.foundation import endings

MOST_STEPS = 20_000
#: The gap or violation above which a reported success is wrong.
WRONG = {torch.float64: 1e-5, torch.float32: 1e-3}


class Outcome(NamedTuple):
    #: "optimal", "infeasible" or "unbounded", by CVXPY.
    truth: str
    #: The status, "infeasible", "unbounded" or "not finite".
    ending: str
    #: The larger of the relative gap and the violation.
    error: float
    steps: int
    dtype: torch.dtype
    is_well_scaled: bool

    @property
    def is_wrong(self) -> bool:
        """Whether it claims a solution that is none, or names a cause that is not the true one."""
        if self.ending in endings.SOLVED:
            return not self.error <= WRONG[self.dtype]
        return self.ending not in ("stalled", self.truth)


class Program:
    """min ½‖Fu − d‖² + cᵀu + l1·‖u‖₁ subject to lower ≤ u ≤ upper, Au = b and Gu ≤ h."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.kind = kind = str(rng.choice(["lp", "qp", "lasso"]))
        fate = rng.choice(["optimal", "infeasible", "unbounded"], p=[0.8, 0.1, 0.1])
        n = int(rng.integers(2, 13))
        rank = {"lp": 0, "qp": int(rng.integers(1, n + 3)), "lasso": int(rng.integers(n, 3 * n))}
        self.F, self.d = self.draw(rank[kind], n), self.draw(rank[kind])
        self.l1 = float(rng.choice([0.125, 0.5, 2.0])) if kind == "lasso" else 0.0
        inside = abs(self.draw(n)) + 0.125
        self.lower = 0.0 if kind == "lp" or rng.random() < 0.5 else -np.inf
        self.upper = 4.0 + inside.max() if rng.random() < 0.3 and fate != "unbounded" else np.inf
        self.A = self.draw(int(rng.integers(0, n // 2 + 1)), n)
        self.G = self.draw(int(rng.integers(0, 4)), n)
        # A cost that the constraints can balance, so that there is a minimum.
        self.c = self.A.T @ self.draw(len(self.A)) - self.G.T @ abs(self.draw(len(self.G)))
        self.c += self.F.T @ self.draw(len(self.F)) + (self.lower == 0) * abs(self.draw(n))
        if fate == "unbounded":  # along a ray of zeros and ones
            ray = np.r_[1.0, rng.integers(0, 2, n - 1)]
            for matrix in (self.F, self.A):
                matrix[:, 0] -= matrix @ ray
            self.G[:, 0] -= np.maximum(self.G @ ray, 0)
            self.c[0] -= self.c @ ray + self.l1 * ray.sum() + 1
            self.A = self.A[self.A.any(1)]
            self.G = self.G[self.G.any(1)]
        self.b, self.h = self.A @ inside, self.G @ inside + abs(self.draw(len(self.G)))
        if fate == "infeasible":  # a row that contradicts a sum of the others
            self.lower, weights = 0.0, abs(self.draw(len(self.G)))
            row = abs(self.draw(n)) + 0.125 - weights @ self.G
            self.G, self.h = np.vstack([self.G, row]), np.r_[self.h, -weights @ self.h - 1]
        self.dtype = torch.float32 if rng.random() < 1 / 3 else torch.float64
        self.is_well_scaled = bool(rng.random() < 0.5)
        self.size, self.units = 1.0, np.ones(n)
        if not self.is_well_scaled:
            self.size, every, one = 2.0 ** (rng.integers(-20, 21, 3) * (rng.random(3) < 0.6))
            self.units *= every
            self.units[rng.integers(n)] = one if one != 1 else every

    def draw(self, *shape: int) -> np.ndarray:
        """Odd multiples of 1/128, so that float32 holds the same problem."""
        return np.round(64 * self.rng.standard_normal(shape)) / 64 + 1 / 128

    def objective(self, u: Any, norm1: Any, squares: Any) -> Any:
        smooth = squares(self.F @ u - self.d) / 2 if len(self.F) else 0.0
        return smooth + self.c @ u + self.l1 * norm1(u)

    def by_cvxpy(self) -> tuple[str, float]:
        u = cp.Variable(len(self.c))
        constraints = [u >= self.lower] * (self.lower == 0) + [u <= self.upper] * bool(
            self.upper < np.inf
        )
        constraints += [self.A @ u == self.b] if len(self.A) else []
        constraints += [self.G @ u <= self.h] if len(self.G) else []
        problem = cp.Problem(cp.Minimize(self.objective(u, cp.norm1, cp.sum_squares)), constraints)
        problem.solve(solver=cp.CLARABEL)
        return problem.status.removesuffix("_inaccurate"), problem.value

    def error(self, u: np.ndarray, optimum: float) -> float:
        value = self.objective(u, lambda v: abs(v).sum(), lambda v: v @ v)
        misses = [self.lower - u, u - self.upper, abs(self.A @ u - self.b), self.G @ u - self.h]
        violation = np.concatenate(misses).max() / max(1.0, abs(u).max())
        return float(max(abs(value - optimum) / max(1.0, abs(optimum)), violation))

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=self.dtype)

    def regularizers(self) -> list[dict[str, Any]]:
        """In terms of x = units · u."""
        rng, units, tensor = self.rng, self.units, self.tensor
        groups: list[dict[str, Any]] = []
        if self.l1:
            groups.append({"prox": prox.L1(tensor(self.size * self.l1 / units))})
        if self.lower == 0:
            groups.append({"prox": prox.NonNegative()})
        if self.upper < np.inf:
            groups.append({"prox": prox.Box(upper=tensor(self.upper * units))})
        if len(self.A) and rng.random() < 0.5:
            groups.append({"prox": prox.AffineSet(self.A / units, self.b)})
        elif len(self.A):
            groups.append({"prox": prox.Box(self.b, self.b), "map": tensor(self.A / units)})
        if rng.random() < 0.5:
            rows = zip(self.G / units, self.h, strict=True)
            groups += [{"prox": prox.HalfSpace(normal, offset)} for normal, offset in rows]
        elif len(self.G):
            groups.append({"prox": prox.Box(upper=self.h), "map": tensor(self.G / units)})
        return [groups[index] for index in rng.permutation(len(groups))]

    def solve(self) -> Outcome:
        truth, optimum = self.by_cvxpy()
        x = torch.zeros(len(self.c), dtype=self.dtype, requires_grad=True)
        self.optimizer = optimizer = ProjectiveSplitting([x], regularizers=self.regularizers())
        matrix, cost, d = map(self.tensor, (self.F / self.units, self.c / self.units, self.d))

        def set_gradient() -> None:
            x.grad = torch.addmv(cost, matrix.T, matrix @ x.detach() - d).mul_(self.size)

        steps, error = 0, np.inf
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                while not optimizer.converged and steps < MOST_STEPS:
                    optimizer.step(set_gradient)
                    steps += 1
                ending: str = optimizer.status
                if truth == "optimal":
                    optimizer.finalize()
                    error = self.error(x.detach().double().numpy() / self.units, optimum)
            except endings.InfeasibleError:
                ending = "infeasible"
            except endings.UnboundedError:
                ending = "unbounded"
            except endings.NotFiniteError:
                ending = "not finite"
        return Outcome(truth, ending, error, steps, self.dtype, self.is_well_scaled)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=5000)
    args = parser.parse_args(argv)
    kinds: dict[str, list[Outcome]] = collections.defaultdict(list)
    for seed in range(args.first_seed, args.first_seed + args.draws):
        outcome = Program(seed).solve()
        units = "well scaled" if outcome.is_well_scaled else "other units"
        kinds[f"{outcome.truth}, {str(outcome.dtype)[6:]}, {units}"].append(outcome)
        if outcome.is_wrong:
            print(f"WRONG at seed {seed}: {outcome}")
    print(f"{'':34}{'runs':>5}{'to 1e-6':>8}{'wrong':>6}{'median':>7}{'most':>6}  endings")
    for kind, outcomes in sorted(kinds.items()):
        solved, wrong = sum(o.error <= 1e-6 for o in outcomes), sum(o.is_wrong for o in outcomes)
        steps, ends = [o.steps for o in outcomes], collections.Counter(o.ending for o in outcomes)
        figures = f"{len(outcomes):5}{solved:8}{wrong:6}{np.median(steps):7.0f}{max(steps):6}"
        print(f"{kind:34}{figures}  {dict(ends)}")


if __name__ == "__main__":
    main()
