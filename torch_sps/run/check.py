"""The check of an ending: the residuals of the optimality conditions, as a backward error.

With B the gradient, negated for a player who maximizes, x is a solution and y its multipliers if

    B(x) + Gᵀy = 0   and   y ∈ ∂g(Gx + offset).

Each entry of these conditions is a sum of terms that cancel. Its residual over the size of its own
terms is the share by which the data must change for it to hold exactly (Oettli and Prager). So no
unit of a variable, a row or the loss matters, and no entry can hide another. The check only reads.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.linalg.vectors import dot, inverse, median
from torch_sps.objective.terms import Block, Terms

#: The units in the last place by which rounding may have changed a sum.
ULPS = 8
#: Terms that all vanish leave 0/0, so every entry of x counts as at least this share of its typical
#: size (Arioli, Demmel and Duff).
_FLOOR = 1e-4
#: Stands for no force at all. Its inverse square is still a number.
_NO_FORCE = 1e-100
#: Entries that an operator couples have the same units, and at least this share of their mean.
_COUPLED = 0.01
#: A gradient of so many times its curvature term holds a cost, which may be huge and is not shared.
_CONSTANT = 30
#: The shares of the largest entry below which a method's vector may hold only rounding errors.
_NEGLIGIBLE = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 1.0)
#: Rounding errors alone do not cancel to this share of themselves.
_CANCELLED = 1e-8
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


class Typical(NamedTuple):
    """The only thing that a method lends to the check. It serves for the floor alone."""

    #: The size of each entry of x, and `Candidate.curvature` at an x of those sizes.
    x: Tensor
    curvature: Tensor


def typical_sizes(x: Tensor, units: Tensor, least: float, counts: Tensor | bool = True) -> Tensor:
    """The median of x in units that make its entries alike.

    Most entries may vanish, so it is at least a share of the largest one that `counts`.
    """
    scaled = x.abs() * inverse(units)
    return units * (median(scaled) + _FLOOR * (scaled * counts).max() + least)


def without_small_entries(vector: Tensor, sizes: Tensor) -> Iterator[Tensor]:
    """A method's vector is never exactly zero where it should be. Give it, and ever less of it."""
    yield vector
    last = vector.count_nonzero()
    for share in _NEGLIGIBLE if last else ():
        kept = vector * (sizes > share * sizes.max())
        if (count := kept.count_nonzero()) < last:
            yield kept
        last = count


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
    terms: Terms, point: Candidate, typical: Typical, is_game: bool = False, trust: float = 1.0
) -> Error:
    """How far a candidate is from meeting the conditions. `trust` is what counts of `curvature`."""
    gradient, forces = point.gradient, _force_terms(terms, point, typical, trust)
    if not terms.blocks:
        return Error(*map(float, backward_error(gradient, *forces)))
    image, rows = terms.image(point.x), _row_terms(terms, point.x, typical.x, point.epsilon)
    # With any step, the prox gives a point and a multiplier that meet the second condition exactly.
    # This one weighs a row's size against the most that its multiplier could be.
    steps = terms.shared(rows.size * terms.matrix.row_squares(inverse(forces.size) ** 2).sqrt())
    curvature = (point.curvature + _FLOOR * typical.curvature) * (0.0 if is_game else trust)

    units, most = typical.x.maximum(point.x.abs()), _FLOOR / trust * forces.size

    def error(y: Tensor) -> Error:
        points, y = _on_the_graph(terms, point._replace(y=y), image, steps, forces.noise)
        residual, misses = gradient + terms.matrix.adjoint(y), image - points
        stationarity, feasibility = backward_error(residual, *forces), backward_error(misses, *rows)
        # A large multiplier makes a small miss costly, so that is held to the objective's terms.
        objective = _gain(point) + y.abs() @ (
            (points - terms.offset).abs() + SHIFTABLE**2 * rows.size
        )
        gap = backward_error((y.abs() @ misses.abs())[None], objective, y.abs() @ rows.noise)
        # A constant on all costs must not loosen the test. In a game it is in the curvature too.
        held = terms.each(_of_equations, points, y, steps)
        sizes = _without_constant(terms, y, held, curvature, forces, units, most)
        strict = backward_error(residual, sizes.where(gradient != 0, forces.size), forces.noise)[1]
        worst = stationarity.worse(feasibility).worse(gap).worse(Error(strict, strict))
        return Error(*map(float, worst))

    least = UNKNOWN
    for y in _with_exact_zeros(terms, point, typical.x):
        if (least := Error(*map(min, least, error(y)))).value <= _CANCELLED:
            break
    return least


def _with_exact_zeros(terms: Terms, point: Candidate, sizes: Tensor) -> Iterator[Tensor]:
    """The multipliers to try. Any that pass are a proof.

    An entry without a gradient may bear no force at all, and rounding errors do not cancel there.
    """
    suspects = point.y * (terms.matrix.row_squares((point.gradient == 0).double()) > 0)
    work = point.y.abs() * terms.matrix.row_squares(sizes.square()).sqrt()
    return (point.y - suspects + kept for kept in without_small_entries(suspects, work))


def infeasibility(terms: Terms, x: Tensor, typical: Tensor, epsilon: float) -> float:
    """The backward error of the constraints alone, beyond rounding."""
    image, rows = terms.image(x), _row_terms(terms, x, typical, epsilon)
    return float(backward_error(image - terms.project(image), *rows).beyond_rounding)


class _Sums(NamedTuple):
    """For each entry of a condition: the size of its terms, and their rounding."""

    size: Tensor
    noise: Tensor


def _force_terms(terms: Terms, point: Candidate, typical: Typical, trust: float) -> _Sums:
    """Those of B(x) + Gᵀy."""
    _, y, gradient, curvature, epsilon = point
    size = gradient.abs() + trust * curvature + _pull(terms, y)
    shared: Tensor | float = 0.0
    if terms.couples:  # an SVD or a sort spreads its rounding over the whole slice
        has_cost = terms.matrix.row_squares((gradient.abs() > _CONSTANT * curvature).double()) > 0
        shared = _pull(terms, terms.pooled(y.abs().masked_fill(has_cost, math.nan)).nan_to_num(0))
    noise = ULPS * epsilon * (size + curvature + typical.curvature + shared)
    return _Sums(size + _FLOOR * typical.curvature + _COUPLED * shared + _NO_FORCE, noise)


def _row_terms(terms: Terms, x: Tensor, typical: Tensor, epsilon: float) -> _Sums:
    """Those of Gx + offset."""
    size, usual = (terms.matrix.row_squares(v.square()).sqrt() for v in (x, typical))
    size += terms.offset.abs()
    shared = terms.pooled(size)
    noise = ULPS * epsilon * (size + shared + usual)
    return _Sums(size.maximum(_COUPLED * shared) + _FLOOR * usual, noise)


def _pull(terms: Terms, y: Tensor) -> Tensor:
    return terms.matrix.column_squares(y.square()).sqrt()


def _gain(point: Candidate) -> float:
    """What a step along the gradient would gain, were it not for the regularizers."""
    slopes = point.gradient.abs()
    return dot(slopes * point.x.abs(), (slopes / point.curvature).nan_to_num_(0.0).clamp_(max=1))


def _on_the_graph(
    terms: Terms, point: Candidate, image: Tensor, steps: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Points near the image, and multipliers near the candidate's that are subgradients there."""
    # First y is cleared of its own rounding: at the prox's point, where no miss can move it.
    y = terms.multiplier(terms.resolve(image + steps * point.y, steps) + steps * point.y, steps)
    points = terms.resolve(image + steps * y, steps)
    # The operators without a map are offered what is left of the forces. Their proxes decide.
    y, residual = y.clone(), point.gradient + terms.matrix.adjoint(y)
    residual -= residual.clamp(-noise, noise)
    for block, own in zip(terms.blocks, terms.split(y), strict=True):
        if (index := block.index) is not None:
            own -= residual[index]
            residual[index] = 0
    return terms.pair(points + steps * y, steps)


def _without_constant(
    terms: Terms,
    y: Tensor,
    held: Tensor,
    curvature: Tensor,
    forces: _Sums,
    units: Tensor,
    most: Tensor,
) -> Tensor:
    """The forces' sizes, leaving out what only the equations' multipliers `held` cancel.

    An entry may then have no force left, so it borrows the first decile of the others'. Where the
    multipliers are not unique those hold the constant too, so it borrows at `most` so much.
    """
    own = _pull(terms, y - held) + curvature
    is_inflated = _pull(terms, held) > own
    others = (own * units)[is_inflated & (own > forces.noise / SHIFTABLE)]
    if len(others):
        borrowed = others.kthvalue(1 + len(others) // 10).values * inverse(units)
        own += borrowed.minimum(most)
    return forces.size.minimum(own / _SURVIVING).where(is_inflated, forces.size)


def _of_equations(block: Block, points: Tensor, y: Tensor, steps: Tensor) -> Tensor:
    """The part of a block's multiplier that belongs to equations, which also hold against −y."""
    if isinstance(block.op, prox.Simplex):  # its zeros would give way, and shift all the rest
        return block.pooled(y.where(points > 0, math.nan))
    short = SHIFTABLE * steps
    pushed = torch.addcmul(points, short, y, value=-1)
    return (block.project(pushed) - pushed) / short
