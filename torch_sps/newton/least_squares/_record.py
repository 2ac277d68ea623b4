"""What is remembered of each fit from step to step."""

import dataclasses
import math
from typing import TypeVar

import torch
from torch import Tensor

from .._base import NOISE, RUNNING

#: Steps in a row without real progress, and with a closure that changes and sets no record.
PATIENCE = 50
PATIENCE_WITH_NOISE = 100
#: The share by which the loss must fall to count as progress.
REAL_GAIN = 1e-4

Selection = TypeVar("Selection", bound="PerFit")


@dataclasses.dataclass
class PerFit:
    """Fields that all have a row for each fit."""

    def __getitem__(self: Selection, chosen: Tensor) -> Selection:
        """The fits at which a mask is true. If that is all of them, nothing is copied."""
        if chosen.all():
            return self
        rows = chosen.nonzero()[:, 0]
        return type(self)(**{name: value[rows] for name, value in vars(self).items()})


@dataclasses.dataclass
class Record(PerFit):
    """Everything is a floating-point number, so that the record packs into one table."""

    status: Tensor
    #: Why a fit has stalled, as an index into `_verdict.CAUSES`.
    cause: Tensor
    #: Zero before the first step.
    damping: Tensor
    #: Where the last step ended, and how much of that may be rounding.
    loss: Tensor
    blur: Tensor
    #: The decrease that the last step was expected to bring.
    promise: Tensor
    #: The same two at the last real progress, and the steps since.
    marked_loss: Tensor
    marked_promise: Tensor
    idle_steps: Tensor
    #: The steps since the closure last changed.
    age: Tensor
    #: Whether the search has since started afresh, with no damping.
    retried: Tensor
    #: The fewest combinations of the parameters that had no effect in one of the first steps.
    redundant: Tensor
    #: Across closures that change from step to step.
    best_noisy_loss: Tensor
    noisy_steps: Tensor
    #: How large each parameter has lately been, as (fits, n).
    sizes: Tensor

    @classmethod
    def fresh(cls, x: Tensor) -> "Record":
        record = cls(*x.new_zeros(_WIDTH, len(x)), torch.zeros_like(x))  # type: ignore[call-arg]
        record.best_noisy_loss.fill_(math.inf)
        record.loss.fill_(math.inf)
        record.redundant.fill_(math.inf)
        record._forget(record.status == RUNNING)
        return record

    def pack(self) -> Tensor:
        """All but `sizes`, as bytes. A checkpoint would round floats to the parameters' dtype."""
        return torch.stack(list(vars(self).values())[:_WIDTH]).cpu().double().view(torch.uint8)

    @classmethod
    def unpack(cls, packed: Tensor, sizes: Tensor) -> "Record":
        table = packed.cpu().view(torch.float64).to(sizes, copy=True)
        return cls(*table, sizes)  # type: ignore[call-arg]

    def put(self, chosen: Tensor, part: "Record") -> None:
        """The inverse of `self[chosen]`."""
        if part is not self:
            rows = chosen.nonzero()[:, 0]
            for name, value in vars(self).items():
                value.index_copy_(0, rows, getattr(part, name))

    def differs(self, loss: Tensor) -> Tensor:
        """For which fits the closure or the parameters have been changed since the last step."""
        same = (loss - self.loss).abs() <= self.blur
        return ~same & (loss.isfinite() | self.loss.isfinite())

    def begin(self, loss: Tensor) -> None:
        changed = self.differs(loss)
        self._forget(changed)
        self.noisy_steps = torch.where(loss < self.best_noisy_loss, 0, self.noisy_steps + changed)
        self.best_noisy_loss = torch.where(
            changed, torch.fmin(loss, self.best_noisy_loss), self.best_noisy_loss
        )
        self.status.masked_fill_(self.noisy_steps >= PATIENCE_WITH_NOISE, NOISE)
        self.loss = loss.clone()

    def note_progress(self) -> None:
        """Progress is a lower loss, or, where that hardly moves any more, a shorter way to go."""
        lower = self.loss < (1 - REAL_GAIN) * self.marked_loss - self.blur
        progress = lower | ((self.promise < self.marked_promise / 4) & (self.retried == 0))
        self.marked_loss = torch.where(lower, self.loss, self.marked_loss)
        self.marked_promise = torch.where(progress, self.promise, self.marked_promise)
        self.idle_steps = torch.where(progress, 0, self.idle_steps + 1)
        self.retried.masked_fill_(lower, 0)
        self.age += 1

    def retry(self, chosen: Tensor, damping: float) -> None:
        """Old scales or too much damping may be all that holds these fits back."""
        self.retried.masked_fill_(chosen, 1)
        self.damping.masked_fill_(chosen, damping)
        self.promise.masked_fill_(chosen, math.inf)
        self.idle_steps.masked_fill_(chosen, 0)

    def _forget(self, chosen: Tensor) -> None:
        for field in (self.promise, self.marked_loss, self.marked_promise):
            field.masked_fill_(chosen, math.inf)
        for field in (self.idle_steps, self.retried, self.age):
            field.masked_fill_(chosen, 0)


_WIDTH = len(dataclasses.fields(Record)) - 1
