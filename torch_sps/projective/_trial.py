"""One trial from the iterate (z, w): a point (x, y) and its residual, which make a hyperplane.

With y_i ∈ A_i(x_i) from the prox, the residual has the primal part B(x) + Σ Gᵀ y_i and the dual
parts x_i − G x. It is zero only at a solution, and whatever the steps were, every solution p has
⟨p − (x, y), residual⟩ ≤ 0. Nothing here changes any state.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.endings import NotFiniteError
from torch_sps.projective._field import Field
from torch_sps.projective._space import Space
from torch_sps.projective._steps import AutomaticSteps, Steps
from torch_sps.projective._vectors import Array

#: A trial passes if ⟨z − x, y − w⟩ ≥ MARGIN·‖z − x‖²/ρ, which any ρ ≤ (1 − MARGIN)/L ensures.
_MARGIN = 0.1
#: A bilinear game passes that test with any ρ, but moves ever more slowly beyond this ρL.
_WORST_BEND = 3.0


class Terms(NamedTuple):
    """The vectors of a trial."""

    x: Array
    y: Array
    #: The terms of the primal residual: B(x), the merged operators' subgradients, and Σ Gᵀ y.
    field: Array
    normal: Array
    pull: Array
    #: The terms of the dual residual: the x_i, and G x.
    points: Array
    image: Array
    residual: Array

    def tensors(self, space: Space) -> "Terms":
        return Terms(*map(space.tensor, self))


class Trial(NamedTuple):
    terms: Terms
    #: The residual times the steps, its squared norm in their metric, and φ at the iterate.
    ascent: Array
    square: float
    separation: float
    #: The product of the residual with the expected one, in the metric.
    agreement: float
    #: The norms of B's Jacobian and of the maps along this trial, as `AutomaticSteps` counts them.
    lipschitz: float
    coupling: float
    is_finite: bool
    passes: bool
    is_straight: bool


def try_steps(
    space: Space, field: Field, rule: AutomaticSteps, steps: Steps, z: Array, g: Array, w: Array
) -> Trial:
    """The trial from (z, w), where B is g."""
    array, tensor = space.array, space.tensor
    (rho, tau, joint), (curvature, inverse_columns, rows) = steps.arrays, rule.arrays
    old_pull = array(space.adjoint(tensor(w))) if space.m else None
    t = space.step(z, rho, g if old_pull is None else g + old_pull, -1)
    moved = space.resolve(tensor(t), steps.merged, space.primal)
    normal = t - array(moved)
    normal /= rho
    moved = space.as_stored(moved)
    x, new = array(moved), array(field.at(moved))
    change, gap = new - g, z - x
    bent = curvature * gap
    pairs = [(gap, gap / rho), (gap, change), (change, change * rho), (bent, bent * rho)]
    residual, offset, dual_pairs = new + normal, gap, []
    if old_pull is None:
        y = points = image = w
        pull = rule.nothing
    else:
        # The published backward steps start from z. From x, they see the forward step's news.
        image = array(space.image(moved))
        start = array(space.image(tensor(z))) if rule.is_given else image
        t = space.step(start, tau, w, 1)
        points = array(space.resolve(tensor(t), steps.split, space.dual))
        slack = points - start
        drop = slack / tau
        y = w - drop
        pull = array(space.adjoint(tensor(y)))
        residual += pull
        residual = space.join(residual, points - image if rule.is_given else slack)
        offset, push = space.join(gap, drop), old_pull - pull
        pairs.append((push, push * inverse_columns))
        dual_pairs.append((drop, drop * rows))
    ascent = residual * joint
    pairs = [(residual, ascent), (residual, offset), (ascent, rule.memory.expected), *pairs]
    numbers = space.dots(*pairs, dual=dual_pairs)
    square, separation, agreement, distance, slope, force, unit, *coupled = numbers
    return Trial(
        Terms(x, y, new, normal, pull, points, image, residual),
        *(ascent, square, separation, agreement),
        lipschitz=math.sqrt(force / unit) if unit else 0.0,
        coupling=coupled[0] / coupled[1] if coupled and coupled[1] else 0.0,
        is_finite=math.isfinite(square + force + distance),
        passes=not distance or -slope <= (1 - _MARGIN) * distance,
        is_straight=not distance or force <= _WORST_BEND**2 * distance,
    )


def refuse_bad_prox(space: Space, terms: Terms) -> None:
    """Raise if a trial that is not finite owes that to an operator."""
    at_field, at_x, at_points = space.dots(
        *((terms.field * 0, terms.field), (terms.x * 0, terms.x)),
        dual=[(terms.points * 0, terms.points)],
    )
    if math.isnan(at_x) or (math.isnan(at_points) and not math.isnan(at_field)):
        raise NotFiniteError("A prox gave a value that is not finite. Nothing was changed.")


def centered_ascent(space: Space, trial: Trial) -> Array:
    """The published direction, in which the duals of one tensor and of B keep a sum of zero."""
    ascent = space.tensor(trial.ascent).clone()
    duals = space.views(ascent[space.n :], space.dual)
    by_slot: dict[object, list[Tensor]] = {}
    for block, dual in zip(space.dual, duals, strict=True):
        if block.key in block.slot.terms:
            by_slot.setdefault(block.slot, []).append(dual)
    for members in by_slot.values():
        mean = torch.stack(members).sum(0).div_(len(members) + 1)
        for dual in members:
            dual.sub_(mean)
    return space.array(ascent)
