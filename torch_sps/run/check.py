"""The check of an ending: the residuals of the optimality conditions, as a backward error.

With B the gradient, negated for a player who maximizes, x is a solution and y its multipliers if

    B(x) + Gᵀy = 0   and   y ∈ ∂g(Gx + offset).

Each entry of these conditions is a sum of terms that cancel. Its residual over the size of its own
terms is the share by which the data must change for it to hold exactly (Oettli and Prager). So no
unit of a variable, a row or the loss matters, and no entry can hide another. The check only reads.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.linalg.vectors import dot, inverse, median
from torch_sps.objective.terms import Block, Terms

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
_SURVIVING = 0.03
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
    gradient, forces = point.gradient, _force_terms(terms, point, units, trust)
    if not terms.blocks:
        return Error(*map(float, backward_error(gradient, *forces[:2])))
    image, rows = terms.image(point.x), _row_terms(terms, point.x, units, point.epsilon)
    # With any step, the prox gives a point and a multiplier that meet the second condition exactly.
    # This one weighs a row's size against the most that its multiplier could be.
    steps = terms.shared(rows.size * terms.matrix.row_squares(inverse(forces.size) ** 2).sqrt())
    points, y = _on_the_graph(terms, point, image, steps, forces.noise)
    residual, misses = gradient + terms.matrix.adjoint(y), image - points

    stationarity = backward_error(residual, forces.size, forces.noise)
    feasibility = backward_error(misses, rows.size, rows.noise)
    # A large multiplier makes a small miss costly, so that cost is held to the objective's terms.
    objective = _gain(point) + y.abs() @ ((points - terms.offset).abs() + SHIFTABLE * rows.size)
    gap = backward_error((y.abs() @ misses.abs())[None], objective, y.abs() @ rows.noise)
    # A constant on all costs or payoffs must not loosen the test. In a game it is in the curvature.
    held = terms.each(_of_equations, points, y, steps)
    curvature = point.curvature * (0.0 if is_game else trust)
    sizes = _without_constant(terms, y, held, curvature, forces, units)
    strict = backward_error(residual, sizes, forces.noise).beyond_rounding

    worst = stationarity.worse(feasibility).worse(gap).worse(Error(strict, strict))
    error = Error(*map(float, worst))
    if gradient.any() or not torch.equal(
        terms.resolve(image, steps), nearest := terms.project(image)
    ):
        return error
    # With no loss and no penalty at work, y = 0 will do. A method's y is never quite that.
    return min(error, Error(*map(float, backward_error(image - nearest, *rows[:2]))))


def infeasibility(terms: Terms, x: Tensor, units: Units, epsilon: float) -> float:
    """The backward error of the constraints alone, beyond rounding."""
    image, rows = terms.image(x), _row_terms(terms, x, units, epsilon)
    return float(backward_error(image - terms.project(image), *rows[:2]).beyond_rounding)


class _Sums(NamedTuple):
    """For each entry of a condition: the size of its terms, its rounding, and its least size."""

    size: Tensor
    noise: Tensor
    floor: Tensor


def _force_terms(terms: Terms, point: Candidate, units: Units, trust: float) -> _Sums:
    """Those of B(x) + Gᵀy."""
    _, y, gradient, curvature, epsilon = point
    size = gradient.abs() + trust * curvature + _pull(terms, y)
    may_vanish, per_size = gradient.abs() <= _CONSTANT * curvature, inverse(units.sizes)
    typical = may_vanish * _typical(size, may_vanish, per_size, units.least_force)
    shared: Tensor | float = 0.0
    if terms.couples:  # an SVD or a sort spreads its rounding over the whole slice
        has_constant = terms.matrix.row_squares((~may_vanish).double()) > 0
        shared = _pull(
            terms, terms.pooled(y.abs().masked_fill(has_constant, math.nan)).nan_to_num(0)
        )
    noise = ULPS * epsilon * (size + curvature + typical + shared)
    floor = _FLOOR * typical.where(gradient == 0, units.least_force * per_size)
    return _Sums(size + _FLOOR * typical + _COUPLED * shared, noise, floor)


def _row_terms(terms: Terms, x: Tensor, units: Units, epsilon: float) -> _Sums:
    """Those of Gx + offset."""
    size, row_units = (terms.matrix.row_squares(v.square()).sqrt() for v in (x, units.sizes))
    typical = _typical(size, True, row_units, units.least_x * terms.each(_may_vanish))
    size += terms.offset.abs()
    shared, floor = terms.pooled(size), _FLOOR * typical
    noise = ULPS * epsilon * (size + shared + typical)
    return _Sums(size.maximum(_COUPLED * shared) + floor, noise, floor)


def _may_vanish(block: Block) -> Tensor:
    """One for each row that might hold at x = 0 with nothing to spare. The rest have a constant."""
    if block.kinks is None:
        return torch.ones_like(block.offset)
    return ((block.kinks.left == block.offset) | (block.kinks.right == block.offset)).double()


def _pull(terms: Terms, y: Tensor) -> Tensor:
    return terms.matrix.column_squares(y.square()).sqrt()


def _typical(
    terms: Tensor, may_vanish: Tensor | bool, units: Tensor, least: Tensor | float
) -> Tensor:
    """The median. In case most entries vanish, it is at least a share of the largest that might."""
    scaled = terms * inverse(units)
    return units * (median(scaled) + _FLOOR * (scaled * may_vanish).max() + least)


def _gain(point: Candidate) -> float:
    """What a step along the gradient would gain, were it not for the regularizers."""
    slopes = point.gradient.abs()
    return dot(slopes * point.x.abs(), (slopes / point.curvature).nan_to_num_(0.0).clamp_(max=1))


def _on_the_graph(
    terms: Terms, point: Candidate, image: Tensor, steps: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Points near the image, and multipliers near the candidate's that are subgradients there."""
    y = point.y
    for _ in range(2):  # the first round only clears y of its own rounding
        points, y = terms.pair(image + steps * y, steps)
    # The operators without a map are offered what is left of the forces. Their proxes decide.
    y, residual = y.clone(), point.gradient + terms.matrix.adjoint(y)
    residual -= residual.clamp(-noise, noise)
    for block, own in zip(terms.blocks, terms.split(y), strict=True):
        if (index := block.index) is not None:
            own -= residual[index]
            residual[index] = 0
    return terms.pair(points + steps * y, steps)


def _without_constant(
    terms: Terms, y: Tensor, held: Tensor, curvature: Tensor, forces: _Sums, units: Units
) -> Tensor:
    """The forces' sizes, leaving out what only the equations' multipliers `held` cancel.

    An entry may then have no force left, so it borrows the first decile of the others'.
    """
    own = _pull(terms, y - held) + curvature
    is_inflated = _pull(terms, held) > own
    others = (own * units.sizes)[is_inflated & (own > forces.noise / SHIFTABLE)]
    if len(others):
        own += others.kthvalue(1 + len(others) // 10).values * inverse(units.sizes)
    return forces.size.minimum(own / _SURVIVING + forces.floor).where(is_inflated, forces.size)


def _of_equations(block: Block, points: Tensor, y: Tensor, steps: Tensor) -> Tensor:
    """The part of a block's multiplier that belongs to equations, which also hold against −y."""
    if isinstance(block.op, prox.Simplex):  # its zeros would give way, and shift all the rest
        return block.pooled(y.where(points > 0, math.nan))
    short = SHIFTABLE * steps
    pushed = torch.addcmul(points, short, y, value=-1)
    return (block.project(pushed) - pushed) / short
