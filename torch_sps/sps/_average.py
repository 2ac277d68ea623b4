"""The running mean of the iterates, in which the gradients' noise cancels."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from torch_sps.prox.norms import Polytope
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.regularizers.resolvents import Step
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


def averaged(latest: Mapping[Slot, Tensor], taus: Mapping[Slot, Step]) -> dict[Slot, Tensor]:
    """The `latest` solution, but for the slots with a τ the mean, made sparse and feasible."""
    slots = list(taus)

    def mean(slot: Slot) -> Tensor:
        held = shards.local(slot.state[AVERAGE])
        return held if slot.state[COUNT] else latest[slot].to(held.dtype)

    def pattern(term: Term) -> list[Tensor] | None:
        if isinstance(term.op, Polytope):
            # Its iterates circle, so the latest has zeros where the mean has weight. The dual
            # tells which entries are pressed against zero for good.
            return resolvents.resolve_at(term, resolvents.arguments(term, mean, taus), 1.0)
        return [latest[slot].to(mean(slot).dtype) for slot in term.slots]

    return {**latest, **{slot: mean(slot) for slot in slots}, **imitate(slots, mean, pattern)}
