"""The running mean of the iterates, in which the gradients' noise cancels."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.solution.imitation import imitate

#: The state keys of the mean, and of the number of iterates in it.
AVERAGE, COUNT = "average", "averaged"

#: For each slot that has a mean, the coming iterate's weight in it, which is 0 before its start.
Weights = Mapping[Slot, float]


def read_start(average_from: Any) -> int | None:
    if average_from is None:
        return None
    if isinstance(average_from, bool) or not hasattr(average_from, "__index__") or average_from < 0:
        raise ValueError(
            "average_from is a count of steps, such as a quarter of the run's, or None; got "
            f"{average_from!r}."
        )
    return int(average_from)


def weights(slots: Iterable[Slot], has_begun: bool) -> Weights:
    return {slot: 1 / (slot.state[COUNT] + 1) if has_begun else 0.0 for slot in slots}


def count(weights: Weights) -> None:
    for slot, weight in weights.items():
        slot.state[COUNT] += weight > 0


def averaged(latest: Mapping[Slot, Tensor], slots: list[Slot]) -> dict[Slot, Tensor]:
    """The `latest` solution, but on these slots the mean, made sparse and feasible."""

    def mean(slot: Slot) -> Tensor:
        held = shards.local(slot.state[AVERAGE])
        return held if slot.state[COUNT] else latest[slot].to(held.dtype)

    def pattern(term: Term) -> list[Tensor] | None:
        return [latest[slot].to(mean(slot).dtype) for slot in term.slots]

    return {**latest, **{slot: mean(slot) for slot in slots}, **imitate(slots, mean, pattern)}
