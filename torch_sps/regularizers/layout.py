"""Which operator acts on which tensor: the graph that regularizer groups make."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_sps.foundation.checkpoint import parameter_name
from torch_sps.prox import Prox
from torch_sps.regularizers.groups import Regularizer


@dataclass(eq=False, slots=True)
class Slot:
    """One parameter, with its state and the operators that act on it."""

    param: Tensor
    state: dict[str, Any]
    group: int
    name: str
    #: Its place among all the optimizer's parameters.
    position: int
    #: The terms on this parameter, each under the state key of its dual.
    terms: dict[str, "Term"] = field(default_factory=dict, repr=False)
    #: The dims along which some operator couples entries.
    coupled: tuple[int, ...] = ()
    #: The slots that joint operators connect it to, itself included; empty if there are none.
    tied: tuple["Slot", ...] = field(default=(), repr=False)


@dataclass(eq=False, slots=True)
class Term:
    """One operator A_i: a prox on one tensor, or on the concatenation of several."""

    op: Prox
    slots: tuple[Slot, ...]
    #: For each slot, the state key of its share of the dual w_i.
    keys: tuple[str, ...]
    joint: bool


class Layout:
    """The slots and terms of an optimizer. It is rebuilt whenever either would change."""

    def __init__(
        self,
        param_groups: Sequence[dict[str, Any]],
        state: Mapping[Tensor, dict[str, Any]],
        regularizers: Iterable[Regularizer],
    ) -> None:
        self.slots: list[Slot] = []
        for index, group in enumerate(param_groups):
            for position, param in enumerate(group["params"]):
                name = parameter_name(group, index, position)
                self.slots.append(Slot(param, state[param], index, name, len(self.slots)))
        self.slot_of = {slot.param: slot for slot in self.slots}
        self.params = list(self.slot_of)
        self.terms: list[Term] = []
        #: For an optimizer to keep what it derives from the layout.
        self.plans: Any = None
        for op, positions, joint in regularizers:
            chosen = tuple(self.slots[position] for position in positions)
            for layer in op._layers():
                for members in [chosen] if joint else [(slot,) for slot in chosen]:
                    self._add_term(layer, members, joint)

    def __del__(self) -> None:
        # Slots and terms refer to each other, which would hold the state until a full collection.
        for slot in self.slots:
            slot.terms, slot.tied = {}, ()

    def _add_term(self, op: Prox, members: tuple[Slot, ...], joint: bool) -> None:
        term = Term(op, members, tuple(f"dual_{len(slot.terms)}" for slot in members), joint)
        self.terms.append(term)
        for slot, key in zip(members, term.keys, strict=True):
            slot.terms[key] = term
            ndim = slot.param.dim()
            dims = range(ndim) if joint else op.coupled_dims(ndim)
            slot.coupled = tuple(sorted({*slot.coupled, *dims}))
        if joint:
            tied = tuple(dict.fromkeys(s for member in members for s in member.tied or (member,)))
            for slot in tied:
                slot.tied = tied

    def with_ties(self, slots: Iterable[Slot]) -> list[Slot]:
        """These slots and all that joint operators tie to them, in the optimizer's order."""
        chosen = set(slots)
        if len(chosen) == len(self.slots):
            return self.slots
        for slot in {slot.tied[0] for slot in chosen if slot.tied}:
            chosen.update(slot.tied)
        return [slot for slot in self.slots if slot in chosen]


def terms_on(slots: Iterable[Slot]) -> list[Term]:
    """Each term that acts on any of these slots, once."""
    return list(dict.fromkeys(term for slot in slots for term in slot.terms.values()))
