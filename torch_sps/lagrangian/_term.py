"""One term of a `Lagrangian`: what the user asked for, and what it adds to a batch's gradient."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.lagrangian._estimate import Estimate, Sample
from torch_sps.lagrangian._gradients import squared_norms
from torch_sps.lagrangian._map import Map
from torch_sps.lagrangian._multipliers import Multipliers
from torch_sps.lagrangian._units import Measurement
from torch_sps.prox import CVaR
from torch_sps.prox.registry import resolve
from torch_sps.regularizers import maps


class Term:
    def __init__(self, name: str, given: Any) -> None:
        group = given if isinstance(given, Mapping) else {"prox": given}
        if "prox" not in group or not (callable(group["prox"]) or isinstance(group["prox"], str)):
            raise TypeError(
                f"The term {name} must be an operator, such as prox.Box(upper=0.1), or a dict with "
                f'the key "prox"; got {given!r}.'
            )
        options = {key: value for key, value in group.items() if key not in ("prox", "map")}
        self.name, self.op = name, resolve(group["prox"], options)
        if callable(group["prox"]) and not hasattr(group["prox"], "is_constraint"):
            raise TypeError(
                f"The term {name} is a plain function. Set its attribute is_constraint to True if "
                "it projects onto a set, or else to False."
            )
        if not self.op.is_convex:
            raise ValueError(f"The term {name} needs a convex operator, and {self.op!r} is not.")
        self.source = None if group.get("map") is None else maps.read_source(group["map"])
        #: None until the first value has shown the shape.
        self.multipliers: Multipliers | None = None

    def describe(self) -> str:
        """Identifies the term in checkpoints."""
        return self.op._describe() + " of a map" * (self.source is not None)

    def is_of_the_batch(self, given: Estimate) -> bool:
        """Whether it is the tail of this batch's own samples, which needs no memory."""
        is_plain = given.count is None and given.index is None and self.source is None
        return is_plain and isinstance(self.op, CVaR) and self.multipliers is None

    def tail(self, sample: Sample) -> np.ndarray:
        assert isinstance(self.op, CVaR)
        self._checked(self.op.check_shape, sample.shape)
        return self.op._worst(torch.from_numpy(sample.values).view(sample.shape)).numpy().ravel()

    def fitted(self, sample: Sample, like: Tensor | None = None) -> Multipliers:
        """Multipliers with room for this sample: the present ones if they have. Changes nothing."""
        held, shape, is_indexed = self.multipliers, sample.shape, sample.places is not None
        if held is None:
            return self._checked(self._first, shape, is_indexed, like)
        if is_indexed != held.is_indexed:
            raise ValueError(f"{self.name} must have an `index` on every call, or on none.")
        if shape[is_indexed:] != held.shape[is_indexed:]:
            raise ValueError(
                f"{self.name} has the shape {shape}, but before it had {held.shape}. Each entry "
                "has its own multiplier. Take the mean over the batch; or give absent groups a "
                "`count` of 0; or, for a limit on each sample, pass their numbers as `index`."
            )
        return self._checked(held.grown, shape[0]) if shape > held.shape else held

    def _first(self, shape: tuple[int, ...], is_indexed: bool, like: Tensor | None) -> Multipliers:
        if is_indexed:
            if self.source is not None:
                raise ValueError(
                    'a "map" cannot go with an `index`. Use `count` for absent entries.'
                )
            # Limits that differ from row to row tell how many rows there are.
            options = (value for value in vars(self.op).values() if isinstance(value, Tensor))
            shape = max([shape, *((len(o), *shape[1:]) for o in options if o.dim() == len(shape))])
        if 0 in shape:
            raise ValueError("its first value must not be empty.")
        mapping = None
        if self.source is not None:
            like = torch.zeros((), device="cpu") if like is None else like
            mapping = Map.of(self.source, like.new_zeros(shape, dtype=state_dtype(like)))
        return Multipliers(self.op, shape, is_indexed, mapping)

    def _checked(self, action: Any, *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except ValueError as error:
            raise ValueError(f"The term {self.name}: {error}") from None


def pull(value: Tensor, weights: np.ndarray, sample: Sample) -> Tensor:
    """⟨weights, value⟩, in at least float32, and whatever the absent entries hold."""
    if value.dtype.itemsize < 4:
        value = value.float()
    if value.dim() == 0 and sample.counts[0]:
        return value * weights.item()
    if np.count_nonzero(sample.counts) < len(weights):
        value = value.where(_like(value, sample.counts) > 0, 0.0)
    return (value * _like(value, weights)).sum()


def measure(
    loss: Tensor | None, value: Tensor, directions: dict[int, np.ndarray], entries: int
) -> Measurement:
    """With no loss, a gradient of norm 1 stands in for its own."""
    size, weights = (
        0.0 if loss is None else loss.item(),
        [_like(value, d) for d in directions.values()],
    )
    has_graphs = value.requires_grad and (loss is None or loss.requires_grad)
    if not (norms := has_graphs and squared_norms(loss, value, weights)):
        return Measurement(size, 0.0, {}, entries)
    of_values = dict(zip(directions, norms[1:], strict=True))
    return Measurement(size, 1.0 if loss is None else norms[0], of_values, entries)


def _like(value: Tensor, flat: np.ndarray) -> Tensor:
    return torch.from_numpy(flat.reshape(value.shape)).to(value.device, value.dtype, copy=True)
