"""A multiplier's unit, ‖∇loss‖ / ‖∇value‖: the size at which it pulls as hard as the loss does."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: Up to this many entries each get a unit of their own, at one backward pass each. More share one.
_MOST_UNITS = 16
#: Updates between two measurements, once the first ones, at powers of two, have been taken.
_PERIOD = 32
#: A measurement lowers ‖∇loss‖ to no less than this share. A loss that is solved for the moment,
#: since the limit is not pulling yet, has no gradient, and says nothing of the answer.
_FALL = 0.9
#: The size of a loss that is zero and flat. Once the model moves, the unit is measured.
_NOMINAL_LOSS = 1e-3


class Measurement(NamedTuple):
    """On one batch."""

    loss: float
    #: ‖∇loss‖², and ‖∇value‖² by the number of each unit. It is empty if autograd refused.
    of_loss: float
    of_values: dict[int, float]
    #: How many entries were behind each of those.
    entries: int


def is_due(updates: int) -> bool:
    return updates % _PERIOD == 0 or not updates & (updates - 1)


@dataclasses.dataclass
class Units:
    #: For each unit, ‖∇loss‖ and ‖∇value‖, which are zero until they have been measured.
    norms: np.ndarray
    #: The largest that each has been.
    peaks: np.ndarray
    largest_loss: float = 0.0
    entries: int = 1

    @classmethod
    def of(cls, entries: int, are_alike: bool) -> "Units":
        size = 1 if are_alike or entries > _MOST_UNITS else entries
        return cls(np.zeros((2, size)), np.zeros((2, size)))

    def __len__(self) -> int:
        return self.norms.shape[1]

    def wanted(self, updates: int) -> list[int]:
        """Which units to measure now: the unknown ones, and the others in turn. All ranks agree."""
        turn = (updates // _PERIOD + min(updates, _PERIOD).bit_length()) % len(self)
        return sorted({turn, *np.flatnonzero(self.norms[0] == 0).tolist()})

    def absorb(self, measurements: Sequence[Measurement], left: np.ndarray) -> None:
        """`left` has, for each unit, the share of its largest excess that is still there."""
        self.entries = max(1, *(each.entries for each in measurements))
        losses = (abs(each.loss) for each in measurements if math.isfinite(each.loss))
        self.largest_loss = max([self.largest_loss, *losses])
        for k in {k for each in measurements for k in each.of_values}:
            pairs = [(m.of_loss, m.of_values[k]) for m in measurements if m.of_values.get(k)]
            of_loss, of_value = np.sqrt(np.mean(pairs or [(0, 0)], 0))
            if of_loss > 0 and of_value > 0 and math.isfinite(of_loss + of_value):
                # Where a limit cannot be met, its gradient fades while the excess stays. The unit
                # must not follow that to infinity.
                new = np.array([of_loss, max(of_value, self.peaks[1, k] * left[k])])
                old = self.norms[:, k] if self.norms[0, k] else new
                self.norms[:, k] = np.maximum(np.sqrt(old * new), [_FALL * old[0], new[1] / 2])
        self.peaks = np.maximum(self.peaks, self.norms)

    def of_entries(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's unit when all pull together, and its largest when it pulls alone.

        Where no gradient could be measured, it is the loss over the `sizes` of the values.
        """
        guess = (self.largest_loss or _NOMINAL_LOSS) / sizes
        is_known = self.norms[0] > 0
        of_value = np.where(is_known, self.norms[1], 1.0)
        unit, peak = (
            np.where(is_known, of[0] / of_value, guess) for of in (self.norms, self.peaks)
        )
        return unit / len(self), peak * math.sqrt(self.entries)
