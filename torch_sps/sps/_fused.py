"""The SPS update through the compiled kernels: one call a half for all tensors of a dtype."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.kernels import encoding, plan
from torch_sps.kernels.encoding import Slices
from torch_sps.kernels.plan import NONE, Plan, as_parameter, as_state
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, terms_on
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps._plain import MEAN, Gradients
from torch_sps.sps._rates import Rates


class Batch(Plan):
    """The plan for SPS: for each tensor a record, and then one for each of its operators."""

    def __init__(self, slots: Sequence[Slot], adam: bool) -> None:
        super().__init__(slots)
        self.adam, members = adam, set(slots)
        self.finds_own_tau = {slot for slot in slots if self._finds_own_tau(slot, members)}

        moments = ("exp_avg", "exp_avg_sq", MEAN) if adam else ()
        self._buffers = [
            (slot.state, key) for slot in slots for key in ("z", *moments, *slot.terms)
        ]
        self._sharded = any(shards.is_sharded(slot.param) for slot in slots)
        self._forms = [(shards.local(slot.param).stride(), slot.param.dtype) for slot in slots]
        records = [number for slot in slots for number in self._records(slot)]
        self._plan = torch.tensor(records, dtype=torch.float64, device="cpu")

    def look_ahead(self, gradients: Gradients, rates: Sequence[Rates]) -> None:
        self._call(plan.ops().look_ahead, gradients, rates, [], [])

    def update(
        self,
        gradients: Gradients,
        rates: Sequence[Rates],
        taus: Mapping[Slot, Step],
        points: Mapping[tuple[Slot, str], Tensor],
    ) -> None:
        operands = []
        for source in self._operands:
            if isinstance(source, Slot):
                operands.append(as_state(torch.as_tensor(taus[source]), source))
            elif isinstance(source, tuple):
                operands.append(as_state(points[source], source[0]))
            else:
                operands.append(source)
        own = {} if self.adam else taus
        scalar_taus = [own.get(slot) or rates[slot.group].tau for slot in self.slots]
        self._call(plan.ops().update, gradients, rates, operands, scalar_taus)

    def _call(
        self,
        op: Any,
        gradients: Gradients,
        rates: Sequence[Rates],
        operands: list[Tensor],
        taus: list[Any],
    ) -> None:
        params = written = [slot.param for slot in self.slots]
        state = [held[key] for held, key in self._buffers]
        if self._sharded:
            params, state = list(map(shards.local, params)), list(map(shards.local, state))
        grads = [
            grad
            if (grad := gradients[slot]) is not None and (grad.stride(), grad.dtype) == form
            else as_parameter(grad, param)
            for slot, param, form in zip(self.slots, params, self._forms, strict=True)
        ]
        counts = [slot.state["step"] + 1 for slot in self.slots] if self.adam else []
        numbers = [number for rate in rates for number in rate]
        op.default(params, state, grads, operands, self._plan, numbers, taus, counts)
        # So that autograd notices a graph that was built before this step.
        torch.autograd.graph.increment_version(written)

    def _finds_own_tau(self, slot: Slot, members: set[Slot]) -> bool:
        family = slot.tied or (slot,)
        if slot.tied and not self.adam:
            return False  # the largest of a few numbers is Python's work
        return (
            members.issuperset(family)
            and self.native_terms.issuperset(terms_on(family))
            and encoding.slices_over(shards.local(slot.param), slot.coupled) is not None
        )

    def _records(self, slot: Slot) -> list[float]:
        has_mean = shards.is_sharded(slot.param)  # the engine has summed it over the ranks
        tau_operand, tau_table, slices = NONE, NONE, Slices()
        if self.adam and slot not in self.finds_own_tau:
            tau_operand = self._operand(slot)
        elif self.adam and (slot.coupled or slot.tied):
            tau_table = self._table(slot.tied[0] if slot.tied else slot)
            slices = encoding.slices_over(shards.local(slot.param), slot.coupled) or slices
        record: list[float] = [slot.group, len(slot.terms), has_mean, tau_operand, tau_table]
        record += slices
        for key, term in slot.terms.items():
            record += self._operator_record(slot, key, term)
        return record
