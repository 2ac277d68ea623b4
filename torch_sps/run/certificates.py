"""Proofs that a problem has no solution. Nothing else may raise these errors.

A method offers a direction, and it is verified here entry by entry, like an ending.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.endings import InfeasibleError, UnboundedError
from torch_sps.linalg.vectors import dot, random_signs
from torch_sps.objective.terms import Terms

from .check import ULPS, backward_error, without_small_entries

#: The share of its terms that may be left of a sum that is to be zero.
_EXACT = 1e-8
#: The least share of its terms that a sum must have to count as positive.
_CLEAR = 1e-7
#: A separation must also be this many times what is left of the sums that are to be zero.
_SAFETY = 1e4
#: Beside so many times its natural size, a set is a cone and a penalty is linear.
FAR = 1e20
#: The lengths at which a ray is followed: every hundredfold, and then ever faster.
_LENGTHS = tuple(10.0**power for power in (*range(0, 20, 2), 24, 32, 64, 128, 256))
#: The share of itself by which each entry is changed, to see the terms within the gradient.
_PROBE = 1e-3
#: The objective must fall by so many times its value, which a sum of squares never does.
_FALL = 10.0


class Field(NamedTuple):
    """The closure, for following a ray."""

    #: B at a float64 point. It is not finite where the loss is not.
    at: Callable[[Tensor], Tensor]
    #: The loss at the current point, or zero if that is not known.
    loss: float
    dtype: torch.dtype
    epsilon: float
    is_game: bool = False


def refuse_infeasible(terms: Terms, shifted: Tensor, steps: Tensor, epsilon: float) -> None:
    """Raise if the normals at the projection of `shifted` are a certificate by Farkas's lemma.

    A normal y at p has ⟨y, Gx + offset − p⟩ ≤ 0 at every feasible x. So there is none if Gᵀy = 0
    and ⟨y, offset − p⟩ > 0.
    """
    points = terms.project(shifted)
    normals = (shifted - points) / steps
    for y in without_small_entries(normals, terms.pooled(normals.abs()) * steps.sqrt()):
        size = dot(y.abs(), terms.offset.abs() + points.abs())
        separation = dot(y, terms.offset - points) / (size or math.inf)
        if separation > max(_CLEAR, 2 * ULPS * epsilon):
            sizes = terms.matrix.column_squares(y.abs().maximum(terms.pooled(y.abs())).square())
            allowed = min(_EXACT, separation / _SAFETY) * sizes.sqrt()
            if bool((terms.matrix.adjoint(y).abs() <= allowed).all()):
                rows = zip(terms.blocks, terms.split(y), strict=True)
                raise _infeasible([block.name for block, own in rows if own.any()])


def refuse_crossed_bounds(terms: Terms, lower: Tensor, upper: Tensor) -> None:
    if bool((lower > upper).any()):
        raise _infeasible([block.name for block in terms.blocks if block.is_bound])


def _infeasible(names: Sequence[str]) -> InfeasibleError:
    listed = " and ".join(list(dict.fromkeys(names))[:4])
    return InfeasibleError(
        f"The problem is infeasible: no point meets the constraints {listed}. Nothing was "
        "changed. Check that the constraints can all be met: loosen one, or make it a penalty."
    )


def is_ray(
    terms: Terms, field: Field, x: Tensor, direction: Tensor, sizes: Tensor, steps: Tensor
) -> bool:
    """Whether the objective falls without end from x along `direction`, within the constraints.

    It must be seen to fall a hundred times as far as `direction` reaches. `sizes` and `steps` are
    natural ones for x and for the proxes.
    """
    gradient = field.at(x)
    for ray in without_small_entries(direction, direction.abs() / sizes):
        if not ray.any():
            break
        far = FAR / float((ray.abs() / sizes).max())
        change, parts = terms.matrix.times(ray), terms.matrix.row_squares(ray.square()).sqrt()
        parts, v = parts.maximum(terms.pooled(parts)), terms.offset + far * change
        # A set's own distance from zero is no way out of it.
        own = terms.offset.abs() + (terms.project(terms.offset) - terms.offset).abs()
        miss = backward_error(v - terms.project(v), far * parts, 2 * own).beyond_rounding
        if miss > _EXACT:
            continue
        # A step this long is not lost in the rounding of v, and yet is short beside it.
        change = change.where(change.abs() > _EXACT * parts, 0.0)
        v, long = terms.project(terms.offset + far * change), steps * (FAR * _CLEAR)
        slopes = terms.each(lambda b, *a: b.multiplier(*a) * (not b.op.is_constraint), v, long)
        penalties = dot(slopes, change)
        size = dot(slopes.abs(), change.abs()) + dot(gradient.abs(), ray.abs())
        margin = max(100 * float(miss), ULPS**2 * field.epsilon) * size
        if dot(gradient, ray) + penalties < -margin and _keeps_falling(
            field, x, gradient, ray, penalties
        ):
            return True
    return False


def unbounded(field: Field) -> UnboundedError:
    """For a feasible problem, after `is_ray`."""
    return UnboundedError(_RUNAWAY_GAME if field.is_game else _UNBOUNDED)


def _keeps_falling(field: Field, x: Tensor, gradient: Tensor, ray: Tensor, extra: float) -> bool:
    """Whether the slope stays negative up to overflow, or for as long as rounding lets one see.

    It may flatten as that of −log t does, and no faster. In a game the other player could answer,
    so B must not change at all.
    """
    largest, first, fallen = torch.finfo(field.dtype).max, dot(gradient, ray) + extra, 0.0
    for count, length in enumerate(_LENGTHS):
        point = x + length * ray
        there = field.at(point)
        change, slope = there - gradient, dot(there, ray) + extra
        if not math.isfinite(slope):  # overflow, or the end of the loss's domain
            return slope == -math.inf or max(fallen, float(point.abs().max())) > largest**0.5
        if not length * slope <= first / 4:
            noise = ULPS * field.epsilon * dot(_terms(field, point, there), ray.abs())
            return count > 1 and dot(change, ray) <= noise and fallen > _FALL * field.loss
        if field.is_game and count > 2:
            return bool((change.abs() <= _CLEAR * _terms(field, point, there)).all())
        fallen = -length * slope
    return True


def _terms(field: Field, x: Tensor, gradient: Tensor) -> Tensor:
    return gradient.abs() + curvature_terms(field.at, x, gradient, field.epsilon)


def curvature_terms(
    at: Callable[[Tensor], Tensor],
    x: Tensor,
    gradient: Tensor,
    epsilon: float,
    probes: int = 4,
    sizes: Tensor | None = None,
) -> Tensor:
    """`Candidate.curvature` from differences: change x by a small share of itself or of `sizes`."""
    share, total = max(_PROBE, ULPS * epsilon), torch.zeros_like(x)
    sizes = x if sizes is None else sizes
    for seed in range(probes):
        # Of unequal sizes, so that equal terms do not cancel.
        signs = 0.9 * random_signs(x, 2 * seed) + 0.4 * random_signs(x, 2 * seed + 1)
        total = total.hypot((at(x + share * signs * sizes) - gradient).nan_to_num_(0, 0, 0))
    return total / (share * math.sqrt(probes))


_UNBOUNDED = (
    "The objective is unbounded, and has no minimum: it falls as the parameters grow without "
    "bound. Nothing was changed. Check the sign of the loss, or add the bound or the penalty that "
    "is missing: logdet, for one, is finite for some matrices that are not positive definite."
)
_RUNAWAY_GAME = (
    "The game is unbounded: a player gains without end, whatever the other does. Nothing was "
    "changed. Bound that player. If the maximizing player holds a Lagrangian's multipliers, its "
    "constraints have no feasible point."
)
