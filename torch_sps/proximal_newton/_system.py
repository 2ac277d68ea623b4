"""Solves (H + diag(shift) + Σ GᵀWG)·p = r: in a band, densely, or by conjugate gradients."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.linalg.direct import banded_inverse, cholesky_inverse
from torch_sps.linalg.krylov import conjugate_gradients
from torch_sps.linalg.matrices import Dense, Matrix, Sparse
from torch_sps.linalg.scaling import equilibrate
from torch_sps.linalg.vectors import Operator

#: "auto" forms dense matrices up to this size, and prefers a band from that one on.
DENSE_SIZE, BAND_SIZE = 2000, 200
#: A band has at most 64 MiB, and an eighth of the dense matrix.
_BAND_ENTRIES, _BAND_SHARE = 2**23, 8
#: An iterative solve leaves this share of the residual, or ends after so many iterations.
_INEXACT, _MOST_ITERATIONS = 0.1, 500
#: So few rows cost conjugate gradients an iteration each, and are best left out of the band.
_LOW_RANK = 16
#: The shares by which a diagonal is raised in turn, where rounding has cost it its definiteness.
_NUDGES = (0.0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)


class IndefiniteError(Exception):
    """The system has a direction of negative curvature."""


class Curvature(NamedTuple):
    """The matrix GᵀWG, where W is diag(weights), or is what `product` multiplies by."""

    matrix: Matrix
    #: With a `product`, an estimate of W's diagonal.
    weights: Tensor
    product: Operator | None = None

    def times(self, x: Tensor) -> Tensor:
        image = self.matrix.times(x)
        weighted = self.product(image[:, None])[:, 0] if self.product else self.weights * image
        return self.matrix.adjoint(weighted)


class System:
    """The systems that share one Hessian H. `solver` is the optimizer's option."""

    def __init__(self, hessian: Matrix, like: Tensor, solver: str) -> None:
        self.hessian, self.diagonal = hessian, equilibrate(hessian, like).square()
        self.iterations = 0
        size = len(like)
        self._dense = self.may_be_dense(size, solver)
        self._widest = min(size // _BAND_SHARE, _BAND_ENTRIES // size)
        if size < BAND_SIZE or solver in ("cg", "minres") or not like.is_cpu:
            self._widest = 0
        self._band = self._band_of(hessian, like) if isinstance(hessian, Sparse) else None

    @staticmethod
    def may_be_dense(size: int, solver: str) -> bool:
        return size <= DENSE_SIZE if solver == "auto" else solver in ("cholesky", "strassen")

    def is_direct(self, matrix: Matrix) -> bool:
        """Whether systems with diagonal weights on this matrix are solved by factoring."""
        return self._dense or (self._band is not None and matrix.span <= self._widest)

    def is_definite(self, shift: Tensor) -> bool:
        """Whether H + diag(shift) is. Of a large H, only conjugate gradients will find out."""
        if self._band is not None:
            return banded_inverse(self._banded(shift, [])) is not None
        return not self._dense or _factor_dense(self._summed(shift, [])) is not None

    def factor(self, shift: Tensor, parts: Sequence[Curvature]) -> Operator:
        narrow = [p for p in parts if not p.product and p.matrix.span <= self._widest]
        if self._band is not None and len(narrow) == len(parts):
            band = self._banded(shift, parts)
            return _nudged(banded_inverse, band, band[0])
        if self._dense:
            total = self._summed(shift, parts)
            return _nudged(_factor_dense, total, total.diagonal())
        return self._iterative(shift, parts, narrow)

    def _band_of(self, hessian: Sparse, like: Tensor) -> Tensor | None:
        lower = hessian.rows >= hessian.columns
        offsets, columns = (hessian.rows - hessian.columns)[lower], hessian.columns[lower]
        if (width := int(offsets.max()) if len(offsets) else 0) > self._widest:
            return None
        band = like.new_zeros(width + 1, len(like))
        return band.index_put_((offsets, columns), hessian.values[lower])

    def _banded(self, shift: Tensor, parts: Sequence[Curvature]) -> Tensor:
        own = self.diagonal[None] if self._band is None else self._band
        width = int(max([len(own) - 1, *(part.matrix.span for part in parts)]))
        band = torch.nn.functional.pad(own, (0, 0, 0, width + 1 - len(own)))
        band[0] += shift
        for part in parts:
            part.matrix.add_band(band, part.weights)
        return band

    def _summed(self, shift: Tensor, parts: Sequence[Curvature]) -> Tensor:
        hessian = self.hessian
        if isinstance(hessian, Dense):
            total = hessian.entries.clone(memory_format=torch.contiguous_format)
        else:
            assert isinstance(hessian, Sparse)  # products alone are kept only of a large one
            total = shift.new_zeros(hessian.shape)
            total[hessian.rows, hessian.columns] = hessian.values
        total.diagonal().add_(shift)
        for part in parts:
            if part.product:
                part.matrix.add_sandwich(total, part.product)
            else:
                part.matrix.add_gram(total, part.weights)
        return total

    def _iterative(
        self, shift: Tensor, parts: Sequence[Curvature], narrow: Sequence[Curvature]
    ) -> Operator:
        """The preconditioner has what fits in a band, and the diagonal of the rest."""
        kept = [part for part in narrow if bool((part.weights >= 0).all())]
        band = self._banded(shift, kept)
        for part in parts:
            if all(part is not other for other in narrow):
                weights = part.weights.clamp(min=0)
                if int(weights.count_nonzero()) > _LOW_RANK:
                    band[0] += part.matrix.column_squares(weights)
        precondition = _nudged(banded_inverse, band, band[0])

        def multiply(x: Tensor) -> Tensor:
            self.iterations += 1
            return sum((part.times(x) for part in parts), self.hessian.times(x) + shift * x)

        def solve(rhs: Tensor) -> Tensor:
            found = conjugate_gradients(multiply, rhs, precondition, _INEXACT, _MOST_ITERATIONS)
            if not found.definite:
                raise IndefiniteError
            return found.x

        return solve


def _factor_dense(matrix: Tensor) -> Operator | None:
    return cholesky_inverse(matrix, least=0.0)


def _nudged(
    factor: Callable[[Tensor], Operator | None], matrix: Tensor, diagonal: Tensor
) -> Operator:
    size = diagonal.abs()
    for share in _NUDGES:
        diagonal.add_(size, alpha=share)
        if (solve := factor(matrix)) is not None:
            return solve
    raise IndefiniteError
