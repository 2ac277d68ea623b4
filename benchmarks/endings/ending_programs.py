"""The programs of TORCH_SPS_DATA/programs, with every row and column in other units."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse
import torch
from ending_problems import Outcome, run

from torch_sps import AdaN, prox

#: The files write infinity as more than this.
INFINITY = 1e19
#: Maros and Mészáros's optima, for the programs on which Clarabel stops far from them.
PUBLISHED = {
    "LISWET1": 36.122402,
    "LISWET8": 714.47006,
    "LISWET11": 49.523957,
    "UBH1": 1.1160008,
    "YAO": 197.70426,
}


class Program(NamedTuple):
    """min ½xᵀPx + qᵀx subject to low ≤ Ax ≤ high, where the last rows of A are the identity."""

    name: str
    P: scipy.sparse.csr_array
    q: np.ndarray
    A: scipy.sparse.csr_array
    low: np.ndarray
    high: np.ndarray
    #: What the published objective adds.
    constant: float = 0.0

    def in_cvxpy(self) -> cp.Problem:
        x, equal = cp.Variable(len(self.q)), self.low == self.high
        low, high = (self.low > -np.inf) & ~equal, (self.high < np.inf) & ~equal
        objective = self.q @ x + (cp.quad_form(x, self.P, True) / 2 if self.P.nnz else 0)
        rows = [self.A[low] @ x >= self.low[low]] if low.any() else []
        rows += [self.A[high] @ x <= self.high[high]] if high.any() else []
        rows += [self.A[equal] @ x == self.low[equal]] if equal.any() else []
        return cp.Problem(cp.Minimize(objective), rows)

    def truth(self) -> tuple[str, float]:
        """The status and the optimum."""
        if self.name in PUBLISHED:
            return "optimal", PUBLISHED[self.name] - self.constant
        problem = self.in_cvxpy()
        tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_iter": 1000}
        problem.solve(**({"solver": "CLARABEL", **tight} if self.P.nnz else {"solver": "HIGHS"}))
        return problem.status.removesuffix("_inaccurate"), problem.value

    def posed(self, rows: Any = 1.0, units: Any = 1.0, size: float = 1.0) -> tuple[AdaN, Any, Any]:
        """An optimizer, its closure and x, with the rows, the variables and the loss rescaled."""
        n, columns = len(self.q), np.ones_like(self.q) * units
        matrix = (self.A[:-n] * columns).T * (np.ones(len(self.low) - n) * rows)
        groups = [
            {"prox": prox.Box(self.low[-n:] / units, self.high[-n:] / units)},
            {"prox": prox.Box(rows * self.low[:-n], rows * self.high[:-n]), "map": matrix.T},
        ]
        P = (self.P * columns * columns[:, None]).tocoo()
        i, j, entries, q = map(torch.tensor, (P.row, P.col, size * P.data, size * units * self.q))
        x = torch.zeros(n, dtype=torch.float64, requires_grad=True)

        def closure() -> torch.Tensor:
            return (x.index_select(0, i) * x.index_select(0, j)) @ entries / 2 + q @ x

        return AdaN([x], regularizers=groups[: 1 + (len(self.low) > n)]), closure, x

    def error(self, x: np.ndarray, optimum: float) -> float:
        """The larger of the relative violation and the relative gap."""
        image, terms = self.A @ x, np.maximum(abs(self.A) @ abs(x), 1)
        violation = (np.maximum(self.low - image, image - self.high) / terms).max()
        gap = (x @ self.P @ x / 2 + self.q @ x - optimum) / max(abs(optimum), 1)
        return max(violation, abs(gap))

    def solve(self, seed: int, truth: str, optimum: float, seconds: float) -> Outcome:
        """In units of up to 1e6 either way, or with seed 0 as it is."""
        rng, n = np.random.default_rng(seed), len(self.q)
        rows, units, (size,) = (
            10 ** (rng.uniform(-6, 6, count) * bool(seed)) for count in (len(self.low) - n, n, 1)
        )
        optimizer, closure, x = self.posed(rows, units, size)
        ending, steps = run(optimizer, closure, max_seconds=seconds)
        error = self.error(x.detach().numpy() * units, optimum) if truth == "optimal" else np.inf
        kind = "public program, " + ("rescaled" if seed else "as it is")
        return Outcome(kind, "AdaN", torch.float64, truth, ending, error, steps)


def programs(most_variables: int) -> Iterator[Program]:
    for path in sorted((Path(os.environ.get("TORCH_SPS_DATA", ".")) / "programs").iterdir()):
        P, q, A, low, high, constant = (_read_mps if path.suffix == ".mps" else _read_mat)(path)
        if len(q) <= most_variables:
            low[low <= -INFINITY], high[high >= INFINITY] = -np.inf, np.inf
            yield Program(
                path.stem,
                scipy.sparse.csr_array(P),
                q,
                scipy.sparse.csr_array(A),
                low,
                high,
                constant,
            )


def _read_mat(path: Path) -> tuple:
    data = scipy.io.loadmat(path)
    q, low, high = (data[key].ravel().astype(float) for key in "qlu")
    return data["P"].astype(float), q, data["A"].astype(float), low, high, float(data["r"].item())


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
    return scipy.sparse.csr_array((n, n)), np.array(lp.col_cost_), A, low, high, 0.0
