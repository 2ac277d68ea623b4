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
#: A measurement lowers a unit to no less than this share. A loss that is solved for the moment,
#: since the limit is not pulling yet, has no gradient, and says nothing of the answer.
_FALL = 0.9
#: The size of a loss that is zero and flat. Once the model moves, the unit is measured.
_NOMINAL_LOSS = 1e-3


class Measurement(NamedTuple):
    """On one batch."""

    loss: float
    #: ‖∇loss‖², and ‖∇value‖² by the number of each unit. None is there if autograd refused.
    of_loss: float
    of_values: dict[int, float]
    #: How many entries were behind each of those.
    entries: int


def is_due(updates: int) -> bool:
    return updates % _PERIOD == 0 or not updates & (updates - 1)


@dataclasses.dataclass
class Units:
    #: Zero until it has been measured.
    unit: np.ndarray
    #: The largest unit, and the largest ‖∇value‖, that have been seen.
    peak: np.ndarray
    steepest: np.ndarray
    largest_loss: float = 0.0
    entries: int = 1

    @classmethod
    def of(cls, entries: int, are_alike: bool) -> "Units":
        size = 1 if are_alike or entries > _MOST_UNITS else entries
        return cls(np.zeros(size), np.zeros(size), np.zeros(size))

    def wanted(self, updates: int) -> list[int]:
        """Which units to measure now: the unknown ones, and the others in turn. All ranks agree."""
        turn = (updates // _PERIOD + min(updates, _PERIOD).bit_length()) % len(self.unit)
        return sorted({turn, *np.flatnonzero(self.unit == 0).tolist()})

    def absorb(self, measurements: Sequence[Measurement], left: np.ndarray) -> None:
        """`left` has, for each unit, the share of its largest excess that is still there."""
        self.entries = max(1, *(each.entries for each in measurements))
        losses = (abs(each.loss) for each in measurements if math.isfinite(each.loss))
        self.largest_loss = max([self.largest_loss, *losses])
        for k in {k for each in measurements for k in each.of_values}:
            pairs = [(m.of_loss, m.of_values[k]) for m in measurements if m.of_values.get(k)]
            of_loss, of_value = np.sqrt(np.mean(pairs or [(0, 0)], 0))
            if of_loss > 0 and of_value > 0 and math.isfinite(of_loss + of_value):
                self.steepest[k] = max(self.steepest[k], of_value)
                # Where a limit cannot be met, its gradient fades while the excess stays. The unit
                # must not follow that to infinity.
                unit = of_loss / max(of_value, self.steepest[k] * left[k])
                self.unit[k] = max(math.sqrt(unit * (self.unit[k] or unit)), _FALL * self.unit[k])
        self.peak = np.maximum(self.peak, self.unit)

    def of_entries(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's unit when all pull together, and its largest when it pulls alone.

        Where no gradient could be measured, it is the loss over the `sizes` of the values.
        """
        guess = (self.largest_loss or _NOMINAL_LOSS) / sizes
        unit, peak = (np.where(each > 0, each, guess) for each in (self.unit, self.peak))
        return unit / len(self.unit), peak * math.sqrt(self.entries)
