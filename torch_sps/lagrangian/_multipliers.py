"""The multipliers of one term, once its shape is known."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_sps.lagrangian import _operators as operators
from torch_sps.lagrangian import _rule as rule
from torch_sps.lagrangian._arrays import Places, clip
from torch_sps.lagrangian._estimate import Sample
from torch_sps.lagrangian._map import Map
from torch_sps.lagrangian._units import Measurement, Units, is_due
from torch_sps.prox import Prox

#: Below this share of its unit a limit's multiplier moves by addition, above it by factors.
_KNEE = 0.4
#: In units. The loss is then all but ignored, so more would only swamp the optimizer's moments.
_CEILING = 50.0
#: A limit is out of reach if, over this many updates near the ceiling, its excess does not fall
#: below this share.
_PATIENCE, _PROGRESS = 256, 0.9
#: The attributes that a checkpoint holds as they are.
_CARRIED = ("table", "knee", "ceiling", "updates", "pressed")


class Multipliers:
    def __init__(
        self, op: Prox, shape: tuple[int, ...], is_indexed: bool, mapping: Map | None
    ) -> None:
        #: `shape` is that of the user's value, and the operator's is that after the map.
        self.shape, self.is_indexed, self.map = shape, is_indexed, mapping
        self.operator = operators.build(op, mapping.offset.shape if mapping else shape, is_indexed)
        self.table = np.zeros((len(rule.State._fields), math.prod(self.operator.shape)))
        self.table[0] = self.operator.start()
        self.units = Units.of(self.table.shape[1], self.operator.is_pooled)
        self.updates = 0
        #: When the multipliers came near their ceiling, and the violation then.
        self.pressed: tuple[int, float] | None = None
        self.knee, self.ceiling = np.zeros((2, self.table.shape[1]))

    @property
    def state(self) -> rule.State:
        return rule.State(*self.table)

    def grown(self, rows: int) -> "Multipliers":
        """A copy with room for a higher index."""
        grown = Multipliers(self.operator.op, (rows, *self.shape[1:]), True, None)
        size, start = self.table.shape[1], grown.table[0, 0]
        grown.table[:, :size] = self.table
        if start:  # shares, which make room for the newcomers'
            grown.table[0, :size] *= size / grown.table.shape[1]
        grown.units, grown.updates, grown.pressed = self.units, self.updates, self.pressed
        return grown

    def weights(self, sample: Sample) -> np.ndarray:
        """The Lagrangian's derivative with respect to each entry of a batch's value."""
        y = self.table[0] if sample.places is None else self.table[0, sample.places]
        if self.is_indexed and not self.operator.op.is_constraint:  # the batch stands for all
            y *= self.table.shape[1] / max(len(y), 1)
        return self._pulled(y, sample)

    def directions(self, sample: Sample) -> dict[int, np.ndarray]:
        """For each unit that is due to be measured, the weights of a value that shows it."""
        if not (self.operator.op.is_constraint and is_due(self.updates)):
            return {}
        size = self.table.shape[1] if sample.places is None else len(sample.places)
        if len(self.units) > 1:
            return {
                k: self._pulled(np.eye(size)[k], sample) for k in self.units.wanted(self.updates)
            }
        # Under random signs the squared norms add up, and no two gradients cancel.
        signs = np.random.default_rng(self.updates).choice([-1.0, 1.0], size)
        return {0: self._pulled(signs, sample)}

    def must_wait(self, sample: Sample) -> bool:
        """Whether the sample is to be kept until more entries have come."""
        return self.map is None and 0 < int(np.count_nonzero(sample.counts)) < self.operator.quorum

    def update(self, sample: Sample, measurements: Sequence[Measurement], pace: float) -> None:
        sample = sample if self.map is None else self.map.image(sample)
        at, value, count = _present(sample)
        if at is None:
            return
        if is_due(self.updates) or np.count_nonzero(self.knee) < len(self.knee):
            self._rescale(at, value, measurements)
        self.updates += 1
        knee, ceiling = self.knee[at], self.ceiling[at]
        y = rule.advance(self.table, at, value, count, knee, self.operator, self.updates, pace)
        self.table[0, at] = clip(y, -ceiling, ceiling)

    def violation(self) -> float:
        """The distance of the running mean from the set, in the entries that have been seen."""
        mean, seen = self.state.mean, self.state.samples > 0
        return float(np.linalg.norm((mean - self.operator.nearest(mean, slice(None)))[seen]))

    def is_out_of_reach(self) -> bool:
        """After an update: whether the multipliers have done all they can, and to no effect."""
        if not is_due(self.updates):
            return False
        is_pressed = (np.abs(self.table[0]) > self.ceiling / 2)[self.ceiling > 0].any()
        if not (is_pressed and (violation := self.violation())):
            self.pressed = None
        elif self.pressed is None or violation < _PROGRESS * self.pressed[1]:
            self.pressed = self.updates, violation
        return self.pressed is not None and self.updates - self.pressed[0] >= _PATIENCE

    def save(self) -> dict[str, Any]:
        parts = {"units": self.units, "map": self.map}
        saved = {
            key: None if part is None else dataclasses.asdict(part) for key, part in parts.items()
        }
        return saved | {key: getattr(self, key) for key in ("shape", "is_indexed", *_CARRIED)}

    @classmethod
    def load(cls, op: Prox, saved: dict[str, Any]) -> "Multipliers":
        mapping = saved["map"] and Map(**saved["map"])
        loaded = cls(op, tuple(saved["shape"]), saved["is_indexed"], mapping)
        vars(loaded).update({key: saved[key] for key in _CARRIED}, units=Units(**saved["units"]))
        return loaded

    def _pulled(self, y: np.ndarray, sample: Sample) -> np.ndarray:
        y = y if self.map is None else y @ self.map.matrix
        return y if np.count_nonzero(sample.counts) == len(y) else y * (sample.counts > 0)

    def _rescale(self, at: Places, value: Any, measurements: Sequence[Measurement]) -> None:
        """Renew the knees and the ceilings, given the `value` of the entries `at`."""
        state, x = self.state, self.state.mean.copy()
        x[at] = value
        if not self.operator.op.is_constraint:
            slope = self.operator.slope(x) or np.abs(state.multiplier).mean() or 1.0
            self.knee[:], self.ceiling[:] = self.operator.knee * slope, math.inf
            return
        if measurements:
            spread, widest = state.spread, state.widest
            if len(self.units) == 1:
                spread, widest = spread.sum(keepdims=True), widest.sum(keepdims=True)
            self.units.absorb(measurements, spread / np.where(widest > 0, widest, math.inf))
        sizes = np.maximum(state.widest, np.abs(x))
        unit, peak = self.units.of_entries(np.where(sizes > 0, sizes, sizes.max() or 1.0))
        self.knee[:], self.ceiling[:] = _KNEE * unit, _CEILING * peak


def _present(sample: Sample) -> tuple[Places | None, Any, Any]:
    """The places, values and counts of the entries that have samples. One entry is a number."""
    values, counts, places, _ = sample
    if places is None and len(values) == 1:
        return 0 if counts[0] else None, values.item(), counts.item()
    if 0 < np.count_nonzero(counts) == len(counts):
        return slice(None) if places is None else places, values, counts
    kept = np.flatnonzero(counts)
    at = kept if places is None else places[kept]
    return at if len(at) else None, values[kept], counts[kept]
