"""The life cycle of a run: when it opens anew, how long it is waited for, and how it ends."""

import dataclasses
import math
from typing import Any

import numpy as np

from torch_sps.foundation.endings import Status

from .check import Error

# The state holds a number, since flattened distributed checkpoints refuse strings.
STATUSES: tuple[Status, ...] = ("running", "tolerance", "rounding", "noise", "stalled")
RUNNING, TOLERANCE, ROUNDING, NOISE, STALLED = range(len(STATUSES))

#: Steps that each see another loss, and none a lower one, before the closure counts as noisy.
_NOISY_STEPS = 100

#: A number or a flag, or a NumPy array with one for each of many independent fits.
PerFit = Any


@dataclasses.dataclass
class Record:
    """What every method remembers of its run. No array is changed in place, so copies are cheap."""

    status: PerFit = RUNNING
    #: What the last check compared with the tolerance.
    error: PerFit = math.inf
    #: Numbers that describe where the last step ended, of which the first is the loss if there is
    #: one, and a checksum of the options. They tell whether the problem is still the same.
    fingerprint: Any = math.nan
    options: int = 0
    first_loss: PerFit = math.nan
    #: Each measure of progress when it last improved, and the steps since any did.
    marks: Any = math.inf
    idle: PerFit = 0.0
    #: Whether the method was sent on in other scales, and the first measure is no better since.
    retried: PerFit = False
    #: Across closures that change from step to step.
    least_loss: PerFit = math.inf
    noisy_steps: PerFit = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            setattr(self, name, np.array(value) if isinstance(value, list) else value)

    def saved(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    def begin(self, fingerprint: Any, slack: Any, options: int = 0) -> PerFit:
        """Open the run anew if its problem or its point has changed, and return whether it has."""
        now, before = np.asarray(fingerprint), self.fingerprint
        before = before if np.shape(before) == now.shape else math.nan
        with np.errstate(invalid="ignore"):
            same = (abs(now - before) <= slack) | ~(np.isfinite(now) | np.isfinite(before))
        changed, ended, loss = ~same.all(0), self.status != RUNNING, now[0]
        if changed.any():
            fresh = changed & (ended | (loss < self.least_loss))
            self.noisy_steps = np.where(fresh, 0, self.noisy_steps + changed)
            self.least_loss = np.where(fresh, loss, self.least_loss)
            self.first_loss = np.where(changed, loss, self.first_loss)
        self.reopen(changed | (ended & (options != self.options)))
        self.fingerprint, self.options = now, options
        return changed

    def end(self, fingerprint: Any) -> None:
        self.fingerprint = np.asarray(fingerprint)

    def reopen(self, chosen: PerFit = True) -> None:
        if np.any(chosen):
            self.status = np.where(chosen, RUNNING, self.status)
            self.marks = np.where(chosen, math.inf, self.marks)
            self.idle = np.where(chosen, 0.0, self.idle)
            self.retried = np.where(chosen, False, self.retried)

    def note(self, measures: Any, gains: Any, effort: PerFit = 1.0) -> None:
        """Progress is that any measure has fallen by more than its gain. With itself, it halves."""
        measures = np.asarray(measures)
        marks = self.marks if np.shape(self.marks) in ((), measures.shape) else math.inf
        with np.errstate(invalid="ignore"):
            better = measures + np.asarray(gains) < marks
        self.marks = np.where(better, measures, marks)
        self.idle = np.where(better.any(0), 0.0, self.idle + effort)
        self.retried = self.retried & ~better[0]

    def judge(
        self, error: Error, tolerance: float, is_stuck: PerFit, may_retry: PerFit = False
    ) -> PerFit:
        """Set the status of the running fits. Return those that are to go on in other scales.

        This is the only place where a run is called solved.
        """
        running, at_rest = self.status == RUNNING, is_stuck | (self.idle > 0)
        status = np.where(self.noisy_steps >= _NOISY_STEPS, NOISE, RUNNING)
        status = np.where(is_stuck, STALLED, status)
        status = np.where(at_rest & (error.beyond_rounding <= tolerance), ROUNDING, status)
        status = np.where(error.value <= tolerance, TOLERANCE, status)
        retries = running & (status == STALLED) & may_retry
        self.status = np.where(running & ~retries, status, self.status)
        self.error = np.where(running, error.value, self.error)
        self.idle, self.retried = np.where(retries, 0.0, self.idle), self.retried | retries
        return retries
