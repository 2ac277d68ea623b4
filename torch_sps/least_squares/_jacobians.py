"""The Jacobian in three forms, and the damped linear least-squares problem in each.

`solver(weights, damping)` takes r to the p that minimizes ‖r + Jp‖² + λ‖p / weights‖². An entry of
weight zero stays where it is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.precision import svd
from torch_sps.linalg.direct import MATRIX_BYTES, cholesky, substitute
from torch_sps.linalg.krylov import conjugate_gradients, identity
from torch_sps.linalg.vectors import inverse, norm, random_signs
from torch_sps.objective.residuals import Residuals

Solver = Callable[[Tensor], Tensor]

#: No matrix is built with more entries than this (256 MiB), unless it is as thin as its data.
MOST_ENTRIES = MATRIX_BYTES // torch.float64.itemsize
_THIN = 32
#: Conjugate gradients leave this share of a step's residual, within so many iterations. The end
#: test may take more.
_INEXACT, _MOST_ITERATIONS, _MOST_AT_THE_END = 0.01, 200, 2000
#: The random products that estimate the columns' norms.
_PROBES = 8
#: A pivot of so many ulps still has three digits.
_LEAST_PIVOT = 1000
#: A column is all but a combination of the others if its pivot has lost half of its digits.
_INDEPENDENT = 1e-8
#: From this size on, AAᵀ is built from halves, which spares the work of the upper triangle.
_HALVES = 256


class Undamped(NamedTuple):
    """What an undamped step would do, for each fit."""

    #: The decrease of the loss in the linear model.
    gain: Tensor
    #: How many combinations of the parameters J is known to leave undetermined.
    nullity: Tensor
    #: Whether its singular values fade into those with no gap. Redundant parameters leave one.
    fading: Tensor

    @classmethod
    def of(cls, gain: Tensor) -> "Undamped":
        return cls(gain, torch.zeros_like(gain), torch.zeros_like(gain, dtype=torch.bool))


class Products:
    """J through its products alone, for a single fit. Solves by conjugate gradients."""

    def __init__(self, residuals: Residuals, values: Tensor) -> None:
        self._residuals, self._values = residuals, values
        #: How many passes through the graph the solves have taken.
        self.passes = 0
        #: The norm of each column.
        self.norms = self._column_norms()

    def __getitem__(self, fits: Tensor) -> "Products":
        return self

    def jvp(self, vector: Tensor) -> Tensor:
        return self._residuals.jvp(vector)

    def vjp(self, weights: Tensor) -> Tensor:
        return self._residuals.vjp(weights)

    def is_redundant(self) -> Tensor:
        """Whether some columns are all but combinations of the others, or that is not known."""
        return torch.ones_like(self.norms[:, 0], dtype=torch.bool)

    def terms(self, r: Tensor) -> Tensor:
        """|J|ᵀ|r|, or here its bound by Cauchy and Schwarz."""
        return self.norms * torch.linalg.vector_norm(r)

    def solver(self, weights: Tensor, damping: Tensor) -> Solver:
        return lambda r: self._iterate(r, weights, float(damping), _INEXACT, _MOST_ITERATIONS)[0]

    def undamped(self, r: Tensor, free: Tensor, epsilon: float) -> Undamped:
        weights, limit = unit_weights(self.norms, free), min(10 * free.numel(), _MOST_AT_THE_END)
        step, solved = self._iterate(r, weights, epsilon**1.5, epsilon ** (1 / 3), limit)
        gain = -(step * self.vjp(r)).sum(1) if solved else r.square().sum(1)
        return Undamped.of(gain)

    def _column_norms(self) -> Tensor:
        """Hutchinson's estimate, which is good enough for a scale."""
        probes = [self.vjp(random_signs(self._values, seed)) for seed in range(_PROBES)]
        return torch.stack(probes).square().mean(0).sqrt()

    def _iterate(
        self, r: Tensor, weights: Tensor, damping: float, accuracy: float, limit: int
    ) -> tuple[Tensor, bool]:
        def multiply(vector: Tensor) -> Tensor:
            self.passes += 2
            return (weights * self.vjp(self.jvp(weights * vector)))[0] + damping * vector

        # At unit length, so that the products stay in range whatever the parameters' precision.
        rhs = -(weights * self.vjp(r))[0]
        length = norm(rhs) or 1.0
        found = conjugate_gradients(multiply, rhs / length, identity, accuracy, limit)
        return weights * found.x * length, found.residual <= accuracy


class Gram(Products):
    """JᵀJ of a single fit whose J is too tall to keep."""

    def __init__(self, residuals: Residuals, values: Tensor) -> None:
        self.gram = residuals.gram()
        super().__init__(residuals, values)

    def solver(self, weights: Tensor, damping: Tensor) -> Solver:
        factor, sound = _cholesky(weighted(self.gram, weights), damping)
        factor[~sound] = math.nan  # which the search answers with more damping
        return lambda r: -weights * substitute(factor, weights * self.vjp(r))

    def undamped(self, r: Tensor, free: Tensor, epsilon: float) -> Undamped:
        weights = unit_weights(self.norms, free)
        values, vectors = torch.linalg.eigh(weighted(self.gram, weights).nan_to_num_(0, 0, 0))
        along = ((weights * self.vjp(r))[:, None] @ vectors)[:, 0]
        gain = (along.square() / values.clamp(min=epsilon**1.5)).sum(1)
        return Undamped.of(gain)

    def _column_norms(self) -> Tensor:
        return self.gram.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()


class Matrix:
    """J itself, for any number of fits. Solves with JᵀJ or JJᵀ, whichever is smaller."""

    passes = 0

    def __init__(self, columns: Tensor, gram: Tensor | None = None) -> None:
        self.columns = columns
        self._tall = columns.shape[1] <= columns.shape[2]
        self._gram = _outer(columns) if gram is None and self._tall else gram
        self._small_gram: tuple[Tensor, Tensor] | None = None
        if self._gram is None:
            self.norms = torch.linalg.vector_norm(columns, dim=2)
        else:
            self.norms = self._gram.diagonal(dim1=1, dim2=2).sqrt()

    def __getitem__(self, fits: Tensor) -> "Matrix":
        return Matrix(self.columns[fits], None if self._gram is None else self._gram[fits])

    def jvp(self, vector: Tensor) -> Tensor:
        return (vector[:, None] @ self.columns)[:, 0]

    def vjp(self, weights: Tensor) -> Tensor:
        return (weights[:, None] @ self.columns.mT)[:, 0]

    def is_redundant(self) -> Tensor:
        if self._gram is None:
            return torch.ones_like(self.norms[:, 0], dtype=torch.bool)
        weights = inverse(self.norms)
        return ~_cholesky(
            weighted(self._gram, weights) + torch.diag_embed(weights == 0),
            0 * weights[:, 0],
            _INDEPENDENT,
        )[1]

    def terms(self, r: Tensor) -> Tensor:
        return (r.abs()[:, None] @ self.columns.abs().mT)[:, 0]

    def solver(self, weights: Tensor, damping: Tensor) -> Solver:
        factor, sound = _cholesky(self._smaller_gram(weights), damping)
        if not sound.all():
            # The product has lost the digits that matter. QR gets the same factor without it.
            scaled = self.columns[~sound] * weights[~sound, :, None]
            eye = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
            ridge = damping[~sound, None, None].sqrt() * eye
            stacked = torch.cat([scaled.mT if self._tall else scaled, ridge], 1)
            factor[~sound] = torch.linalg.qr(stacked, mode="r").R.mT
        if self._tall:
            return lambda r: -weights * substitute(factor, weights * self.vjp(r))
        return lambda r: -weights * (weights * self.vjp(substitute(factor, r)))

    def undamped(self, r: Tensor, free: Tensor, epsilon: float) -> Undamped:
        weights = unit_weights(self.norms, free)
        gain, nullity, fading = Undamped.of(torch.zeros_like(r[:, 0]))
        plain = fading.clone()
        if self._gram is not None:
            gram = weighted(self._gram, weights) + torch.diag_embed((weights == 0).to(r))
            factor, plain = _cholesky(gram, torch.zeros_like(gain), least=epsilon**0.5)
            gradient = weights * self.vjp(r)
            gain = (gradient * substitute(factor, gradient)).sum(1)
        if not plain.all():
            scaled = (self.columns[~plain] * weights[~plain, :, None]).nan_to_num_(0, 0, 0)
            _, values, directions = svd(scaled)
            kept = significant(values, epsilon)
            gain[~plain] = ((directions @ r[~plain, :, None])[..., 0].square() * kept).sum(1)
            nullity[~plain] = ((weights[~plain] != 0).sum(1) - kept.sum(1)).to(gain)
            fading[~plain] = (kept & (values < epsilon**0.5 * values[:, :1])).any(1)
        return Undamped(gain, nullity, fading & (nullity > 0))

    def _smaller_gram(self, weights: Tensor) -> Tensor:
        if self._gram is not None:
            return weighted(self._gram, weights)
        if self._small_gram is None or not torch.equal(self._small_gram[0], weights):
            self._small_gram = weights, _outer(self.columns.mT * weights[:, None])
        return self._small_gram[1].clone()


Jacobian = Matrix | Products


def fits_in_memory(n: int, m: int) -> bool:
    return min(m, n) <= _THIN or m * n <= MOST_ENTRIES


def unit_weights(norms: Tensor, free: Tensor) -> Tensor:
    """The weights that give each free column that is not zero the norm one."""
    return torch.where(free & (norms > 0), 1 / norms, 0.0)


def significant(singular_values: Tensor, epsilon: float) -> Tensor:
    """Which singular values of a Jacobian with unit columns are more than its rounding."""
    return singular_values > 4 * epsilon * singular_values[:, :1]


def weighted(gram: Tensor, weights: Tensor) -> Tensor:
    return (gram * weights[:, None]).mul_(weights[..., None])


def _outer(rows: Tensor) -> Tensor:
    if rows.shape[1] < _HALVES:
        return rows @ rows.mT
    upper, lower = rows.tensor_split(2, 1)
    corner = lower @ upper.mT
    top, bottom = torch.cat([_outer(upper), corner.mT], 2), torch.cat([corner, _outer(lower)], 2)
    return torch.cat([top, bottom], 1)


def _cholesky(gram: Tensor, damping: Tensor, least: float | None = None) -> tuple[Tensor, Tensor]:
    """The factor of gram + λI, which overwrites gram, and whether every pivot kept some digits."""
    gram.diagonal(dim1=1, dim2=2).add_(damping[:, None])
    return cholesky(gram, least or _LEAST_PIVOT * torch.finfo(gram.dtype).eps)
