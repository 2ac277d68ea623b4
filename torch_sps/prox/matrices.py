"""Operators on singular values and eigenvalues. A kernel is read as (outputs, everything else)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.foundation.precision import full_precision, singular_values, svd
from torch_sps.prox import _options
from torch_sps.prox.builtin import BuiltIn
from torch_sps.prox.numerics import onto_simplex, wide_dtype

# Up to this ratio of the largest singular value to the radius, squaring it costs two bits at most.
_NEAR = 2.0
# Rows in a strip of a Gram matrix: enough for a product at full speed.
_STRIP = 128


class MatrixOperator(BuiltIn):
    #: The axis of the outputs, for the operators that take it. None is 0, as checkpoints have it.
    dim: int | None = None

    def check_shape(self, shape: Sequence[int]) -> None:
        if len(shape) < 2:
            raise self._refuse(shape, "it needs a matrix; list only weights, without biases")
        if not -len(shape) <= (self.dim or 0) < len(shape):
            raise self._refuse(shape, "dim is out of range; list only the tensors that have it")

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        finite = torch.stack(x.detach().aminmax()).isfinite().all()  # LAPACK raises on all else
        is_sound = _decides_freely(x) and bool(finite)
        rows = (x.clone() if is_sound else torch.where(finite, x, 0.0)).movedim(self.dim or 0, 0)
        with full_precision(x.device.type):
            result = self._prox_of_matrix(rows.flatten(1), tau)
        result = result if is_sound else torch.where(finite, result, math.nan)
        return result.reshape(rows.shape).movedim(0, self.dim or 0)

    def _prox_of_matrix(self, matrix: Tensor, tau: float | Tensor) -> Tensor:
        left, values, right = svd(matrix)
        wanted = self._singular_values(values, tau)
        return torch.where((wanted == values).all(), matrix, (left * wanted) @ right)

    def _singular_values(self, values: Tensor, tau: float | Tensor) -> Tensor:
        raise NotImplementedError


class Nuclear(MatrixOperator, name="nuclear"):
    """weight·Σ singular values, for low rank. The prox lowers each by tau·weight, down to zero."""

    weight: float
    _structure = "rank"

    def __init__(self, weight: float = 1.0) -> None:
        self._set(weight=_options.non_negative("weight", weight))

    def _singular_values(self, values: Tensor, tau: float | Tensor) -> Tensor:
        return (values - tau * self.weight).clamp(min=0)

    def _value(self, x: Tensor) -> Tensor:
        finite = x.isfinite().all()
        total = singular_values(torch.where(finite, x, 0.0).flatten(1)).sum()
        return self.weight * torch.where(finite, total, x.abs().max())


class _MatrixBall(MatrixOperator):
    radius: float
    is_constraint = True

    def __init__(self, radius: float = 1.0) -> None:
        self._set(radius=_options.non_negative("radius", radius))


class NuclearBall(_MatrixBall, name="nuclear_ball"):
    """Σ singular values ≤ radius, for low rank under a budget."""

    _structure = "rank"

    def _singular_values(self, values: Tensor, tau: float | Tensor) -> Tensor:
        wide = values.to(wide_dtype(values))
        projected = onto_simplex(wide[None], self.radius)[0].to(values.dtype)
        return torch.where(wide.sum() <= self.radius, values, projected)


class SpectralBall(_MatrixBall, name="spectral_ball"):
    """Largest singular value ≤ radius, which bounds a linear layer's Lipschitz constant.

    A kernel is a matrix with a row for each index along `dim`. Pass 1 for a transposed convolution,
    which `spectral_norm` unfolds in that way.
    """

    def __init__(self, radius: float = 1.0, dim: int = 0) -> None:
        super().__init__(radius)
        self._set(dim=_options.axis("dim", dim) or None)

    def _prox_of_matrix(self, matrix: Tensor, tau: float | Tensor) -> Tensor:
        """W − U (1 − radius / σ) Uᵀ W, over the σ beyond the radius: WWᵀ tells both U and σ."""
        if matrix.shape[0] > matrix.shape[1]:
            return self._prox_of_matrix(matrix.T, tau).T
        limits = torch.finfo(matrix.dtype)
        if not (
            _decides_freely(matrix)
            and limits.tiny / limits.eps < self.radius * self.radius < limits.max
        ):
            return super()._prox_of_matrix(matrix, tau)
        gram = _lower_gram(matrix).div_(self.radius**2)
        if not gram.diagonal().max() <= _NEAR**2:
            return super()._prox_of_matrix(matrix, tau)
        room = torch.eye(len(gram), dtype=gram.dtype, device=gram.device) - gram
        if not torch.linalg.cholesky_ex(room).info:  # which is far quicker than the eigenvalues
            return matrix
        squares, vectors = torch.linalg.eigh(gram)
        if squares[-1] > _NEAR**2:
            return super()._prox_of_matrix(matrix, tau)
        first = len(gram) - int((squares > 1).sum())
        left, shares = vectors[:, first:], 1 - squares[first:].rsqrt()
        return matrix - torch.linalg.multi_dot([left * shares, left.T, matrix])

    def _singular_values(self, values: Tensor, tau: float | Tensor) -> Tensor:
        return values.clamp(max=self.radius)


class PSDCone(MatrixOperator, name="psd_cone"):
    """Symmetric positive semidefinite matrices.

    The projection takes the symmetric part and drops its negative eigenvalues.
    """

    is_constraint = True
    _structure = "rank"

    def check_shape(self, shape: Sequence[int]) -> None:
        super().check_shape(shape)
        if shape[0] != math.prod(shape[1:]):
            raise self._refuse(shape, "it needs a square matrix")

    def _prox_of_matrix(self, matrix: Tensor, tau: float | Tensor) -> Tensor:
        symmetric = _symmetric_part(matrix)
        values, vectors = torch.linalg.eigh(symmetric)
        # A singular matrix in the cone has eigenvalues of either sign, by rounding.
        inside = values[0] >= -4 * torch.finfo(matrix.dtype).eps * values[-1]
        projected = _symmetric_part((vectors * values.clamp(min=0)) @ vectors.T)
        return torch.where(inside, symmetric, projected)


def _decides_freely(x: Tensor) -> bool:
    """Other devices would have to wait for a choice by value. Autograd needs a smooth formula."""
    return x.is_cpu and not (x.requires_grad or torch.compiler.is_compiling())


def _lower_gram(matrix: Tensor) -> Tensor:
    """W Wᵀ on and below the diagonal, which is all that its factorizations read."""
    gram = matrix.new_zeros(len(matrix), len(matrix))
    for start in range(0, len(matrix), _STRIP):
        end = start + _STRIP
        gram[start:end, :end] = matrix[start:end] @ matrix[:end].T
    return gram


def _symmetric_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2
