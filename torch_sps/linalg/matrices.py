"""A matrix G: dense, sparse, a choice of entries, a stack of those, or known by its products."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.regularizers.maps import quiet_sparse

from .vectors import Operator, random_normal

#: Random products behind an estimate of the rows' or the columns' lengths.
_PROBES = 8
#: Up to so many entries in a row, GᵀWG is summed from a list of their products.
_SHORT_ROW = 20
#: With so few entries, a dense matrix has the faster products whatever its zeros.
_SMALL = 2**14
#: A chain of products is the fastest with temporaries of so many entries, which stay in the cache.
_CACHED = 2**16
#: The entries of a temporary block of columns.
CHUNK_ENTRIES = 2**22


class Matrix:
    """`times` and `adjoint` take a vector, or a matrix of columns."""

    shape: tuple[int, int]
    #: How far apart two entries of one row may lie.
    span: float = math.inf
    #: How many entries are not zero, if they are known.
    count: float = math.inf

    def times(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def row_squares(self, weights: Tensor) -> Tensor:
        """Σ_j G_ij²·weights_j for each row."""
        return _estimate_squares(self.times, weights)

    def column_squares(self, weights: Tensor) -> Tensor:
        """Σ_i G_ij²·weights_i for each column."""
        return _estimate_squares(self.adjoint, weights)

    def logarithms(self) -> "tuple[Matrix, Tensor, Tensor] | None":
        """Ones where G is not zero, and the sums of log |G_ij| over each row and each column."""
        return None

    def add_band(self, band: Tensor, weights: Tensor) -> None:
        """Add Gᵀ·diag(weights)·G to a matrix whose entry (j + d, j) is in band[d, j]."""
        raise NotImplementedError

    def add_gram(self, total: Tensor, weights: Tensor) -> None:
        """Add Gᵀ·diag(weights)·G to a dense matrix, of which only the lower triangle counts."""
        self.add_sandwich(total, lambda columns: weights[:, None] * columns)

    def add_sandwich(self, total: Tensor, middle: Operator) -> None:
        """Add Gᵀ·M·G to a dense matrix, where `middle` multiplies by the symmetric M."""
        units = torch.eye(len(total), dtype=total.dtype, device=total.device)
        chunks = units.split(max(1, CHUNK_ENTRIES // self.shape[0]), dim=1)
        part = torch.cat([self.adjoint(middle(self.times(chunk))) for chunk in chunks], dim=1)
        total += (part + part.T) / 2

    def pooled(self, labels: Tensor, factors: Tensor, count: int) -> "Matrix":
        """The matrix whose row k is the sum of factors_i·G_i over the rows with label k."""
        rows = torch.arange(len(labels), device=labels.device)
        pool = Sparse(labels, rows, factors, (count, len(labels)))
        return Products(
            lambda x: pool.times(self.times(x)),
            lambda y: self.adjoint(pool.adjoint(y)),
            (count, self.shape[1]),
        )


def _estimate_squares(product: Operator, weights: Tensor) -> Tensor:
    roots = weights.sqrt()
    squares = (product(roots * random_normal(roots, seed)).square_() for seed in range(_PROBES))
    return functools.reduce(Tensor.add_, squares) / _PROBES


class Products(Matrix):
    def __init__(self, times: Operator, adjoint: Operator, shape: tuple[int, int]) -> None:
        self._times, self._adjoint, self.shape = times, adjoint, shape

    def times(self, x: Tensor) -> Tensor:
        return _column_by_column(self._times, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _column_by_column(self._adjoint, y)


def _column_by_column(product: Operator, x: Tensor) -> Tensor:
    if x.dim() == 1:
        return product(x)
    return torch.stack([product(column.contiguous()) for column in x.T], dim=1)


class Dense(Matrix):
    def __init__(self, entries: Tensor) -> None:
        self.entries, self.shape = entries, (entries.shape[0], entries.shape[1])

    @functools.cached_property
    def _squares(self) -> Tensor:
        return self.entries.square()

    @functools.cached_property
    def count(self) -> float:  # type: ignore[override]
        return int(self.entries.count_nonzero())

    def times(self, x: Tensor) -> Tensor:
        return self.entries @ x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.entries.T @ y

    def row_squares(self, weights: Tensor) -> Tensor:
        return self._squares @ weights

    def column_squares(self, weights: Tensor) -> Tensor:
        return weights @ self._squares

    def add_gram(self, total: Tensor, weights: Tensor) -> None:
        rows, used = self.entries, weights.nonzero()[:, 0]
        if len(used) < len(weights):
            rows, weights = rows[used], weights[used]
        total.addmm_(rows.T * weights, rows)

    def pooled(self, labels: Tensor, factors: Tensor, count: int) -> Matrix:
        sums = self.entries.new_zeros(count, self.shape[1])
        return Dense(sums.index_add_(0, labels, factors[:, None] * self.entries))

    def logarithms(self) -> tuple[Matrix, Tensor, Tensor]:
        logs = self.entries.abs().log_().nan_to_num_(neginf=0.0)
        return Dense((self.entries != 0).to(logs)), logs.sum(1), logs.sum(0)

    def diagonal(self) -> Tensor:
        return self.entries.diagonal()


class Sparse(Matrix):
    """From entries in any order. Those in the same place add up."""

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]):
        places = rows * shape[1] + columns
        if not bool((places[1:] > places[:-1]).all()):
            places, slots = places.unique(return_inverse=True)
            values = values.new_zeros(len(places)).index_add_(0, slots, values)
            rows, columns = places // shape[1], places % shape[1]
        if not bool(values.all()):
            kept = values.nonzero()[:, 0]
            rows, columns, values = rows[kept], columns[kept], values[kept]
        self.rows, self.columns, self.values, self.shape = rows, columns, values, shape
        self._starts, self.count = _starts(rows, shape[0]), len(values)
        self._pairs: dict[int, list[tuple[Tensor, Tensor]]] = {}

    @functools.cached_property
    def _compressed(self) -> Tensor:
        return _compress(self._starts, self.columns, self.values, self.shape)

    @functools.cached_property
    def _transposed(self) -> Tensor:
        if self.values.is_cpu:  # SciPy needs no sort for it
            _, other = self._in_scipy
            starts, rows, values = map(torch.from_numpy, (other.indptr, other.indices, other.data))
        else:
            order, starts = self.columns.argsort(stable=True), _starts(self.columns, self.shape[1])
            rows, values = self.rows[order], self.values[order]
        return _compress(starts, rows, values, self.shape[::-1])

    @functools.cached_property
    def _in_scipy(self) -> tuple[Any, Any]:
        """The matrix and its transpose, both by rows."""
        from scipy.sparse import csr_array  # training never pays for this import

        parts = self.values.numpy(), self.columns.numpy(), self._starts.numpy()
        return (matrix := csr_array(parts, self.shape)), matrix.T.tocsr()

    @functools.cached_property
    def _row_squares(self) -> Tensor:
        return _refill(self._compressed, self.values.square())

    @functools.cached_property
    def _column_squares(self) -> Tensor:
        return _refill(self._transposed, self._transposed.values().square())

    @functools.cached_property
    def _longest(self) -> int:
        """The most entries in one row."""
        return int(self._starts.diff().max())

    @functools.cached_property
    def span(self) -> float:  # type: ignore[override]
        if not len(self.values):
            return 0
        if self._longest > _SHORT_ROW:
            return math.inf
        return int((self.columns - self.columns[self._starts[self.rows]]).max())

    def _add_pairs(self, total: Tensor, weights: Tensor, skew: int) -> None:
        """Add each product of two entries of a row, in columns j ≥ k, to total[j − skew·k, k]."""
        if skew not in self._pairs:
            ranks = torch.arange(self._longest, device=total.device)[:, None]
            present = ranks < self._starts.diff()
            # A short row repeats its last entry, with the value zero.
            where = (self._starts[:-1] + ranks).minimum(self._starts[1:] - 1)
            columns, values, width = self.columns[where], self.values[where] * present, len(total.T)
            self._pairs[skew] = [
                (columns[k:] * width + columns[k] * (1 - skew * width), values[k:] * values[k])
                for k in range(self._longest)
            ]
        few = int(weights.count_nonzero()) < len(weights) / 4
        used = weights.nonzero()[:, 0] if few else slice(None)
        for places, products in self._pairs[skew]:
            terms = products[:, used] * weights[used]
            total.view(-1).scatter_add_(0, places[:, used].reshape(-1), terms.reshape(-1))

    def times(self, x: Tensor) -> Tensor:
        return self._compressed @ x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed @ y

    def row_squares(self, weights: Tensor) -> Tensor:
        return self._row_squares @ weights

    def column_squares(self, weights: Tensor) -> Tensor:
        return self._column_squares @ weights

    def add_gram(self, total: Tensor, weights: Tensor) -> None:
        if self._longest <= _SHORT_ROW and self._longest**2 * self.shape[0] <= 4 * CHUNK_ENTRIES:
            self._add_pairs(total, weights, skew=0)
            return
        left = self._transposed
        values = left.values() * weights.index_select(0, left.col_indices())
        if total.is_cpu and torch.backends.mkl.is_available():
            total.addmm_(_refill(left, values), self._compressed)
        else:  # elsewhere torch multiplies two sparse matrices only in this layout
            total += _refill(left, values).to_sparse_coo() @ self._compressed.to_sparse_coo()

    def add_band(self, band: Tensor, weights: Tensor) -> None:
        self._add_pairs(band, weights, skew=1)

    def logarithms(self) -> tuple[Matrix, Tensor, Tensor]:
        pattern = Sparse(self.rows, self.columns, torch.ones_like(self.values), self.shape)
        logs = self.values.abs().log()
        rows, columns = (logs.new_zeros(size) for size in self.shape)
        return (
            pattern,
            rows.index_add_(0, self.rows, logs),
            columns.index_add_(0, self.columns, logs),
        )

    def pooled(self, labels: Tensor, factors: Tensor, count: int) -> Matrix:
        values = factors[self.rows] * self.values
        return Sparse(labels[self.rows], self.columns, values, (count, self.shape[1]))

    def chosen(self, rows: Tensor) -> "Sparse":
        """The rows at which a mask is true."""
        if rows.all():
            return self
        kept, places = rows[self.rows], rows.cumsum(0) - 1
        shape = int(rows.sum()), self.shape[1]
        return Sparse(places[self.rows[kept]], self.columns[kept], self.values[kept], shape)

    def gram(self) -> "Sparse":
        """GᵀG, on the CPU."""
        # Transposing puts the entries in order, which is far quicker than a sort.
        product = (self._in_scipy[1] @ self._in_scipy[0]).T.tocsr().tocoo(copy=False)
        rows, columns, values = map(torch.from_numpy, (product.row, product.col, product.data))
        return Sparse(rows.long(), columns.long(), values, product.shape)

    def dense(self) -> Tensor:
        return self.values.new_zeros(self.shape).index_put_((self.rows, self.columns), self.values)

    def diagonal(self) -> Tensor:
        on_diagonal = self.values * (self.rows == self.columns)
        return self.values.new_zeros(self.shape[0]).index_add_(0, self.rows, on_diagonal)


def _starts(rows: Tensor, count: int) -> Tensor:
    return torch.nn.functional.pad(rows.bincount(minlength=count).cumsum(0), (1, 0))


def _compress(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    index = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
    with quiet_sparse():
        return torch.sparse_csr_tensor(
            starts.to(index), columns.to(index), values, shape, check_invariants=False
        )


def _refill(matrix: Tensor, values: Tensor) -> Tensor:
    return _compress(matrix.crow_indices(), matrix.col_indices(), values, tuple(matrix.shape))


class Selection(Matrix):
    """The rows `index` of the identity, which is the map of a regularizer that has none."""

    span = 0

    def __init__(self, index: Tensor, size: int) -> None:
        self.index, self.shape = index, (len(index), size)

    def times(self, x: Tensor) -> Tensor:
        return x.index_select(0, self.index)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_zeros(self.shape[1], *y.shape[1:]).index_copy_(0, self.index, y)

    def row_squares(self, weights: Tensor) -> Tensor:
        return self.times(weights)

    def column_squares(self, weights: Tensor) -> Tensor:
        return self.adjoint(weights)

    def add_gram(self, total: Tensor, weights: Tensor) -> None:
        total.diagonal().index_add_(0, self.index, weights)

    def add_band(self, band: Tensor, weights: Tensor) -> None:
        band[0].index_add_(0, self.index, weights)

    def logarithms(self) -> tuple[Matrix, Tensor, Tensor]:
        rows, columns = (self.index.new_zeros(size, dtype=torch.float64) for size in self.shape)
        return self, rows, columns

    def add_sandwich(self, total: Tensor, middle: Operator) -> None:
        units = torch.eye(len(self.index), dtype=total.dtype, device=total.device)
        part = torch.cat([middle(rows.T).T for rows in units.split(_CACHED // len(units) + 1)])
        total[self.index[:, None], self.index] += (part + part.T) / 2

    def pooled(self, labels: Tensor, factors: Tensor, count: int) -> Matrix:
        if count * self.shape[1] > _SMALL:
            return Sparse(labels, self.index, factors, (count, self.shape[1]))
        rows = factors.new_zeros(count, self.shape[1])
        return Dense(rows.index_put_((labels, self.index), factors))


class Stacked(Matrix):
    """Matrices with the same columns, one below the other."""

    def __init__(self, parts: Sequence[Matrix], width: int) -> None:
        self.parts, self.heights = parts, [part.shape[0] for part in parts]
        self.shape = (sum(self.heights), width)

    @property
    def span(self) -> float:  # type: ignore[override]
        return max((part.span for part in self.parts), default=0)

    def times(self, x: Tensor) -> Tensor:
        return joined([part.times(x) for part in self.parts], x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._sum([part.adjoint(rows) for part, rows in self._with(y)], y)

    def row_squares(self, weights: Tensor) -> Tensor:
        return joined([part.row_squares(weights) for part in self.parts], weights)

    def column_squares(self, weights: Tensor) -> Tensor:
        return self._sum([part.column_squares(rows) for part, rows in self._with(weights)], weights)

    def add_gram(self, total: Tensor, weights: Tensor) -> None:
        for part, rows in self._with(weights):
            part.add_gram(total, rows)

    def add_band(self, band: Tensor, weights: Tensor) -> None:
        for part, rows in self._with(weights):
            part.add_band(band, rows)

    def logarithms(self) -> tuple[Matrix, Tensor, Tensor] | None:
        known = [found for part in self.parts if (found := part.logarithms())]
        if not known or len(known) < len(self.parts):
            return None
        patterns, rows, columns = zip(*known, strict=True)
        return Stacked(patterns, self.shape[1]), torch.cat(rows), self._sum(columns, rows[0])

    def _with(self, rows: Tensor) -> Iterator[tuple[Matrix, Tensor]]:
        return zip(self.parts, rows.split_with_sizes(self.heights), strict=True)

    def _sum(self, columns: Sequence[Tensor], like: Tensor) -> Tensor:
        return sum(columns[1:], columns[0]) if columns else like.new_zeros(self.shape[1])


def joined(pieces: Sequence[Tensor], like: Tensor) -> Tensor:
    """Any number of vectors, end to end. A single one is not copied."""
    return pieces[0] if len(pieces) == 1 else torch.cat([like[:0], *pieces])
