"""What the method remembers of each fit from step to step."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

Selection = TypeVar("Selection", bound="Rows")


@dataclasses.dataclass
class Rows:
    """Fields that all have a row for each fit."""

    def __getitem__(self: Selection, chosen: Tensor) -> Selection:
        """The fits at which a mask is true. If that is all of them, nothing is copied."""
        if chosen.all():
            return self
        rows = chosen.nonzero()[:, 0]
        return type(self)(**{name: value[rows] for name, value in vars(self).items()})


@dataclasses.dataclass
class State(Rows):
    #: Why a fit has stalled, as an index into `_ending.CAUSES`.
    cause: Tensor
    #: Zero before the first step.
    damping: Tensor
    #: Where the last step ended, and how much of that may be rounding.
    loss: Tensor
    noise: Tensor
    #: The reduction that the last step predicted.
    predicted: Tensor
    #: The steps since the closure last changed.
    age: Tensor
    #: The fewest combinations of the parameters that had no effect in one of the first steps.
    redundant: Tensor
    #: 1 if the parameters have like units, 0 if not, and NaN before that is measured.
    alike: Tensor
    #: How large each parameter has lately been, as (fits, n).
    sizes: Tensor

    @classmethod
    def of(cls, sizes: Tensor, known: Mapping[str, Any]) -> "State":
        """From what a checkpoint's notes have of the other fields."""
        fields = {
            name: sizes.new_zeros(len(sizes))
            + torch.as_tensor(known.get(name, fresh), dtype=sizes.dtype, device=sizes.device)
            for name, fresh in _FRESH.items()
        }
        return cls(**fields, sizes=sizes)

    def put(self, chosen: Tensor, part: "State") -> None:
        """The inverse of `self[chosen]`."""
        if part is not self:
            rows = chosen.nonzero()[:, 0]
            for name, value in vars(self).items():
                value.index_copy_(0, rows, getattr(part, name))


_FRESH = {
    **dict.fromkeys(("cause", "damping", "noise", "age"), 0.0),
    **dict.fromkeys(("loss", "predicted", "redundant"), math.inf),
    "alike": math.nan,
}
