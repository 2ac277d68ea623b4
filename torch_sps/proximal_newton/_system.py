"""Solves (H + diag(shift) + Σ GᵀWG)·p = r: by a factorization, or by conjugate gradients."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.memory import refuse_unless_it_fits
from torch_sps.linalg.bordered import SPARSE_SIZE, Patterns, leaves
from torch_sps.linalg.direct import banded_inverse, cholesky_inverse
from torch_sps.linalg.krylov import conjugate_gradients, identity
from torch_sps.linalg.low_rank import LowRank
from torch_sps.linalg.matrices import Dense, Matrix, Products, Selection, Sparse
from torch_sps.linalg.probing import SPARSE
from torch_sps.linalg.scaling import equilibrate
from torch_sps.linalg.vectors import Operator

#: "auto" forms dense matrices up to this size.
DENSE_SIZE = 2000
#: The most entries of a sparse system.
_SPARSE_ENTRIES = 2**22
#: A band has at most 64 MiB, and an eighth of the dense matrix.
_BAND_ENTRIES, _BAND_SHARE = 2**23, 8
#: An iterative solve leaves this share of the residual, or ends after so many iterations.
_INEXACT, _MOST_ITERATIONS = 0.1, 500
#: A rank up to this is sought once conjugate gradients have spent twice as many products in a step.
_HIGHEST_RANK = 500
#: So few rows cost conjugate gradients an iteration each, and are best left out of the band.
_LOW_RANK = 16
#: The shares by which a diagonal is raised in turn, where rounding has cost it its definiteness.
_NUDGES = (0.0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)

#: Factors a matrix with its diagonal raised by a share, unless that is not definite.
_Factor = Callable[[float], Operator | None]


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

    def __init__(
        self, hessian: Matrix, like: Tensor, solver: str, epsilon: float, patterns: Patterns
    ) -> None:
        self._patterns, self._epsilon = patterns, epsilon
        self.hessian, self.diagonal = hessian, equilibrate(hessian, like).square()
        self.iterations = 0
        self._key: Sequence[tuple[object, Tensor]] = []
        self._solve: Operator = identity
        size = len(like)
        self._dense = self.may_be_dense(size, solver)
        self._widest = min(size // _BAND_SHARE, _BAND_ENTRIES // size)
        self._may_be_sparse = size >= SPARSE_SIZE and solver not in ("cg", "minres") and like.is_cpu
        if not self._may_be_sparse:
            self._widest = 0
        self._band = self._band_of(hessian, like) if isinstance(hessian, Sparse) else None
        self._may_be_low = solver == "auto" and isinstance(hessian, Products)
        if patterns.rank:
            self._seek_low_rank(patterns.rank)

    @staticmethod
    def may_be_dense(size: int, solver: str) -> bool:
        return size <= DENSE_SIZE if solver == "auto" else solver in ("cholesky", "strassen")

    def is_direct(self, matrix: Matrix) -> bool:
        """Whether systems with diagonal weights on this matrix are solved by factoring."""
        if self._dense or (self._band is not None and matrix.span <= self._widest):
            return True
        if isinstance(self.hessian, LowRank):
            return matrix.span == 0
        ones = self.diagonal.new_ones(matrix.shape[0])
        return self._sparse(self.diagonal, [Curvature(matrix, ones)]) is not None

    def is_definite(self, shift: Tensor) -> bool:
        """Whether H + diag(shift) is. Of a large H, only conjugate gradients will find out."""
        if self._band is not None:
            return banded_inverse(self._banded(shift, [])) is not None
        if sparse := self._sparse(shift, []):
            return sparse(0.0) is not None
        return not self._dense or _factor_dense(self._summed(shift, [])) is not None

    def factor(self, shift: Tensor, parts: Sequence[Curvature]) -> Operator:
        """Once the kinks are settled, one Newton step after another has the same matrix."""
        key = [(None, shift), *((part.product or part.matrix, part.weights) for part in parts)]
        if len(key) != len(self._key) or not all(
            new[0] is old[0] and torch.equal(new[1], old[1])
            for new, old in zip(key, self._key, strict=True)
        ):
            self._key, self._solve = [], identity  # so that two factors are never held at once
            if any(part.product for part in parts):  # which never comes again
                return self._factor(shift, parts)
            self._key, self._solve = key, self._factor(shift, parts)
        return self._solve

    def _factor(self, shift: Tensor, parts: Sequence[Curvature]) -> Operator:
        narrow = [p for p in parts if not p.product and p.matrix.span <= self._widest]
        if self._band is not None and len(narrow) == len(parts):
            band = self._banded(shift, parts)
            return _nudged(_raising(banded_inverse, band, band[0]))
        if sparse := self._sparse(shift, parts):
            return _nudged(sparse)
        if self._dense:
            total = self._summed(shift, parts)
            return _nudged(_raising(_factor_dense, total, total.diagonal()))
        return self._iterative(shift, parts, narrow)

    def _sparse(self, shift: Tensor, parts: Sequence[Curvature]) -> _Factor | None:
        """None unless a sparse factorization is the best way."""
        hessian, maps, weights = self.hessian, [], []
        is_written_out = not any(part.product for part in parts)
        if not (self._may_be_sparse and is_written_out and isinstance(hessian, Sparse)):
            return None
        for matrix, own in (leaf for part in parts for leaf in leaves(part.matrix, part.weights)):
            if isinstance(matrix, Selection):
                shift = shift + matrix.adjoint(own)
            else:
                maps.append(matrix)
                weights.append(own)
        most = SPARSE * len(shift) ** 2 if self._dense else _SPARSE_ENTRIES
        if sum(matrix.count for matrix in (hessian, *maps)) > most:
            return None
        system = self._patterns.system(hessian, maps)
        fill = system.elimination
        is_best = fill.beats_dense(len(shift)) if self._dense else fill.is_affordable
        if is_best:
            refuse_too_large("sparse", len(shift), fill.entries, shift.device)
        return functools.partial(system.factor, shift, weights) if is_best else None

    def _seek_low_rank(self, rank: int) -> None:
        found = None
        if self._may_be_low:
            found = LowRank.of(self.hessian, self.diagonal.sqrt(), rank, self._epsilon)
        if found:  # eigenvalues that rounding hides now may show later
            self.hessian, self._patterns.rank = found, min(rank, found.factor.shape[1] * 5 // 4 + 1)
        else:  # a bound that has become too tight is sought anew
            self._patterns.rank = None if self._patterns.rank else 0

    def _band_of(self, hessian: Sparse, like: Tensor) -> Tensor | None:
        lower = hessian.rows >= hessian.columns
        offsets, columns = (hessian.rows - hessian.columns)[lower], hessian.columns[lower]
        if (width := int(offsets.max()) if len(offsets) else 0) > self._widest:
            return None
        band = like.new_zeros(width + 1, len(like))
        return band.index_put_((offsets, columns), hessian.values[lower])

    def _banded(self, shift: Tensor, parts: Sequence[Curvature]) -> Tensor:
        own = self.diagonal[None] if self._band is None else self._band
        own = 0 * own if isinstance(self.hessian, LowRank) else own
        width = int(max([len(own) - 1, *(part.matrix.span for part in parts)]))
        band = torch.nn.functional.pad(own, (0, 0, 0, width + 1 - len(own)))
        band[0] += shift
        for part in parts:
            part.matrix.add_band(band, part.weights)
        return band

    def _summed(self, shift: Tensor, parts: Sequence[Curvature]) -> Tensor:
        hessian = self.hessian
        refuse_too_large("dense", len(shift), len(shift) ** 2, shift.device)
        if isinstance(hessian, Dense):
            total = hessian.entries.clone(memory_format=torch.contiguous_format)
        else:
            assert isinstance(hessian, Sparse)  # products alone are kept only of a large one
            total = hessian.dense()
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
        if self._patterns.rank is None and self.iterations > 2 * _HIGHEST_RANK:
            size = len(shift)
            self._seek_low_rank(min(_HIGHEST_RANK, size // 4, _BAND_ENTRIES // size))
        if low := self.hessian if isinstance(self.hessian, LowRank) else None:
            narrow = [part for part in narrow if part.matrix.span == 0]
        kept = [part for part in narrow if bool((part.weights >= 0).all())]
        band = self._banded(shift, kept)
        for part in parts:
            if all(part is not other for other in narrow):
                weights = part.weights.clamp(min=0)
                if int(weights.count_nonzero()) > _LOW_RANK:
                    band[0] += part.matrix.column_squares(weights)
        precondition = (
            _nudged(_raising(banded_inverse, band, band[0]))
            if not low
            else _nudged(lambda share: low.inverse(band[0] + share * self.diagonal))
        )
        if low and len(kept) == len(parts):
            return precondition

        def multiply(x: Tensor) -> Tensor:
            self.iterations += 1
            return sum((part.times(x) for part in parts), self.hessian.times(x) + shift * x)

        def solve(rhs: Tensor) -> Tensor:
            found = conjugate_gradients(multiply, rhs, precondition, _INEXACT, _MOST_ITERATIONS)
            if not found.definite:
                raise IndefiniteError
            return found.x

        return solve


def refuse_too_large(kind: str, size: int, entries: int, device: torch.device) -> None:
    what, remedy = f"A {kind} Hessian of {size} parameters", 'Use solver="auto" or "cg".'
    refuse_unless_it_fits(what, entries, torch.float64, device, remedy)


def _factor_dense(matrix: Tensor) -> Operator | None:
    return cholesky_inverse(matrix, least=0.0)


def _raising(
    factor: Callable[[Tensor], Operator | None], matrix: Tensor, diagonal: Tensor
) -> _Factor:
    def attempt(share: float) -> Operator | None:
        if share:
            diagonal.add_(diagonal.abs(), alpha=share)
        return factor(matrix)

    return attempt


def _nudged(factor: _Factor) -> Operator:
    for share in _NUDGES:
        if (solve := factor(share)) is not None:
            return solve
    raise IndefiniteError
