"""What is remembered from step to step: the rule's constants, and the records of the run."""

import dataclasses
import math

from ._base import NOISE, RUNNING
from ._derivatives import Point
from ._derivatives.units import AS_GIVEN

#: Steps in a row that set no record.
PATIENCE = 4
#: Steps that together gain almost nothing, or that each see another loss and no lower one.
LONG_PATIENCE = 100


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
    # Where the last real gain was made, and the steps since.
    gain_loss: float = math.inf
    gain_gradient_norm: float = math.inf
    crawling_steps: int = 0
    # Records across closures that change from step to step.
    best_noisy_loss: float = math.inf
    noisy_steps: int = 0

    # The rest is in a checkpoint's notes. With these defaults a run of format 1 goes on unchanged.
    #: The loss when the closure last changed.
    first_loss: float = -math.inf
    #: A checksum of the options that the last step was taken with.
    options: int = 0
    #: The status that holds for as long as the point, the closure and the options stay the same.
    verdict: int = RUNNING
    scaling: int = AS_GIVEN
    #: The unit of each entry, where `scaling` calls for one.
    units: list[float] | None = None
    #: The most quasi-Newton moves in the next step.
    moves: int = 0
    #: Where the loss was lowest, while a rule without a search is somewhere else.
    best_x: list[float] | None = None

    def is_where_it_ended(self, start: Point, epsilon: float) -> bool:
        # A backward pass may round differently when it is recorded.
        slack = 100 * epsilon * self.largest_gradient_norm
        same_slope = abs(start.gradient_norm - self.end_gradient_norm) <= slack
        return same_slope and math.isclose(start.loss, self.end_loss, rel_tol=16 * epsilon)

    def begin(self, start: Point, epsilon: float) -> bool:
        """Note the start of a step. Return whether the problem seems to be another one."""
        if self.status == NOISE:
            self.best_noisy_loss = math.inf
        changed = not math.isclose(start.loss, self.end_loss, rel_tol=16 * epsilon) or (
            self.verdict != RUNNING and not self.is_where_it_ended(start, epsilon)
        )
        if changed or self.first_loss == -math.inf:
            self.first_loss, self.best_x = start.loss, None
            self.moves = min(self.moves, 1)  # long runs of them would only fit one batch
            self.forget_records(start)
            self.noisy_steps = 0 if start.loss < self.best_noisy_loss else self.noisy_steps + 1
            self.best_noisy_loss = min(self.best_noisy_loss, start.loss)
        self.step += 1
        self.loss, self.gradient_norm = start.loss, start.gradient_norm
        self.largest_gradient_norm = max(self.largest_gradient_norm, start.gradient_norm)
        self.trials = self.solver_iterations = 0
        return changed

    def forget_records(self, point: Point) -> None:
        self.best_loss, self.best_gradient_norm = point.loss, point.gradient_norm
        self.idle_steps = 0
        self._note_gain()

    def record(self, end: Point, size: float, blur: float, effort: int) -> bool:
        """Note the end of a step that counts as `effort` steps. Return whether it set a record."""
        record = (
            end.loss < self.best_loss - blur or end.gradient_norm < 0.99 * self.best_gradient_norm
        )
        self.idle_steps = 0 if record else self.idle_steps + min(effort, 1)
        self.best_loss = min(self.best_loss, end.loss)
        self.best_gradient_norm = min(self.best_gradient_norm, end.gradient_norm)
        halved = end.gradient_norm < self.gain_gradient_norm / 2
        if halved or end.loss < self.gain_loss - max(1e-5 * size, blur):
            self._note_gain()
        else:
            self.crawling_steps += effort
        return record

    def stop(self, status: int, point: Point) -> None:
        self.status, self.verdict = status, RUNNING if status == NOISE else status
        self.end_loss, self.end_gradient_norm = point.loss, point.gradient_norm

    def _note_gain(self) -> None:
        # Both only fall, so that they cannot take turns for ever.
        self.gain_loss = self.best_loss
        self.gain_gradient_norm = self.best_gradient_norm
        self.crawling_steps = 0


NOTED = ("first_loss", "options", "verdict", "scaling", "units", "moves", "best_x")
STATE_KEYS = frozenset(field.name for field in dataclasses.fields(Progress)) - set(NOTED)
