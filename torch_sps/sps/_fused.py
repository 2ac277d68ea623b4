"""The SPS update through the compiled kernels: one call a half for all tensors of a dtype."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.kernels import encoding, plan
from torch_sps.kernels.encoding import Slices
from torch_sps.kernels.plan import NONE, Plan, as_state
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, Term, families, terms_on
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps._average import AVERAGE, Weights
from torch_sps.sps._plain import SINGLE_CALL, Floors, Gradients
from torch_sps.sps._rates import Rates


class Batch(Plan):
    """The plan for SPS: for each tensor a record, and then one for each of its operators."""

    def __init__(self, slots: Sequence[Slot], adam: bool) -> None:
        self.adam, members = adam, set(slots)
        native = {term for term in terms_on(slots) if plan.is_native(term, members)}
        self.finds_own_tau = {
            slot
            for family in families(slots)
            if self._finds_own_tau(family, members, native)
            for slot in family
        }
        super().__init__(slots, native)

    def look_ahead(self, gradients: Gradients, rates: Sequence[Rates], floors: Floors) -> None:
        self._half(plan.ops().look_ahead, gradients, rates, [], [], floors)

    def update(
        self,
        gradients: Gradients,
        rates: Sequence[Rates],
        taus: Mapping[Slot, Step],
        points: Mapping[tuple[Slot, str], Tensor],
        floors: Floors,
        weights: Weights,
    ) -> None:
        self._follow_strengths()
        operands = []
        for source in self._operands:
            if isinstance(source, Slot):
                operands.append(as_state(torch.as_tensor(taus[source]), source))
            elif isinstance(source, tuple):
                operands.append(as_state(points[source], source[0]))
            else:
                operands.append(source)
        own = [] if self.adam else [taus.get(s) or rates[s.group].tau for s in self.slots]
        if weights:
            own = [n for tau, s in zip(own, self.slots, strict=True) for n in (tau, weights[s])]
        self._half(plan.ops().update, gradients, rates, operands, own, floors)

    def _half(
        self,
        op: Any,
        gradients: Gradients,
        rates: Sequence[Rates],
        operands: list[Tensor],
        taus: list[Any],
        floors: Floors,
    ) -> None:
        counts = []
        if self.adam:
            counts = [slot.state["step"] + 1 for slot in self.slots]
            taus = [floors.get(slot, 0.0) for slot in self.slots]
        numbers = [number for rate in rates for number in rate]
        self._call(op, gradients, operands, numbers, taus, counts)

    def _finds_own_tau(self, family: Sequence[Slot], members: set[Slot], native: set[Term]) -> bool:
        if family[0].tied and not self.adam:
            return False  # the largest of a few numbers is Python's work
        return (
            members.issuperset(family)
            and native.issuperset(terms_on(family))
            and all(encoding.slices_over(shards.local(s.param), s.coupled) for s in family)
        )

    def _buffers(self, slot: Slot) -> Iterable[str]:
        moments = ("exp_avg", "exp_avg_sq") if self.adam else ()
        return ("z", *moments, *([AVERAGE] if AVERAGE in slot.state else []), *slot.terms)

    def _record(self, slot: Slot) -> None:
        has = SINGLE_CALL in slot.state, AVERAGE in slot.state
        tau_operand, tau_table, slices = NONE, NONE, Slices()
        if self.adam and slot not in self.finds_own_tau:
            tau_operand = self._operand(slot)
        elif self.adam and (slot.coupled or slot.tied):
            tau_table = self._table(slot.tied[0] if slot.tied else slot)
            slices = encoding.slices_over(shards.local(slot.param), slot.coupled) or slices
        self._numbers += [len(slot.terms), slot.group, *has, tau_operand, tau_table, *slices]
        for key, term in slot.terms.items():
            self._record_operator(slot, key, term)
