"""Quasi-Newton moves: many cheap iterations on one Hessian, or on none.

Each goes along the BFGS direction to a point that meets the weak Wolfe conditions. That search asks
for no smoothness, so the updates learn a kink as a direction of very high curvature, and later
moves run along it (Lewis and Overton).
"""

import math
from collections.abc import Callable

from torch import Tensor

from ._derivatives import Point
from ._iteration import Iteration, Outcome
from ._solvers import SecantInverse
from ._vectors import dot, norm

#: Wolfe's conditions: the share of the first slope that must be gained, and that may be left.
_DECREASE, _SLOPE = 1e-4, 0.9
_TRIALS = 25
#: Moves in a row that bring neither a lower loss nor a clearly smaller estimate of the gap.
_PATIENCE = 3


def make_moves(
    iteration: Iteration,
    point: Point,
    inverse: SecantInverse,
    budget: int,
    will_do: Callable[[Point, float], bool],
) -> Outcome:
    """Where up to `budget` moves lead.

    `will_do(point, gap)` ends them early, given the decrease that the next one predicts.
    """
    lowest, least_gap, idle = point.loss, math.inf, 0
    longest = norm(point.x - iteration.start.x)
    for count in range(budget):
        direction = -inverse(point.gradient) if inverse.is_informed() else _first(point)
        gap = -dot(point.gradient, direction) / 2
        idle = 0 if point.loss < lowest or gap < least_gap / 2 else idle + 1
        lowest, least_gap = min(lowest, point.loss), min(least_gap, gap)
        if not 0 < gap < math.inf or idle == _PATIENCE:
            return Outcome(point, moves=count, spent=True)
        if inverse.is_informed() and will_do(point, gap):
            return Outcome(point, moves=count)
        # The first try stays within reach of what has been seen, or it might land on a plateau.
        if 0 < (reach := min(2 * longest, iteration.radius)) < (length := norm(direction)):
            direction = direction * (reach / length)
        if (found := _search(iteration, point, direction)) is point:
            return Outcome(point, moves=count, spent=True)
        inverse.learn(found.x - point.x, found.gradient - point.gradient)
        point, longest = found, max(longest, norm(found.x - point.x))
    return Outcome(point, moves=budget)


def _first(point: Point) -> Tensor:
    """Downhill, by no more than the size of any entry. Zero has no size, and counts as one."""
    downhill = -point.gradient / point.gradient_norm
    return downhill / norm(downhill / (point.x.abs() + (point.x == 0)))


def _search(iteration: Iteration, start: Point, direction: Tensor) -> Point:
    """A Wolfe point, or failing that the furthest with enough decrease, which may be `start`."""
    slope = dot(start.gradient, direction)
    best, low, low_slope = start, 0.0, slope
    high, high_loss, high_slope, length = math.inf, math.nan, math.nan, 1.0
    for _ in range(_TRIALS):
        point = iteration.objective.evaluate(start.x + length * direction, beside=best)
        if point is best and high < math.inf:
            break
        new_slope = dot(point.gradient, direction)
        if not point.finite or not iteration.falls(start, point, -_DECREASE * length * slope):
            high, high_loss, high_slope = length, point.loss, new_slope
        elif new_slope >= _SLOPE * slope:
            return point
        else:
            best, low, low_slope = point, length, new_slope
        if high == math.inf:
            length *= 4
        else:
            width = high - low
            share = _cubic_minimum(high_loss - best.loss, low_slope * width, high_slope * width)
            length = low + width * share
    return best if best.loss < start.loss else start


def _cubic_minimum(rise: float, first: float, last: float) -> float:
    """Where on [0, 1] the cubic with this rise and these slopes is least, but well inside."""
    bend = first + last - 3 * rise
    root = math.sqrt(max(bend * bend - first * last, 0.0))
    share = 1 - (last + root - bend) / ((last - first + 2 * root) or math.nan)
    return min(share, 0.7) if share > 0.1 else 0.1
