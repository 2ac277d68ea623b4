"""Solves (H + diag(shift) + Σ GᵀWG)·p = r: in a band, densely, or by conjugate gradients."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._vectors import dot
from .banded import factor_band
from .matrices import Dense, Matrix, Product, Products, Selection, Sparse

#: Takes the right-hand side, and the share of its norm that an iterative solve may leave.
Solver = Callable[[Tensor, float], Tensor]

#: "auto" forms dense matrices up to this size, and prefers a band from that one on.
DENSE_SIZE, BAND_SIZE = 2000, 200
_BAND_ENTRIES = 2**23
_MOST_ITERATIONS = 500
#: So few rows cost conjugate gradients an iteration each, and are best left out of the band.
_LOW_RANK = 16


class IndefiniteError(Exception):
    """The system has a direction of negative curvature."""


class Curvature(NamedTuple):
    """The matrix GᵀWG, where W is diag(weights), or is what `product` multiplies by."""

    matrix: Matrix
    #: With a `product`, an estimate of W's diagonal.
    weights: Tensor
    product: Product | None = None

    def times(self, x: Tensor) -> Tensor:
        image = self.matrix.times(x)
        weighted = self.product(image[:, None])[:, 0] if self.product else self.weights * image
        return self.matrix.adjoint(weighted)


class System:
    """The systems that share one Hessian H. `solver` is the optimizer's option."""

    def __init__(self, hessian: Dense | Sparse | Products, like: Tensor, solver: str) -> None:
        self.hessian, self.diagonal = hessian, hessian.diagonal(like).abs()
        self.iterations = 0
        size = len(like)
        self._dense = self.may_be_dense(size, solver)
        self._widest = min(size // 8, _BAND_ENTRIES // size)
        if size < BAND_SIZE or solver in ("cg", "minres"):
            self._widest = 0
        self._band = self._band_of(hessian, like) if isinstance(hessian, Sparse) else None

    @staticmethod
    def may_be_dense(size: int, solver: str) -> bool:
        return size <= DENSE_SIZE if solver == "auto" else solver in ("cholesky", "strassen")

    def is_direct(self, matrices: Sequence[Matrix]) -> bool:
        """Whether systems with diagonal weights on these matrices are solved by factoring."""
        narrow = all(matrix.span <= self._widest for matrix in matrices)
        return self._dense or (self._band is not None and narrow)

    def is_definite(self, shift: Tensor) -> bool:
        """Whether H + diag(shift) is. Of a large H, only conjugate gradients will find out."""
        if self._band is not None:
            return factor_band(self._banded(shift, [])) is not None
        return not self._dense or _factor_dense(self._summed(shift, [])) is not None

    def dominant(self, metric: Tensor) -> Tensor:
        """H's diagonal, raised where the rest of a row outweighs it. In a convex H none does."""
        for _ in range(4):
            rows = self.hessian.row_squares(1 / metric) / len(metric)
            metric = (metric * rows.maximum(metric)).sqrt()
        return self.diagonal.maximum(rows.minimum(metric))

    def factor(self, shift: Tensor, parts: Sequence[Curvature]) -> Solver:
        narrow = [p for p in parts if not p.product and p.matrix.span <= self._widest]
        if self._band is not None and len(narrow) == len(parts):
            band = self._banded(shift, parts)
            solve = _nudged(factor_band, band, band[0])
        elif self._dense:
            total = self._summed(shift, parts)
            solve = _nudged(_factor_dense, total, total.diagonal())
        else:
            return self._iterative(shift, parts, narrow)
        return lambda rhs, tolerance: solve(rhs)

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
            assert isinstance(part.matrix, Sparse | Selection)  # no other has a span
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
    ) -> Solver:
        """The preconditioner has what fits in a band, and the diagonal of the rest."""
        kept = [part for part in narrow if bool((part.weights >= 0).all())]
        band = self._banded(shift, kept)
        for part in parts:
            if all(part is not other for other in narrow):
                weights = part.weights.clamp(min=0)
                if int(weights.count_nonzero()) > _LOW_RANK:
                    band[0] += part.matrix.column_squares(weights)
        precondition = _nudged(factor_band, band, band[0])

        def multiply(x: Tensor) -> Tensor:
            self.iterations += 1
            return sum((part.times(x) for part in parts), self.hessian.times(x) + shift * x)

        return lambda rhs, tolerance: _conjugate_gradients(multiply, precondition, rhs, tolerance)


def _factor_dense(matrix: Tensor) -> Product | None:
    lower, fault = torch.linalg.cholesky_ex(matrix)
    if fault:
        return None

    def solve(rhs: Tensor) -> Tensor:  # cholesky_solve would copy the factor
        half = torch.linalg.solve_triangular(lower, rhs[:, None], upper=False)
        return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0]

    return solve


def _nudged(
    factor: Callable[[Tensor], Product | None], matrix: Tensor, diagonal: Tensor
) -> Product:
    """Factor a matrix, raising its diagonal where rounding has cost it its definiteness."""
    size = diagonal.abs()
    for share in (1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1):
        diagonal.add_(size, alpha=share)
        if (solve := factor(matrix)) is not None:
            return solve
    raise IndefiniteError


def _conjugate_gradients(
    multiply: Product, precondition: Product, rhs: Tensor, tolerance: float
) -> Tensor:
    """The residual is measured in the preconditioner's norm, which is free of units."""
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction = precondition(residual)
    weight = dot(residual, direction)
    enough = tolerance**2 * weight
    for _ in range(_MOST_ITERATIONS):
        if not enough < weight < math.inf:
            break
        image = multiply(direction)
        if not (curvature := dot(direction, image)) > 0:
            raise IndefiniteError
        x.add_(direction, alpha=weight / curvature)
        residual.sub_(image, alpha=weight / curvature)
        smoothed = precondition(residual)
        previous, weight = weight, dot(residual, smoothed)
        direction = smoothed.add_(direction, alpha=weight / previous)
    return x
