"""L-BFGS iterations: many cheap ones on one Hessian, or on none.

Each goes to a point that meets the weak Wolfe conditions. That search asks for no smoothness, so
the updates learn a kink as a direction of very high curvature, and later iterations run along it
(Lewis and Overton).
"""

import math

from torch import Tensor

from torch_sps.linalg.secant import SecantInverse
from torch_sps.linalg.vectors import Operator, dot, norm
from torch_sps.objective.smooth import Point

from ._ending import NEAR, TOLERANCE
from ._iteration import Iteration, Outcome

#: Wolfe's conditions: the share of the first slope that must be gained, and that may be left.
_DECREASE, _SLOPE = 1e-4, 0.9
_TRIALS = 25
#: Where within its bracket a search may try next.
_NEAREST, _FURTHEST = 0.1, 0.7
#: Iterations in a row that bring neither a lower loss nor a clearly smaller predicted reduction.
_PATIENCE = 3
MOST_ITERATIONS = 512
#: What a Newton step costs at least, in iterations: with a cheap and with an expensive Hessian.
_CHEAP, _EXPENSIVE = 2, 24
#: Iterations on an outdated Hessian stop at this share of the loss. A fresh one then ends the run.
_ROUGH = NEAR / 10
#: The last iterations go somewhat beyond the tolerance, so that the check is sure to pass.
_FINAL = TOLERANCE**2 / 4


def opening(iteration: Iteration, tolerance_grad: float | None) -> Outcome:
    """Iterations alone. Far from a minimum, an expensive Hessian is soon out of date."""
    cost = _EXPENSIVE * (4 if iteration.system.dense else 1)
    outcome = _iterate(iteration, iteration.start, None, _ROUGH, cost, math.inf, tolerance_grad)
    return outcome._replace(spent=False)


def follow_up(iteration: Iteration, newton: Outcome, tolerance_grad: float | None) -> Outcome:
    """Iterations from the end of a Newton step, which update its inverse."""
    start, point, system = iteration.start, newton.point, iteration.system
    first, share, cost = system.inverse(iteration.shift), _ROUGH, _CHEAP
    if start.loss - point.loss <= (small := NEAR * iteration.size(point.loss)):
        share = _FINAL
        if first and _is_near_minimum(iteration, point, small):
            first, cost = iteration.model.inverse(), _EXPENSIVE  # this Hessian may see the run out
        elif newton.damped:  # it is no guide here, as at a kink
            first, cost = None, _EXPENSIVE
    if system.sparse:
        cost = _EXPENSIVE
    elif iteration.local.is_expensive():
        cost = max(_EXPENSIVE, system.iterations or len(start.x) // 4)
    outcome = _iterate(iteration, point, first, share, cost, _gained(start, point), tolerance_grad)
    return outcome._replace(held_back=newton.held_back and outcome.iterations <= cost)


def _is_near_minimum(iteration: Iteration, point: Point, small: float) -> bool:
    left = iteration.model.reduction(point.loss, point.gradient).predicted
    return not iteration.model.curves_down and left <= 100 * small


def _iterate(
    iteration: Iteration,
    point: Point,
    first: Operator | None,
    share: float,
    cost: int,
    rival: float,
    tolerance_grad: float | None,
) -> Outcome:
    """From the inverse `first`, until `share` of the loss is left or a new Hessian is worth more.

    A Newton step costs as much as `cost` iterations, and has just gained the share `rival` of the
    loss. They go on, for twice as long each time, while they gain a larger share.
    """

    def will_do(point: Point, predicted: float) -> bool:
        if tolerance_grad and iteration.objective.outward(point).gradient_norm <= tolerance_grad:
            return True
        if first and share == _FINAL:  # the check will go by this Hessian
            predicted = min(predicted, dot(point.gradient, first(point.gradient)) / 2)
        return predicted <= share * iteration.size(point.loss)

    inverse = SecantInverse(first, point.x, MOST_ITERATIONS + 1)
    inverse.learn(point.x - iteration.start.x, point.gradient - iteration.start.gradient)
    lowest, least, idle, mark, due = point.loss, math.inf, 0, point, cost
    longest = norm(point.x - iteration.start.x)
    for count in range(MOST_ITERATIONS):
        if count == due:
            if not _gained(mark, point) > rival:
                return Outcome(point, iterations=count)
            mark, due = point, 2 * due
        direction = -inverse(point.gradient) if inverse.is_informed() else _first(point)
        predicted = -dot(point.gradient, direction) / 2
        idle = 0 if point.loss < lowest or predicted < least / 2 else idle + 1
        lowest, least = min(lowest, point.loss), min(least, predicted)
        if not 0 < predicted < math.inf or idle == _PATIENCE:
            return Outcome(point, iterations=count, spent=True)
        if inverse.is_informed() and will_do(point, predicted):
            return Outcome(point, iterations=count)
        # The first try stays within reach of what has been seen, or it might land on a plateau.
        if 0 < (reach := min(2 * longest, iteration.radius)) < (length := norm(direction)):
            direction = direction * (reach / length)
        if (found := _search(iteration, point, direction)) is point:
            return Outcome(point, iterations=count, spent=True)
        inverse.learn(found.x - point.x, found.gradient - point.gradient)
        point, longest = found, max(longest, norm(found.x - point.x))
    return Outcome(point, iterations=MOST_ITERATIONS)


def _gained(start: Point, end: Point) -> float:
    """The share of the loss by which it fell."""
    return (start.loss - end.loss) / (max(abs(start.loss), abs(end.loss)) or 1.0)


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
    return min(share, _FURTHEST) if share > _NEAREST else _NEAREST
