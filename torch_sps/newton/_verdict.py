"""Whether a point is a solution, and if it is not, why a run may have stopped there.

Every test compares a loss with a loss, so none depends on the units of the loss or of a parameter.
"""

import dataclasses
import math

import torch

from ._base import NOISE, ROUNDING, RUNNING, STALLED, TOLERANCE
from ._derivatives import Point
from ._derivatives.units import BY_CURVATURE
from ._iteration import Iteration, Outcome
from ._progress import LONG_PATIENCE, PATIENCE, Progress
from ._vectors import norm

#: The default tolerance: the gap to the minimum, as a share of the loss.
ACCURACY = 1e-16
#: The share that may be hidden in directions whose curvature is not known.
_HIDDEN = 1e-6
#: A larger share is never put down to rounding. A step that gains less stays so near its start
#: that the Hessian still holds.
CLEAR = 1e-4

_NOISY = (
    "has stopped gaining, because the closure gives another loss each time. Use all of the data in "
    "every step, with model.eval() and no random numbers; for minibatches use ProxAdamW or SPSAdam."
)


def yardstick(loss: float, first_loss: float) -> float:
    """The size of a loss. Its fall bounds that where a large constant has been added to it."""
    return min(abs(loss), max(first_loss - loss, 0.0))


def underflow(iteration: Iteration) -> float:
    """Changes of the loss below this lose their digits."""
    limits = torch.finfo(iteration.start.x.dtype)
    return limits.tiny / limits.eps


@dataclasses.dataclass
class Judge:
    """Decides, after a step, whether the run goes on."""

    iteration: Iteration
    progress: Progress
    #: The user's bound on the gradient's norm, in place of the default test.
    tolerance: float | None
    #: Whether the rule only ever accepts a lower loss, and whether it may change its units.
    descends: bool
    adapts_units: bool

    def conclude(self, outcome: Outcome) -> tuple[Point, str | None]:
        """Set the status. Return where the step ends, in the user's units, and any warning."""
        iteration, progress = self.iteration, self.progress
        start, end = iteration.start, iteration.objective.outward(outcome.point)
        if not self.descends:
            self._note_best(end)
        # Short steps are excused while λ comes down from afar, not once the run has begun to crawl.
        effort = 0 if outcome.held_back and not progress.crawling_steps else 1 + outcome.moves // 20
        size = yardstick(end.loss, progress.first_loss)
        record = progress.record(end, size, iteration.known_blur(end), effort)
        idle = not record or abs(start.loss) + abs(end.loss) <= underflow(iteration)
        status, point = None, outcome.point
        if self.tolerance is not None and end.gradient_norm <= self.tolerance:
            status = RUNNING  # the next step says so, unless it can leave a saddle point
        elif self.tolerance is None and self._meets_tolerance(point):
            status = TOLERANCE
        elif idle and (status := self._status_at_rest(start)):
            point = start
        elif outcome.spent and not idle and self._is_near(point, CLEAR * abs(end.loss)):
            status = self._status_at_rest(point)
        stuck = status is None and self._is_stuck(outcome, idle)
        # A quadratic model cannot see past a singularity or the edge of a plateau, so look there.
        lower = self._past_singularity(point) if status else None
        if (status or stuck) and (lower := lower or self._off_plateau(point)):
            status, stuck, point, progress.units = RUNNING, False, lower, None
            progress.forget_records(iteration.objective.outward(point))
        end = iteration.objective.outward(point)
        if stuck:
            return self._stall(end)
        if not status and progress.noisy_steps >= LONG_PATIENCE:
            progress.stop(NOISE, end)
            return end, _NOISY
        progress.stop(status or RUNNING, end)
        if (
            end.loss < start.loss and not idle
        ):  # a step returns the loss at its start, so let the next one end the run
            progress.status = RUNNING
        return end, None

    def _note_best(self, end: Point) -> None:
        if end.loss <= self.progress.best_loss:
            self.progress.best_x = None
        elif self.progress.best_x is None:
            self.progress.best_x = self.iteration.start.x.tolist()

    def _is_near(self, end: Point, gain: float) -> bool:
        return abs(self.iteration.start.loss - end.loss) < gain

    def _meets_tolerance(self, end: Point) -> bool:
        """Whether a step has ended at a minimum, by the Hessian at its start."""
        start, size = self.iteration.start, yardstick(end.loss, self.progress.first_loss)
        if not self._is_near(end, CLEAR * size):
            return False
        # The gap shrinks about as the gradient's square does, which is quick to look at.
        shrunk = end.gradient_norm / (start.gradient_norm or 1.0)
        if (start.loss - end.loss) * shrunk * shrunk > 1e4 * ACCURACY * size:
            return False
        bowl = self.iteration.bowl
        decrement, doubt = bowl.gap(end.loss, end.gradient)
        return decrement <= ACCURACY * size and doubt <= _HIDDEN * size and not bowl.curves_down

    def _past_singularity(self, point: Point) -> Point | None:
        """A clearly lower point, if the curvature is huge here and soon gone, as for x·log x.

        That can be so only in an entry that Newton's step would move by more than its size.
        """
        stiffness, objective = self.iteration.bowl.stiffness, self.iteration.objective
        due = point.gradient.abs() / stiffness > stiffness * self.iteration.start.x.abs()
        outer = objective.outward(point)
        if (slope := norm(gradient := outer.gradient * due)) == 0:
            return None
        length = min(CLEAR * abs(point.loss) / slope, CLEAR * max(norm(outer.x), 1.0))
        other = objective.at(outer.x - gradient / slope * length)
        fall = point.loss - other.loss
        clear = other.finite and fall > _HIDDEN * abs(point.loss) + self._grain()
        return other if clear and fall > self.iteration.blur(point) else None

    def _off_plateau(self, point: Point) -> Point | None:
        """A clearly lower point, if entries have run so far that the loss no longer feels them.

        They are brought back towards zero, by bisection on the exponent, until it does.
        """
        weight = self.iteration.bowl.stiffness * point.x.abs()
        numb = (weight <= self.iteration.epsilon * math.sqrt(abs(point.loss))) & (point.x != 0)
        if not numb.any() or not self.iteration.system.is_finite():
            return None
        objective, margin = self.iteration.objective, CLEAR * abs(point.loss) + self._grain()
        outer, edge = objective.outward(point).x, None
        near, far = 0.0, math.log2(torch.finfo(outer.dtype).max) / 2
        exponent = far
        while far - near > 0.25:
            other = objective.at(outer.where(~numb, outer * 2.0**-exponent))
            if abs(other.loss - point.loss) <= margin:
                near = exponent
            else:
                far, edge = exponent, other
            exponent = (near + far) / 2
        if edge is None or not edge.finite:
            return None
        return edge if point.loss - edge.loss > self.iteration.blur(point) else None

    def _status_at_rest(self, point: Point) -> int | None:
        """The status of a point near the start, if only rounding keeps it from a minimum."""
        if not self._is_stationary(point) or self._is_no_hollow(point):
            return None
        decrement, doubt = self.iteration.bowl.gap(point.loss, point.gradient)
        exact_fit = abs(point.loss) <= self._grain() and self.iteration.bowl.has_clear_rank
        if doubt > CLEAR * abs(point.loss) + underflow(self.iteration) and not exact_fit:
            return None
        # Where rounding swamps the gradient, a small one is luck.
        allowed = max(CLEAR, self.iteration.epsilon) * self._size(point) + 64 * self._grain()
        for other in self.iteration.neighbours(point):
            if self.iteration.bowl.gap(other.loss, other.gradient).decrement > allowed:
                return None
        size = max(self.progress.first_loss - point.loss, abs(point.loss))
        return TOLERANCE if self.tolerance is None and decrement <= ACCURACY * size else ROUNDING

    def _is_no_hollow(self, point: Point) -> bool:
        """Whether the loss curves down, or is not zero and yet depends on nothing."""
        bowl = self.iteration.bowl
        level = not bowl.stiffness.any() and self.iteration.system.is_finite()
        return bowl.curves_down or (level and point.loss == self.progress.first_loss != 0)

    def _size(self, point: Point) -> float:
        # A loss of exactly zero is what is left of terms that cancelled.
        return abs(point.loss) or max(self.progress.first_loss, 0.0)

    def _grain(self) -> float:
        """What it adds to the loss if every parameter is off by its last digit or two."""
        length = 2 * self.iteration.epsilon * self.iteration.bowl.extent
        return length * length + underflow(self.iteration)

    def _is_stationary(self, point: Point) -> bool:
        decrement, _ = self.iteration.bowl.gap(point.loss, point.gradient)
        excess = decrement - self._grain() - self.iteration.epsilon * self._size(point)
        if not excess <= CLEAR * abs(point.loss):
            return False
        return excess <= 0 or excess <= self.iteration.blur(point)

    def _is_stuck(self, outcome: Outcome, idle: bool) -> bool:
        progress, start = self.progress, self.iteration.start
        if progress.crawling_steps >= LONG_PATIENCE / (2 if self.descends else 1):
            return True
        if not idle or outcome.held_back:
            return False
        if outcome.point is start:  # the next step would find nothing either
            return True
        # A rule without a search also sets no records while it is on its way back from afar.
        return progress.idle_steps >= PATIENCE and (self.descends or self._is_stationary(start))

    def _stall(self, end: Point) -> tuple[Point, str | None]:
        iteration, progress = self.iteration, self.progress
        start = iteration.start
        if self.adapts_units and progress.scaling != BY_CURVATURE:
            progress.scaling, progress.next_strength = BY_CURVATURE, 0.0
            progress.forget_records(end)
            progress.stop(RUNNING, end)
            return end, None
        again = iteration.objective.evaluate(start.x)
        if abs(again.loss - start.loss) > math.sqrt(iteration.epsilon) * abs(start.loss):
            progress.stop(NOISE, end)
            return end, _NOISY
        stationary = self._is_stationary(start)
        if progress.best_x is not None and not stationary:
            end = iteration.objective.evaluate(start.x.new_tensor(progress.best_x), beside=start)
        progress.stop(STALLED, end)
        cause = self._cause(stationary)
        return end, f"has stalled at a loss of {end.loss:.6g}, not known to be a minimum. {cause}"

    def _cause(self, stationary: bool) -> str:
        coarse = self.iteration.epsilon > 1e-10
        if stationary and self._is_no_hollow(self.iteration.start):
            return (
                "It is at a saddle point, at a maximum or on a plateau. Start elsewhere, and not "
                "with equal values in parameters that have the same role."
            )
        if stationary:
            return (
                "The loss is too flat in some direction to tell. "
                f"{'Use float64, or remove' if coarse else 'Remove'} parameters that the data do "
                "not determine, or start elsewhere."
            )
        if abs(self.iteration.start.loss) < self.iteration.epsilon * self.progress.first_loss:
            return (
                "The loss has all but vanished. Its minimum may be at a kink, at the edge of the "
                "domain, or at infinity, as when classes can be separated. For the last, add a "
                "small penalty on the parameters."
            )
        if not self.descends:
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
