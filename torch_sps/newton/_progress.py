"""What is remembered from step to step, and when a run has come to its end."""

import dataclasses
import math

from ._base import NOISE, ROUNDING, RUNNING
from ._derivatives import Point
from ._iteration import Iteration, Outcome
from ._vectors import dot, norm

#: Steps in a row that set no record, for a closure that stays the same and for one that does not.
PATIENCE = 4
PATIENCE_WITH_NOISE = 100
#: Very short steps that together gain almost nothing, as they do along a kink.
PATIENCE_WITH_CRAWLING = 50


@dataclasses.dataclass
class Progress:
    """All of an optimizer's state, as plain values."""

    step: int = 0
    status: int = RUNNING
    # The last step's H and λ.
    H: float = 0.0
    shift: float = 0.0
    #: The H or λ that an adaptive rule starts its next step from; zero before the first.
    next_strength: float = 0.0
    prefer_dense: bool = False
    kinked: bool = False
    trials: int = 0
    solver_iterations: int = 0
    # At the start of the last step, and at its end.
    loss: float = math.inf
    gradient_norm: float = math.inf
    end_loss: float = math.inf
    end_gradient_norm: float = math.inf
    # Records since the closure last changed, and the steps since one was set.
    largest_gradient_norm: float = 0.0
    best_loss: float = math.inf
    best_gradient_norm: float = math.inf
    idle_steps: int = 0
    # Where the last real gain was made, and the very short steps since.
    gain_loss: float = math.inf
    gain_gradient_norm: float = math.inf
    crawling_steps: int = 0
    # Records across closures that change from step to step.
    best_noisy_loss: float = math.inf
    noisy_steps: int = 0

    def is_where_it_ended(self, start: Point) -> bool:
        return (start.loss, start.gradient_norm) == (self.end_loss, self.end_gradient_norm)

    def begin(self, start: Point, epsilon: float) -> None:
        if self.status == NOISE:
            self.best_noisy_loss = math.inf
        if not math.isclose(start.loss, self.end_loss, rel_tol=16 * epsilon) or (
            self.status != RUNNING and not self.is_where_it_ended(start)
        ):
            self.best_loss, self.best_gradient_norm = start.loss, start.gradient_norm
            self.idle_steps = 0
            self._note_gain(start)
            self.noisy_steps = 0 if start.loss < self.best_noisy_loss else self.noisy_steps + 1
            self.best_noisy_loss = min(self.best_noisy_loss, start.loss)
        self.step += 1
        self.loss, self.gradient_norm = start.loss, start.gradient_norm
        self.largest_gradient_norm = max(self.largest_gradient_norm, start.gradient_norm)
        self.trials = self.solver_iterations = 0

    def stop(self, status: int, point: Point) -> None:
        self.status = status
        self.end_loss, self.end_gradient_norm = point.loss, point.gradient_norm

    def judge(self, iteration: Iteration, outcome: Outcome, *, descends: bool) -> None:
        """Record a step. `descends` says whether its rule only ever accepts a lower loss."""
        start, end = iteration.start, outcome.point
        self.shift, self.trials = iteration.shift, iteration.trials
        record = end.loss < self.best_loss or end.gradient_norm < self.best_gradient_norm
        # A rule without a search also sets no records while it cycles or diverges.
        astray = not descends and (
            abs(dot(start.gradient, end.x - start.x)) > iteration.blur
            or (
                end.loss > self.best_loss + iteration.blur
                and end.gradient_norm > 0.5 * self.largest_gradient_norm
            )
        )
        if record or astray:
            self.idle_steps = 0
        elif not outcome.held_back:
            # A search that found nothing would find nothing the next time, too.
            self.idle_steps += PATIENCE if descends and end is start else 1
        self.best_loss = min(self.best_loss, end.loss)
        self.best_gradient_norm = min(self.best_gradient_norm, end.gradient_norm)
        if end.loss < self.gain_loss - 1e-5 * abs(end.loss) or (
            end.gradient_norm < self.gain_gradient_norm / 2
        ):
            self._note_gain(end)
        elif descends and not outcome.held_back:
            self.crawling_steps += norm(end.x - start.x) <= 1e-4 * iteration.radius
        if self.idle_steps >= PATIENCE or self.crawling_steps >= PATIENCE_WITH_CRAWLING:
            self.stop(ROUNDING, end)
        else:
            self.stop(NOISE if self.noisy_steps >= PATIENCE_WITH_NOISE else RUNNING, end)

    def _note_gain(self, point: Point) -> None:
        self.gain_loss, self.gain_gradient_norm = point.loss, point.gradient_norm
        self.crawling_steps = 0
