"""Which operator acts on which tensor: the graph that regularizer groups make."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_sps.foundation.checkpoint import parameter_name
from torch_sps.prox import Prox
from torch_sps.regularizers import maps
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
    #: The terms that read this parameter through a map. They are not in `terms`, and tie nothing.
    mapped: list["Term"] = field(default_factory=list, repr=False)
    #: Its place among the slots of each term, of either kind.
    places: dict["Term", int] = field(default_factory=dict, repr=False)


@dataclass(eq=False, slots=True)
class Term:
    """One operator A_i: a prox on one tensor, on the concatenation of several, or on a map."""

    #: The operator at the strength in force.
    op: Prox
    slots: tuple[Slot, ...]
    #: For each slot, the state key of its share of the dual w_i. Under a map the dual is one
    #: tensor in the map's range, which the first slot keeps under the only key.
    keys: tuple[str, ...]
    joint: bool
    #: The operator as the user gave it, and the number of its regularizer group.
    base: Prox
    source: int
    map: maps.AffineMap | None = None

    def dims_of(self, slot: Slot) -> tuple[int, ...]:
        """The dims of one of its tensors along which the operator mixes entries."""
        ndim = slot.param.dim()
        return tuple(range(ndim)) if self.joint else self.op.coupled_dims(ndim)

    @property
    def couples(self) -> bool:
        """Whether the operator mixes entries, which then need one step size."""
        return self.joint or bool(self.base.coupled_dims(self.slots[0].param.dim()))


class Layout:
    """The slots and terms of an optimizer. It is rebuilt whenever either would change."""

    def __init__(
        self,
        param_groups: Sequence[dict[str, Any]],
        state: Mapping[Tensor, dict[str, Any]],
        regularizers: Sequence[Regularizer],
    ) -> None:
        self.slots: list[Slot] = []
        self.slot_of: dict[Tensor, Slot] = {}
        lazy = set()
        for index, group in enumerate(param_groups):
            for position, param in enumerate(group["params"]):
                name, place = parameter_name(group, index, position), len(self.slots)
                self.slot_of[param] = slot = Slot(param, state[param], index, name, place)
                self.slots.append(slot)
                if is_lazy(param):  # it counts as empty and frozen until its module has run
                    slot.param = torch.empty(0, dtype=param.dtype, device=param.device)
                    lazy.add(slot)
        self.params = [slot.param for slot in self.slots]
        self.accelerators = {param.device for param in self.params if not param.is_cpu}
        self.terms: list[Term] = []
        self.mapped: list[Term] = []
        #: For each regularizer group, its terms and the strength that they have.
        self.terms_of: list[list[Term]] = []
        self.strengths = [1.0] * len(regularizers)
        #: Whether these strengths will stay: no ramp is left, and none was rewritten since.
        self.is_steady = False
        #: For an optimizer to keep what it derives from the layout.
        self.plans: Any = None
        for regularizer in regularizers:
            self.terms_of.append([])
            chosen = tuple(s for p in regularizer.positions if (s := self.slots[p]) not in lazy)
            if regularizer.map is not None:
                if len(chosen) == len(regularizer.positions):
                    self._add_mapped(regularizer.op, chosen, regularizer.map)
            elif chosen:
                for layer in regularizer.op._layers():
                    for members in [chosen] if regularizer.joint else [(s,) for s in chosen]:
                        self._add_term(layer, members, regularizer.joint)

    def __del__(self) -> None:
        # Slots and terms refer to each other, which would hold the state until a full collection.
        for slot in self.slots:
            slot.terms, slot.tied, slot.mapped, slot.places = {}, (), [], {}

    def set_strength(self, source: int, strength: float) -> None:
        """Swap the operators of a regularizer group for the same at another strength."""
        self.strengths[source] = strength
        scaled: dict[int, Prox] = {}
        for term in self.terms_of[source]:
            if id(term.base) not in scaled:
                scaled[id(term.base)] = term.base._at_strength(strength)
            former, term.op = term.op, scaled[id(term.base)]
            if type(former) is not type(term.op):  # plans follow a mere change of options
                self.plans = None

    def _add_term(self, op: Prox, members: tuple[Slot, ...], joint: bool) -> None:
        keys = tuple(f"dual_{len(slot.terms)}" for slot in members)
        term = Term(op, members, keys, joint, op, len(self.terms_of) - 1)
        self.terms.append(term)
        self.terms_of[-1].append(term)
        for place, slot in enumerate(members):
            slot.terms[keys[place]], slot.places[term] = term, place
            slot.coupled = tuple(sorted({*slot.coupled, *term.dims_of(slot)}))
        if joint:
            tied = tuple(slot for family in families(members) for slot in family)
            for slot in tied:
                slot.tied = tied

    def _add_mapped(self, op: Prox, members: tuple[Slot, ...], source: maps.Source) -> None:
        mapping = maps.build(source, [slot.param for slot in members])
        for layer in op._layers():
            keys = (f"mapped_{len(members[0].mapped)}",)
            term = Term(layer, members, keys, False, layer, len(self.terms_of) - 1, mapping)
            self.mapped.append(term)
            self.terms_of[-1].append(term)
            for place, slot in enumerate(members):
                slot.mapped.append(term)
                slot.places[term] = place

    def with_ties(self, slots: Iterable[Slot]) -> list[Slot]:
        """These slots and all that joint operators tie to them, in the optimizer's order."""
        chosen = set(slots)
        if len(chosen) == len(self.slots):
            return self.slots
        for slot in {slot.tied[0] for slot in chosen if slot.tied}:
            chosen.update(slot.tied)
        return sorted(chosen, key=lambda slot: slot.position)


def families(slots: Iterable[Slot]) -> list[tuple[Slot, ...]]:
    """The sets of tied slots that these belong to, each once. An untied slot is a set by itself."""
    return list({(slot.tied or (slot,))[0]: slot.tied or (slot,) for slot in slots}.values())


def terms_on(slots: Iterable[Slot]) -> list[Term]:
    """Each term that acts on any of these slots, once."""
    return list(dict.fromkeys(term for slot in slots for term in slot.terms.values()))


def mapped_on(slots: Iterable[Slot]) -> list[Term]:
    """Each term that reads any of these slots through a map, once."""
    return list(dict.fromkeys(term for slot in slots for term in slot.mapped))
