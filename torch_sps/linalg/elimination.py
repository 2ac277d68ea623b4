"""Sparse symmetric systems on the CPU: SuperLU's factors, in an order that is found once.

There is no pivoting, so the factors are LDLᵀ, and the signs in D tell the matrix's inertia. That is
safe for a definite matrix, and for [[A, Bᵀ], [B, −C]] with definite A and C (Vanderbei).

SciPy is imported late, so that training never pays for it.
"""

import copy
from typing import Any

import numpy as np
import torch

from .direct import MATRIX_BYTES
from .vectors import Operator

#: The most multiplications and entries of a factor that is computed unasked: a few seconds' worth.
_MOST_WORK, _MOST_ENTRIES = 1e10, MATRIX_BYTES // torch.float64.itemsize
#: LAPACK does a multiplication so many times faster than SuperLU, which also spends about so many
#: on each column.
_SLOWER, _PER_COLUMN = 8, 1000
#: A row with so many times √n entries goes last, or the search for an order is quadratic (Amestoy).
_DENSE_ROW = 10
#: Supernodes pay only if a column's elimination takes at least so many multiplications.
_SUPERNODAL = 2000
#: The most refinements of a solution, and the share of it by which the last one may change it.
_REFINEMENTS, _SETTLED = 5, 1e-5
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


class Elimination:
    """For matrices with entries in these places, which cover both triangles and may repeat."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        from scipy.sparse import csc_array

        pattern = csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
        self._order = _minimum_degree(pattern)
        self._rank = self._order.argsort()
        rows, columns = self._rank[rows], self._rank[columns]
        index = rows.astype(np.int32), columns.astype(np.int32)
        self._matrix = csc_array((np.ones(len(rows)), index), (size, size))
        self._matrix.data = np.arange(self._matrix.nnz)
        #: Where each of the given places is among the matrix's entries.
        self._slots = np.ravel(self._matrix[index])
        rows, columns = self._matrix.indices, np.arange(size).repeat(np.diff(self._matrix.indptr))
        counts = _column_counts(rows[rows > columns], columns[rows > columns], size)
        #: The entries of the factor L, and the multiplications that compute it.
        self.entries, self.work = int(counts.sum()), float(counts @ counts.astype(float))

    @property
    def is_affordable(self) -> bool:
        return self.work <= _MOST_WORK and self.entries <= _MOST_ENTRIES

    def beats_dense(self, size: int) -> bool:
        return _SLOWER * (self.work + _PER_COLUMN * len(self._order)) < size**3 / 3

    def factor(self, values: np.ndarray, negatives: int = 0) -> Operator | None:
        """The inverse, unless the number of negative eigenvalues is another."""
        from scipy.sparse.linalg import splu

        matrix = copy.copy(self._matrix)
        matrix.data = np.bincount(self._slots, values, len(matrix.data))
        narrow = {} if self.work > _SUPERNODAL * len(self._order) else {"relax": 1, "panel_size": 1}
        try:
            factors = splu(matrix, "NATURAL", **narrow, **_NO_PIVOTING)
        except RuntimeError:  # a pivot is zero
            return None
        pivots = factors.U.diagonal()
        if (pivots < 0).sum() != negatives or (pivots > 0).sum() != len(pivots) - negatives:
            return None
        if not np.array_equal(factors.perm_r, factors.perm_c):  # it stepped round a zero
            return None

        def solve(rhs: torch.Tensor) -> torch.Tensor:
            wanted = rhs.double().numpy()[self._order]
            found = factors.solve(wanted)
            # Unlike a definite matrix, one with both signs may lose digits in any order.
            last = np.inf
            for _ in range(_REFINEMENTS if negatives else 0):
                correction = factors.solve(wanted - matrix @ found)
                if not (change := abs(correction).max()) < last / 2:
                    break
                found, last = found + correction, change
                if change <= _SETTLED * abs(found).max():
                    break
            return torch.from_numpy(found[self._rank]).to(rhs.dtype)

        return solve


def _minimum_degree(pattern: Any) -> np.ndarray:
    """SciPy gives that order only with a factorization, so ask for one that drops everything."""
    from scipy.sparse import csc_matrix, identity
    from scipy.sparse.linalg import spilu

    is_dense = np.diff(pattern.indptr) > _DENSE_ROW * pattern.shape[0] ** 0.5
    rest = np.flatnonzero(~is_dense)
    if len(rest):
        part = pattern[rest][:, rest] if is_dense.any() else pattern
        dominant = csc_matrix(part + part.sum() * identity(len(rest)))
        dominant.indices, dominant.indptr = (
            index.astype(np.int32) for index in (dominant.indices, dominant.indptr)
        )
        cheap = {"drop_tol": 1, "fill_factor": 1, "relax": 1, "panel_size": 1}
        ranks = spilu(dominant, permc_spec="MMD_AT_PLUS_A", **cheap, **_NO_PIVOTING).perm_c
        rest = rest[ranks.argsort()]
    return np.concatenate([rest, np.flatnonzero(is_dense)])


def _column_counts(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """The entries in each column of L, from those below the matrix's diagonal, without L.

    Row i of L covers the paths in the elimination tree from that row's entries up to i. So a
    column's count is a sum over its subtree, of one for each entry, less one where the paths of two
    successive entries meet, and less one above each row (Gilbert, Ng and Peyton).
    """
    rank, first, parent = _postorder(_elimination_tree(rows, columns, size))
    every = np.arange(size)
    places = np.sort(np.concatenate([rank[rows] * size + rank[columns], every * (size + 1)]))
    rows, columns = np.divmod(places, size)
    same_row = rows[1:] == rows[:-1]
    below, later = columns[:-1][same_row], columns[1:][same_row]
    ancestors = [parent]  # the 1st, 2nd, 4th and so on
    while (ancestors[-1] < size).any():
        ancestors.append(ancestors[-1][ancestors[-1]])
    for ancestor in reversed(ancestors):  # two paths meet at the first ancestor not before `later`
        higher = ancestor[below]
        below = np.where(higher < later, higher, below)
    lost = np.concatenate([parent[below], parent[:size]])
    sums = np.r_[0, (np.bincount(columns) - np.bincount(lost, minlength=size + 1)[:size]).cumsum()]
    return sums[1:] - sums[first]


def _elimination_tree(rows: np.ndarray, columns: np.ndarray, size: int) -> list[int]:
    """Each column's parent, by Liu's method. A spanning tree has all the entries that matter."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import minimum_spanning_tree

    index = rows.astype(np.int32), columns.astype(np.int32)
    tree = minimum_spanning_tree(csr_matrix((rows, index), (size, size))).tocoo()
    later, earlier = np.maximum(tree.row, tree.col), np.minimum(tree.row, tree.col)
    order = later.argsort()
    parent, root = [size] * size, list(range(size))
    for row, node in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        while (above := root[node]) != node:
            root[node], node = row, above
        parent[node] = root[node] = row
    return parent


def _postorder(parent: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's place. Then, by place: where its subtree begins, and its parent's place."""
    size = len(parent)
    sizes, free, rank = [1] * (size + 1), [0] * (size + 1), [size] * (size + 1)
    for node, above in enumerate(parent):
        sizes[above] += sizes[node]
    for node in reversed(range(size)):
        free[node] = free[parent[node]]
        free[parent[node]] += sizes[node]
        rank[node] = free[node] + sizes[node] - 1
    ranks = np.array(rank)
    nodes = ranks.argsort()
    first = np.arange(size) + 1 - np.array(sizes)[nodes[:size]]
    return ranks, first, ranks[np.array([*parent, size])[nodes]]
