"""A data matrix, dense or sparse, with the few products that linear models need."""

import abc
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation import native
from torch_sps.regularizers.maps import quiet_sparse

_BLOCK_ENTRIES = 2**18


class DesignMatrix(abc.ABC):
    """One sample a row. Build one with `as_design_matrix`, which checks its input."""

    is_sparse: bool

    def __init__(self, values: Tensor, shape: tuple[int, int]) -> None:
        self.values, self.shape = values, shape
        self.dtype, self.device = values.dtype, values.device

    def __matmul__(self, vector: Tensor) -> Tensor:
        """X·vector, which autograd can differentiate any number of times."""
        return self.matvec(vector)

    @abc.abstractmethod
    def matvec(self, vector: Tensor) -> Tensor:
        """X·vector, for use outside autograd."""

    @abc.abstractmethod
    def rmatvec(self, weights: Tensor) -> Tensor:
        """Xᵀ·weights, for use outside autograd."""

    @abc.abstractmethod
    def gram(self, weights: Tensor) -> Tensor:
        """The dense matrix Xᵀ·diag(weights)·X."""

    @abc.abstractmethod
    def rows(self, index: Tensor) -> "DesignMatrix":
        """The rows at `index`, in that order."""

    @abc.abstractmethod
    def with_values(self, values: Tensor) -> "DesignMatrix":
        """A matrix with the same pattern, and these in place of `self.values`, on their device."""

    @abc.abstractmethod
    def _block(self, start: int, stop: int) -> "DesignMatrix":
        """These consecutive rows, as a view."""

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of `gram(weights)`, squaring only a block of the data at a time."""
        total = weights.new_zeros(self.shape[1])
        size = -(-self.shape[0] // (1 + self.values.numel() // _BLOCK_ENTRIES))
        for start in range(0, self.shape[0], size):
            block = self._block(start, start + size)
            total += block.with_values(block.values.square()).rmatvec(weights[start : start + size])
        return total

    def squared_norm(self, column_scale: Tensor | float = 1.0) -> float:
        """The largest eigenvalue of (XD)ᵀXD, with D = diag(column_scale), by power iteration."""
        start = torch.randn(self.shape[1], generator=torch.Generator().manual_seed(0), device="cpu")
        vector, estimate = start.to(self.device, self.dtype), 0.0
        for _ in range(100):
            vector = vector / vector.norm()
            vector = column_scale * self.rmatvec(self.matvec(column_scale * vector))
            previous, estimate = estimate, float(vector.norm())
            if not estimate - previous > 1e-3 * estimate:
                break
        return estimate


class _Dense(DesignMatrix):
    is_sparse = False

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, (values.shape[0], values.shape[1]))

    def matvec(self, vector: Tensor) -> Tensor:
        return self.values @ vector

    def rmatvec(self, weights: Tensor) -> Tensor:
        return self.values.T @ weights

    def gram(self, weights: Tensor) -> Tensor:
        return self.values.T @ (weights[:, None] * self.values)

    def rows(self, index: Tensor) -> DesignMatrix:
        return _Dense(self.values.index_select(0, index))

    def with_values(self, values: Tensor) -> DesignMatrix:
        return _Dense(values)

    def _block(self, start: int, stop: int) -> DesignMatrix:
        return _Dense(self.values[start:stop])


class _Sparse(DesignMatrix):
    """CSR storage. A batch shares it, and holds only the `index` of its rows."""

    is_sparse = True

    def __init__(
        self, values: Tensor, columns: Tensor, offsets: Tensor, index: Tensor | None, width: int
    ) -> None:
        super().__init__(values, (len(offsets) - 1 if index is None else len(index), width))
        self._pattern = columns, offsets, index

    def __matmul__(self, vector: Tensor) -> Tensor:
        return _Product.apply(vector, self, False)

    def matvec(self, vector: Tensor) -> Tensor:
        if self._has_kernels():
            return torch.ops.torch_sps.csr_matvec(self.values, *self._pattern, vector.detach())
        rows, columns, values = self._entries
        return _sums(self.shape[0], rows, values, vector[columns])

    def rmatvec(self, weights: Tensor) -> Tensor:
        if self._has_kernels():
            return self._reduce(torch.ops.torch_sps.csr_rmatvec, weights)
        rows, columns, values = self._entries
        return _sums(self.shape[1], columns, values, weights[rows])

    def gram(self, weights: Tensor) -> Tensor:
        if self._has_kernels():
            return self._reduce(torch.ops.torch_sps.csr_gram, weights)
        rows, columns, values = self._entries
        where = torch.stack([rows, columns])
        with quiet_sparse():
            left, right = (
                torch.sparse_coo_tensor(where, entries, self.shape, check_invariants=False)
                for entries in (values, values * weights[rows])
            )
            return (left.t() @ right).to_dense()

    def rows(self, index: Tensor) -> DesignMatrix:
        columns, offsets, own = self._pattern
        index = index.long() if own is None else own[index]
        return _Sparse(self.values, columns, offsets, index, self.shape[1])

    def with_values(self, values: Tensor) -> DesignMatrix:
        columns, offsets, index = self._pattern
        index = None if index is None else index.to(values.device)
        columns, offsets = columns.to(values.device), offsets.to(values.device)
        return _Sparse(values, columns, offsets, index, self.shape[1])

    def _block(self, start: int, stop: int) -> DesignMatrix:
        columns, offsets, index = self._pattern
        if index is not None:
            return _Sparse(self.values, columns, offsets, index[start:stop], self.shape[1])
        offsets = offsets[start : stop + 1]
        held = slice(int(offsets[0]), int(offsets[-1]))
        return _Sparse(self.values[held], columns[held], offsets - held.start, None, self.shape[1])

    def _has_kernels(self) -> bool:
        wide = self.dtype in (torch.float32, torch.float64)
        return wide and self.values.is_cpu and native.available()

    def _reduce(self, op: Any, weights: Tensor) -> Tensor:
        return op(self.values, *self._pattern, weights.detach(), self.shape[1])

    @functools.cached_property
    def _entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """The row, column and value of each entry."""
        columns, offsets, index = self._pattern
        if index is None:
            return torch.repeat_interleave(offsets.diff()), columns.long(), self.values
        starts = offsets[:-1][index]
        lengths = offsets[1:][index] - starts
        rows = torch.repeat_interleave(lengths)
        shifts = starts + lengths - lengths.cumsum(0)
        stored = torch.arange(len(rows), device=self.device) + shifts[rows]
        return rows, columns[stored].long(), self.values[stored]


def _sums(size: int, places: Tensor, values: Tensor, factors: Tensor) -> Tensor:
    """In at least float32: a sum in 16 bits stops growing after some hundreds of terms."""
    terms = values.to(torch.promote_types(values.dtype, torch.float32)) * factors
    return terms.new_zeros(size).index_add(0, places, terms).to(values.dtype)


class _Product(torch.autograd.Function):
    """X·v or Xᵀ·v, each being the other's derivative."""

    @staticmethod
    def forward(vector: Tensor, matrix: DesignMatrix, transposed: bool) -> Tensor:
        return matrix.rmatvec(vector) if transposed else matrix.matvec(vector)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.matrix, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(grad, ctx.matrix, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Product.apply(tangent, ctx.matrix, ctx.transposed)

    @staticmethod
    def vmap(info: Any, in_dims: Any, vectors: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return torch.stack([_Product.apply(v, *rest) for v in vectors.unbind(in_dims[0])]), 0


def as_design_matrix(features: Any, dtype: torch.dtype = torch.float64) -> DesignMatrix:
    """Check and convert a torch tensor of any layout, a NumPy array or a SciPy sparse matrix.

    Sparse data stays sparse.
    """
    if not isinstance(features, Tensor | DesignMatrix) and not hasattr(features, "tocsr"):
        features = _from_numpy(features)
    if len(features.shape) != 2 or 0 in features.shape:
        raise ValueError(
            "The features must be a matrix with one sample a row and at least one row and column, "
            f"but their shape is {tuple(features.shape)}."
        )
    matrix = _wrap(features)
    if matrix.dtype.is_complex or not dtype.is_floating_point:
        raise TypeError(f"Features must be real, and dtype a float; got {matrix.dtype}, {dtype}.")
    matrix = matrix.with_values(matrix.values.to(dtype).contiguous())
    if matrix.values.numel() and not torch.stack(matrix.values.aminmax()).isfinite().all():
        faults = matrix.with_values((~matrix.values.isfinite()).to(dtype))
        row = int(faults.matvec(faults.values.new_ones(matrix.shape[1])).nonzero()[0])
        raise ValueError(
            f"Row {row} of the features holds a value that is not finite in {dtype}. "
            "Remove such rows or fill in their values."
        )
    return matrix


def as_signs(labels: Any, matrix: DesignMatrix) -> Tensor:
    """Labels with any two values as −1 and +1, the larger value being +1."""
    labels = labels.detach() if isinstance(labels, Tensor) else _from_numpy(labels)
    if labels.shape != matrix.shape[:1]:
        raise ValueError(
            f"The labels must be a vector with one entry for each of the {matrix.shape[0]} rows, "
            f"but their shape is {tuple(labels.shape)}."
        )
    if not labels.isfinite().all():
        raise ValueError("Some labels are not finite. Remove those rows.")
    classes = labels.unique()
    if len(classes) != 2:
        raise ValueError(
            f"The labels must take exactly two values, but take {len(classes)}: "
            f"{classes[:5].tolist()}. Give samples of two classes."
        )
    return (labels == classes[1]).to(matrix.device, matrix.dtype) * 2 - 1


def _from_numpy(array: Any) -> Tensor:
    if hasattr(array, "columns") and all(
        getattr(kind, "kind", "O") in "biuf" for kind in array.dtypes
    ):
        array = array.to_numpy(float)  # NumPy would make objects of booleans beside numbers
    array = np.require(array, requirements=["C", "W", "E"])
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Features and labels must be numbers, but got dtype {array.dtype}.")
    return torch.from_numpy(array)


def _wrap(features: Any) -> DesignMatrix:
    if isinstance(features, DesignMatrix):
        return features
    if isinstance(features, Tensor) and features.layout == torch.strided:
        return _Dense(features.detach())
    if isinstance(features, Tensor):
        with quiet_sparse():
            rows = features.detach().to_sparse_csr()
        values, columns, offsets = rows.values(), rows.col_indices(), rows.crow_indices()
    else:
        rows = features.tocsr()
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        values, columns, offsets = map(_from_numpy, (rows.data, rows.indices, rows.indptr))
    if rows.shape[1] >= 2**31:
        raise ValueError(f"The features have {rows.shape[1]} columns; the limit is 2**31 − 1.")
    return _Sparse(values, columns.int(), offsets.long(), None, rows.shape[1])
