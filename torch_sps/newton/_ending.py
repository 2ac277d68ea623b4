"""The end test of the Newton methods, and what to say when a run stops short of it. It only reads.

A point is a minimum if it passes the first-order check, the Hessian there has no negative
eigenvalue, and Newton's step would gain next to nothing. The last is what sees ill-conditioning.
"""

import math

from torch_sps.linalg.vectors import inverse
from torch_sps.objective.smooth import Point
from torch_sps.objective.terms import Terms
from torch_sps.run.check import (
    UNKNOWN,
    Candidate,
    Error,
    Typical,
    first_order,
    rounding_effect,
    typical_sizes,
)

from ._iteration import Iteration

#: The default tolerance. Its square is the share of the loss that may be left to gain.
TOLERANCE = 1e-8
#: That of the first-order check. The last digits are the decrement's to judge.
_FIRST_ORDER = 1e-6
#: A larger share of the loss is never put down to rounding. A step that gains less stays so near
#: its start that the Hessian still holds.
NEAR = 1e-4
#: The share that may be hidden in directions whose curvature is not known.
HIDDEN = 1e-6
#: The gradient's terms are at least this share of those that the loss's size suggests.
_LEAST_FORCE = 0.01
#: A closure in float64 may do part of its work in float32.
_SINGLE = 1e-7


def error_at(iteration: Iteration, point: Point, is_at_rest: bool) -> Error:
    """The error of a point near the step's start. Rounding is measured only if `is_at_rest`."""
    start, size = iteration.start, iteration.size(point.loss)
    gain = abs(start.loss - point.loss)
    if gain > NEAR * (abs(point.loss) if is_at_rest else size):
        return Error(math.sqrt(gain / size), math.inf)
    # What is left shrinks about as the gradient's square does, which is quick to look at.
    left = math.sqrt(gain / size) * point.gradient_norm / (start.gradient_norm or 1.0)
    if not is_at_rest and left > 100 * TOLERANCE:
        return Error(left, math.inf)
    if is_saddle_or_plateau(iteration, point):
        return UNKNOWN
    predicted, hidden = iteration.model.reduction(point.loss, point.gradient)
    value, explained = math.sqrt(max(predicted, hidden * TOLERANCE**2 / HIDDEN) / size), False
    if value > TOLERANCE and is_at_rest and (explained := _rounding_explains(iteration, point)):
        # The loss may be zero, as in an exact fit, and then only its fall gives it a size.
        value = math.sqrt(predicted / max(iteration.first_loss - point.loss, abs(point.loss), size))
    if value > TOLERANCE and not explained:
        return Error(value, value)
    return _first_order(iteration, point, size).worse(Error(value, 0.0))


def _first_order(iteration: Iteration, point: Point, size: float) -> Error:
    model, x = iteration.model, point.x.double()
    curvature = model.hessian.row_squares(point.x.square()).double().sqrt()
    epsilon = max(iteration.epsilon, _SINGLE)
    candidate = Candidate(x, x[:0], point.gradient.double(), curvature, epsilon)
    scales = model.scales.double()
    sizes = typical_sizes(x, inverse(scales), _LEAST_FORCE * math.sqrt(size))
    error = first_order(Terms([], x), candidate, Typical(sizes, sizes * scales.square()))
    return Error(*(part * TOLERANCE / _FIRST_ORDER for part in error))


def is_saddle_or_plateau(iteration: Iteration, point: Point) -> bool:
    """Whether the loss curves down, or is not zero and yet depends on nothing."""
    is_level = not iteration.model.scales.any() and iteration.system.is_finite()
    return iteration.model.curves_down or (is_level and point.loss == iteration.first_loss != 0)


def rounding_floor(iteration: Iteration) -> float:
    """What it adds to the loss if every parameter is off by its last digit or two."""
    effects = iteration.model.scales * iteration.start.x
    effect = rounding_effect(effects, math.sqrt(abs(iteration.first_loss)))
    return float(2 * iteration.epsilon * effect) ** 2 + iteration.size(0.0)


def is_stationary(iteration: Iteration, point: Point) -> bool:
    """Whether what Newton's step would gain is lost in the rounding of x or of the loss."""
    predicted, _ = iteration.model.reduction(point.loss, point.gradient)
    excess = predicted - rounding_floor(iteration) - iteration.epsilon * _size(iteration, point)
    return excess <= 0 or (excess <= NEAR * abs(point.loss) and excess <= iteration.noise(point))


def _rounding_explains(iteration: Iteration, point: Point) -> bool:
    model, floor = iteration.model, rounding_floor(iteration)
    hidden = model.reduction(point.loss, point.gradient).hidden
    is_exact_fit = abs(point.loss) <= floor and model.has_clear_rank
    is_seen = is_exact_fit or hidden <= NEAR * abs(point.loss) + iteration.size(0.0)
    if not (is_seen and is_stationary(iteration, point)):
        return False
    # Where rounding swamps the gradient, a small one is luck. The neighbours are 5 ulps away.
    allowed = max(NEAR, iteration.epsilon) * _size(iteration, point) + 64 * floor
    others = iteration.neighbours(point)
    return all(model.reduction(p.loss, p.gradient).predicted <= allowed for p in others)


def _size(iteration: Iteration, point: Point) -> float:
    # A loss of exactly zero is what is left of terms that cancelled.
    return abs(point.loss) or max(iteration.first_loss, 0.0)


def advice(iteration: Iteration, has_search: bool) -> str:
    start, coarse = iteration.start, iteration.epsilon > _SINGLE
    if is_stationary(iteration, start) and is_saddle_or_plateau(iteration, start):
        return (
            "It is at a saddle point, at a maximum or on a plateau. Start elsewhere, and not "
            "with equal values in parameters that have the same role."
        )
    if is_stationary(iteration, start):
        return (
            "The loss is too flat in some direction to tell. Centre the data, remove parameters "
            f"that they do not determine, {'use float64, ' * coarse}or start elsewhere."
        )
    if abs(start.loss) < iteration.epsilon * iteration.first_loss:
        return (
            "The loss has all but vanished. Its minimum may be degenerate, at a kink, at the edge "
            "of the domain, or at infinity, as when classes can be separated. For the last, add a "
            "small penalty on the parameters."
        )
    if not has_search:
        return (
            "This method has no search, and cycles, diverges or crawls unless its constant "
            "suits the loss. AdaN finds its own."
        )
    return (
        f"Likely causes: {'too little precision; ' * coarse}a kink (ReLU, abs, max), where the "
        "point may still be good; a gradient that is not the loss's, as after clipping; a "
        "minimum at infinity, or at the edge of the domain. Use a smooth loss"
        f"{' in float64' * coarse}, and give bounds and ℓ1 terms to AdaN as regularizers."
    )
