"""The check of an ending: the residuals of the optimality conditions, as a backward error.

With B the gradient, negated for a player who maximizes, x is a solution and y its multipliers if

    B(x) + Gᵀy = 0   and   y ∈ ∂g(Gx + offset).

Each entry of these conditions is a sum of terms that cancel. Its residual over the size of its own
terms is the share by which the data must change for it to hold exactly (Oettli and Prager). So no
unit of a variable, a row or the loss matters, and no entry can hide another. This module only reads.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sps.linalg.vectors import dot, inverse, median
from torch_sps.objective.terms import Terms

#: The units in the last place by which rounding may have changed a sum.
ULPS = 8
#: Terms that all vanish leave 0/0, so every entry has at least this share of the typical terms
#: (Arioli, Demmel and Duff). The typical ones are at least this share of the largest.
_FLOOR = 1e-4
#: Entries that an operator couples have the same units, and at least this share of their mean.
_COUPLED = 0.01
#: A gradient of so many times its curvature term has a constant in it, and so cannot vanish.
_CONSTANT = 30
#: What counts of terms that a mere shift of x would inflate.
SHIFTABLE = 1e-3
#: Equations may cancel all but this share of the forces before the test tightens.
_SURVIVING = 0.01
#: An effect of so many times both the typical one and the first residual comes from an offset.
_OUTSIZED = 100


class Error(NamedTuple):
    """Numbers without units, for one problem or for each of many."""

    value: Any
    #: The same for the part of the residuals that rounding cannot explain.
    beyond_rounding: Any

    def worse(self, other: "Error") -> "Error":
        return Error(*map(torch.maximum if isinstance(self.value, Tensor) else max, self, other))


UNKNOWN = Error(math.inf, math.inf)


class Candidate(NamedTuple):
    """A point and its multipliers, in float64."""

    x: Tensor
    y: Tensor
    gradient: Tensor
    #: √Σ_k (∂B_j/∂x_k · x_k)²: the terms within the gradient.
    curvature: Tensor
    #: The relative rounding error of x and the gradient.
    epsilon: float


class Units(NamedTuple):
    """The only thing that a method lends to the check. It serves for the floor alone."""

    #: In these units, all entries of x are expected to be alike.
    sizes: Tensor
    #: In those units: an x and a gradient that are as good as zero.
    least_x: float
    least_force: float


def backward_error(residual: Tensor, terms: Tensor, noise: Tensor) -> Error:
    """The largest ratio along the last dim. Zero over zero is zero."""
    parts = torch.stack([residual.abs(), (residual.abs() - noise).clamp_(min=0)])
    ratios = (parts / terms).masked_fill_(parts == 0, 0).nan_to_num_(math.inf, math.inf)
    return Error(*torch.nn.functional.pad(ratios, (0, 1)).amax(-1))


def rounding_effect(effects: Tensor, first_residual: Tensor | float) -> Tensor:
    """The norm of what each entry of x does to some residuals, along the last dim.

    Rounding x moves them by ε times that. An entry with a huge offset, such as a frequency or a
    date, does not count in full: that it cannot be set more finely is no excuse for the others.
    """
    most = _OUTSIZED * median(effects.abs()).maximum(effects.new_zeros(()) + first_residual)
    return torch.linalg.vector_norm(effects.abs().minimum(most), dim=-1)


def first_order(
    terms: Terms, point: Candidate, units: Units, is_game: bool = False, trust: float = 1.0
) -> Error:
    """How far a candidate is from meeting the conditions. `trust` is what counts of `curvature`."""
    x, y, gradient, curvature, epsilon = point
    matrix, rounding, slopes = terms.matrix, ULPS * epsilon, gradient.abs()
    pulls = matrix.column_squares(y.square()).sqrt()
    forces, may_vanish = slopes + trust * curvature + pulls, slopes <= _CONSTANT * curvature
    per_size = inverse(units.sizes)
    typical = may_vanish * _typical(forces, may_vanish, per_size, units.least_force)
    force_noise = rounding * (forces + curvature + typical)
    forces += _FLOOR * typical
    if not terms.blocks:
        return Error(*map(float, backward_error(gradient, forces, force_noise)))
    if terms.couples:  # an SVD or a sort spreads its rounding over the whole slice
        force_noise += rounding * matrix.column_squares(terms.pooled(y.abs()).square()).sqrt()
        slices = terms.pooled(
            y.abs().where(matrix.row_squares((~may_vanish).double()) == 0, math.nan)
        )
        forces += _COUPLED * matrix.column_squares(slices.nan_to_num(0.0).square()).sqrt()
    image, (values, row_noise) = terms.image(x), _row_terms(terms, x, units, rounding)
    # What a step along the gradient would gain, were it not for the regularizers.
    gain = dot(slopes * x.abs(), (slopes / curvature).nan_to_num_(0.0).clamp_(max=1))
    # With any step, the prox gives a point and a multiplier that meet the second condition exactly.
    # This one weighs a row's size against the most that its multiplier could be.
    steps = terms.shared(values * matrix.row_squares(inverse(forces).square()).sqrt())

    def error_with(y: Tensor) -> Error:
        points, y = terms.pair(image + steps * y, steps)
        residual = gradient + matrix.adjoint(y)
        offered = _taking_up(terms, y, residual - residual.clamp(-force_noise, force_noise))
        points, y = terms.pair(points + steps * offered, steps)
        # A constant on all costs or payoffs inflates the gradient and an equation's multiplier
        # alike. The other forces set the scale then. In a game it inflates the curvature too.
        equations, own = _by_kind(terms, points, y, steps)
        own += curvature * (not is_game)
        is_inflated = equations > own
        own += _low((own * units.sizes)[is_inflated & (own > force_noise / SHIFTABLE)]) * per_size
        least = _FLOOR * typical.where(slopes == 0, units.least_force * per_size)
        sizes = forces.minimum(own / _SURVIVING + least).where(is_inflated, forces)
        residual = gradient + matrix.adjoint(y)
        strict = backward_error(residual, sizes, force_noise).beyond_rounding
        stationarity = backward_error(residual, forces, force_noise).worse(Error(strict, strict))
        feasibility = backward_error(image - points, values, row_noise)
        # A large multiplier makes a small miss costly, so the misses' worth is held to the
        # objective's terms.
        objective = gain + y.abs() @ ((points - terms.offset).abs() + SHIFTABLE * values)
        gap = backward_error(
            (y.abs() @ (image - points).abs())[None], objective, y.abs() @ row_noise
        )
        return Error(*map(float, stationarity.worse(feasibility).worse(gap)))

    if gradient.any():
        return error_with(y)
    # With no loss the multipliers may vanish too, but never quite.
    is_inside = torch.equal(terms.resolve(image, steps), terms.project(image))
    return min(
        error_with(y), _feasibility(terms, image, values, row_noise) if is_inside else UNKNOWN
    )


def infeasibility(terms: Terms, x: Tensor, units: Units, epsilon: float) -> float:
    """The backward error of the constraints alone, beyond rounding."""
    sizes = _row_terms(terms, x, units, ULPS * epsilon)
    return _feasibility(terms, terms.image(x), *sizes).beyond_rounding


def _feasibility(terms: Terms, image: Tensor, values: Tensor, noise: Tensor) -> Error:
    return Error(*map(float, backward_error(image - terms.project(image), values, noise)))


def _row_terms(terms: Terms, x: Tensor, units: Units, rounding: float) -> tuple[Tensor, Tensor]:
    """For each row of Gx + offset, the size of its terms and its rounding error."""
    values, rows = (terms.matrix.row_squares(v.square()).sqrt() for v in (x, units.sizes))
    typical = _typical(values, True, rows, units.least_x)
    values += terms.offset.abs()
    pooled = terms.pooled(values)
    return values.maximum(_COUPLED * pooled) + _FLOOR * typical, rounding * (
        values + pooled + typical
    )


def _typical(terms: Tensor, may_vanish: Tensor | bool, units: Tensor, least: float) -> Tensor:
    """The median. In case most entries vanish, it is at least a share of the largest that might."""
    scaled = terms * inverse(units)
    return units * (median(scaled) + _FLOOR * (scaled * may_vanish).max() + least)


def _low(values: Tensor) -> Tensor | float:
    """The first decile, so that the test errs on the strict side."""
    return values.kthvalue(1 + len(values) // 10).values if len(values) else 0.0


def _taking_up(terms: Terms, y: Tensor, residual: Tensor) -> Tensor:
    """Multipliers that offer the residual to the operators without a map. Their proxes decide."""
    y, residual = y.clone(), residual.clone()
    for block, own in zip(terms.blocks, terms.split(y), strict=True):
        if (index := block.index) is not None:
            own -= residual[index]
            residual[index] = 0
    return y


def _by_kind(terms: Terms, points: Tensor, y: Tensor, steps: Tensor) -> list[Tensor]:
    """The sizes of the equations' forces on each entry, and of the other regularizers'.

    An equation is what also holds against −y, so its multiplier is the normal that −y meets.
    """
    short = SHIFTABLE * steps
    pushed = torch.addcmul(points, short, y, value=-1)
    held = (terms.project(pushed) - pushed) / short
    return [terms.matrix.column_squares(part.square()).sqrt() for part in (held, y - held)]
