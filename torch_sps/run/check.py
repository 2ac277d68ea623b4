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
    matrix, rounding = terms.matrix, ULPS * epsilon
    pulls = matrix.column_squares(y.square()).sqrt()
    forces = gradient.abs() + trust * curvature + pulls
    # A constant cost cannot vanish, and needs no floor.
    typical = _typical(forces, inverse(units.sizes), units.least_force)
    typical *= (gradient == 0) | (curvature > 0)
    force_noise = rounding * (forces + curvature + typical)
    forces += _FLOOR * typical
    if not terms.blocks:
        return Error(*map(float, backward_error(gradient, forces, force_noise)))
    values, row_noise = _row_terms(terms, x, units, rounding)

    # With any step, the prox gives a point and a multiplier that meet the second condition exactly.
    # This one weighs a row's size against the most that its multiplier could be.
    steps = terms.shared(values * matrix.row_squares(inverse(forces).square()).sqrt())
    image = terms.image(x)
    shifted = torch.addcmul(image, steps, y)
    points, y = terms.resolve(shifted, steps), terms.multiplier(shifted, steps)
    if terms.couples:  # an SVD or a sort spreads its rounding over the whole slice
        force_noise += rounding * matrix.column_squares(terms.pooled(y.abs()).square()).sqrt()
    surviving = _surviving(terms, points, y, steps, pulls, 0 * curvature if is_game else curvature)
    stationarity = backward_error(gradient + matrix.adjoint(y), surviving * forces, force_noise)
    feasibility = backward_error(image - points, values, row_noise)

    # A large multiplier makes a small miss costly, so the misses' worth is held to the objective's.
    gain = gradient.abs() * x.abs() * (gradient.abs() / curvature).nan_to_num_(0.0).clamp_(max=1)
    objective = gain.sum() + dot(y.abs(), (points - terms.offset).abs() + SHIFTABLE * values)
    worth, blur = (y.abs() @ rows for rows in ((image - points).abs(), row_noise))
    error = stationarity.worse(feasibility).worse(backward_error(worth[None], objective, blur))
    if not gradient.any() and point.y.any():  # the multipliers vanish too, but never quite
        without = first_order(terms, point._replace(y=0 * y), units, is_game, trust)
        return Error(*map(min, map(float, error), without))
    return Error(*map(float, error))


def infeasibility(terms: Terms, x: Tensor, units: Units, epsilon: float) -> float:
    """The backward error of the constraints alone, beyond rounding."""
    image = terms.image(x)
    sizes = _row_terms(terms, x, units, ULPS * epsilon)
    return float(backward_error(image - terms.project(image), *sizes).beyond_rounding)


def _row_terms(terms: Terms, x: Tensor, units: Units, rounding: float) -> tuple[Tensor, Tensor]:
    """For each row of Gx + offset, the size of its terms and its rounding error."""
    values = terms.matrix.row_squares(x.square()).sqrt() + terms.offset.abs()
    typical = _typical(values, terms.matrix.row_squares(units.sizes.square()).sqrt(), units.least_x)
    return values + _FLOOR * typical, rounding * (values + terms.pooled(values) + typical)


def _typical(terms: Tensor, units: Tensor, least: float) -> Tensor:
    scaled = terms * inverse(units)
    return units * (median(scaled) + _FLOOR * scaled.max() + least)


def _surviving(
    terms: Terms, points: Tensor, y: Tensor, steps: Tensor, pulls: Tensor, curvature: Tensor
) -> float:
    """The factor that keeps a constant on all costs or payoffs from loosening the test.

    Such a constant inflates the gradient and an equation's multiplier alike. An equation is what
    also holds against −y, so the rest of y is y plus the normal that a push along −y meets.
    """
    short = SHIFTABLE * steps
    pushed = torch.addcmul(points, short, y, value=-1)
    one_sided = y + (pushed - terms.project(pushed)) / short
    own = terms.matrix.column_squares(one_sided.square()).sqrt() + curvature
    return min(float((own / (own + pulls)).nan_to_num_(1.0).mean()) / _SURVIVING, 1.0)
