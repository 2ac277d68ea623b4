"""The small programs of TORCH_SPS_DATA/programs, with every row and column in other units."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse
import torch
from ending_problems import Outcome, run

from torch_sps import AdaN, prox

#: The files write infinity as more than this.
INFINITY = 1e19


class Program(NamedTuple):
    """min ½xᵀPx + qᵀx subject to low ≤ Ax ≤ high, where the last rows of A are the identity."""

    name: str
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def by_cvxpy(self) -> tuple[str, float]:
        x, equal = cp.Variable(len(self.q)), self.low == self.high
        low, high = (self.low > -np.inf) & ~equal, (self.high < np.inf) & ~equal
        objective = self.q @ x + (cp.quad_form(x, self.P, True) / 2 if self.P.any() else 0)
        rows = [self.A[low] @ x >= self.low[low]] if low.any() else []
        rows += [self.A[high] @ x <= self.high[high]] if high.any() else []
        rows += [self.A[equal] @ x == self.low[equal]] if equal.any() else []
        problem = cp.Problem(cp.Minimize(objective), rows)
        tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_iter": 1000}
        problem.solve(**({"solver": "CLARABEL", **tight} if self.P.any() else {"solver": "HIGHS"}))
        return problem.status.removesuffix("_inaccurate"), problem.value

    def solve(self, seed: int, truth: str, optimum: float, seconds: float) -> Outcome:
        """In units of up to 1e6 either way, or with seed 0 as it is."""
        rng, n = np.random.default_rng(seed), len(self.q)
        rows, units, (size,) = (
            10 ** (rng.uniform(-6, 6, count) * bool(seed)) for count in (len(self.A) - n, n, 1)
        )
        matrix = scipy.sparse.csr_array(rows[:, None] * self.A[:-n] * units)
        groups = [
            {"prox": prox.Box(self.low[-n:] / units, self.high[-n:] / units)},
            {"prox": prox.Box(rows * self.low[:-n], rows * self.high[:-n]), "map": matrix},
        ]
        P, q = (
            torch.tensor(size * np.outer(units, units) * self.P),
            torch.tensor(size * units * self.q),
        )
        x = torch.zeros(n, dtype=torch.float64, requires_grad=True)
        optimizer = AdaN([x], regularizers=groups[: 1 + bool(len(rows))])
        ending, steps = run(optimizer, lambda: x @ P @ x / 2 + q @ x, max_seconds=seconds)
        u, error = x.detach().numpy() * units, np.inf
        if truth == "optimal":
            image, terms = self.A @ u, np.maximum(abs(self.A) @ abs(u), 1)
            violation = (np.maximum(self.low - image, image - self.high) / terms).max()
            gap = (u @ self.P @ u / 2 + self.q @ u - optimum) / max(abs(optimum), 1)
            error = max(violation, abs(gap))
        kind = "public program, " + ("rescaled" if seed else "as it is")
        return Outcome(kind, "AdaN", torch.float64, truth, ending, error, steps)


def programs(most_variables: int) -> Iterator[Program]:
    for path in sorted((Path(os.environ.get("TORCH_SPS_DATA", ".")) / "programs").iterdir()):
        P, q, A, low, high = (_read_mps if path.suffix == ".mps" else _read_mat)(path)
        if len(q) <= most_variables:
            low[low <= -INFINITY], high[high >= INFINITY] = -np.inf, np.inf
            yield Program(path.stem, P.toarray(), q, A.toarray(), low, high)


def _read_mat(path: Path) -> tuple:
    data = scipy.io.loadmat(path)
    q, low, high = (data[key].ravel().astype(float) for key in "qlu")
    return data["P"].astype(float), q, data["A"].astype(float), low, high


def _read_mps(path: Path) -> tuple:
    import highspy

    reader = highspy.Highs()
    reader.silent()
    reader.readModel(str(path))
    lp = reader.getLp()
    entries, n = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), lp.num_col_
    A = scipy.sparse.vstack(
        [scipy.sparse.csc_array(entries, (lp.num_row_, n)), scipy.sparse.eye(n)]
    )
    low, high = np.r_[lp.row_lower_, lp.col_lower_], np.r_[lp.row_upper_, lp.col_upper_]
    return scipy.sparse.csr_array((n, n)), np.array(lp.col_cost_), A, low, high
