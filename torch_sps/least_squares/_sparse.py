"""The Jacobian as its non-zeros, with a sparse factor of JᵀJ."""

import math

import torch
from torch import Tensor

from torch_sps.linalg import matrices
from torch_sps.linalg.bordered import MOST_PROBES, SPARSE_SIZE, Patterns
from torch_sps.linalg.krylov import conjugate_gradients
from torch_sps.linalg.vectors import Operator
from torch_sps.objective.residuals import Residuals

from ._jacobians import Products, Solver, Undamped, unit_weights

#: A row with more entries than this, and than √n, would fill JᵀJ. It borders that instead.
_LONG_ROW = 32
#: The shares of JᵀJ's diagonal that are added in turn, until rounding leaves it definite.
_RIDGES = (1e-15, 1e-13, 1e-10, 1e-6)
#: With the factor to help them, conjugate gradients leave this share within so many iterations.
_INEXACT, _MOST_ITERATIONS = 1e-4, 30
#: Smaller singular values, in ulps of J and at least, are damped: a free frame leaves such.
_ULPS, _LEAST_SINGULAR = 100, 1e-9
#: This many times its diagonal holds an entry still, and keeps the pattern as it is.
_HELD = 1e30


def sparse_entries(
    residuals: Residuals, x: Tensor, values: Tensor, patterns: Patterns
) -> matrices.Sparse | None:
    """J of a single fit on the CPU, if it has few non-zeros and no quicker way to the whole."""
    if len(x) > 1 or not x.is_cpu or (cost := residuals.cost()) < SPARSE_SIZE:
        return None
    products = matrices.Products(
        lambda vector: residuals.jvp(vector[None])[0],
        lambda weights: residuals.vjp(weights[None])[0],
        (values.shape[1], x.shape[1]),
    )
    return patterns.entries.read(products, x[0], residuals.epsilon(), min(cost, MOST_PROBES))


class Sparse(Products):
    """Where the factor would be too large, conjugate gradients work on the non-zeros alone."""

    def __init__(self, entries: matrices.Sparse, epsilon: float, patterns: Patterns) -> None:
        (m, n), self._entries, self.passes = entries.shape, entries, 0
        self._squares = entries.column_squares(entries.values.new_ones(m))
        self.norms, self._least = self._squares.sqrt()[None], max(_ULPS * epsilon, _LEAST_SINGULAR)
        is_long = entries.rows.bincount(minlength=m) > max(n**0.5, _LONG_ROW)
        borders = [entries.chosen(is_long)] if is_long.any() else []
        self._ones = [entries.values.new_ones(border.shape[0]) for border in borders]
        self._system = patterns.system(entries.chosen(~is_long).gram(), borders)
        self._last: tuple[Tensor, Operator | None] | None = None
        self.is_factored = self._system.elimination.is_affordable

    def jvp(self, vector: Tensor) -> Tensor:
        return self._entries.times(vector.flatten())[None]

    def vjp(self, weights: Tensor) -> Tensor:
        return self._entries.adjoint(weights[0])[None]

    def terms(self, r: Tensor) -> Tensor:
        products = (self._entries.values * r[0, self._entries.rows]).abs_()
        return torch.zeros_like(self.norms).index_add_(1, self._entries.columns, products[None])

    def solver(self, weights: Tensor, damping: Tensor) -> Solver:
        if not self.is_factored:
            return super().solver(weights, damping)
        is_free, squares = weights[0] != 0, self._squares.where(self._squares > 0, 1.0)
        shift = (damping / weights[0].square()).maximum(self._least**2 * squares)
        shift = shift.where(is_free, _HELD * squares)
        if self._last is None or not torch.equal(self._last[0], shift):
            factors = (self._system.factor(shift.maximum(r * squares), self._ones) for r in _RIDGES)
            self._last = shift, next(filter(None, factors), None)
        if (factor := self._last[1]) is None:
            return lambda r: torch.full_like(weights, math.nan)  # the search then damps more

        def multiply(vector: Tensor) -> Tensor:
            return self.vjp(self.jvp(vector))[0] + shift * vector

        def solve(r: Tensor) -> Tensor:
            # JᵀJ has lost half of the digits, which products with J itself win back.
            rhs = -self.vjp(r)[0] * is_free
            found = conjugate_gradients(multiply, rhs, factor, _INEXACT, _MOST_ITERATIONS)
            return (found.x * is_free)[None]

        return solve

    def undamped(self, r: Tensor, free: Tensor, epsilon: float) -> Undamped:
        if not self.is_factored:
            return super().undamped(r, free, epsilon)
        step = self.solver(unit_weights(self.norms, free), r.new_zeros(1))(r)
        return Undamped.of(-(step * self.vjp(r)).sum(1))
