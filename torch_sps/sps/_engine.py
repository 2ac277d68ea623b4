"""Runs one half of an SPS iteration, sharing the tensors out between the two back ends."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch_sps.kernels import trust
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Layout, Slot, mapped_on, terms_on
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps import _fused as fused
from torch_sps.sps import _plain as plain
from torch_sps.sps._average import Weights
from torch_sps.sps._plain import Floors, Gradients, Pulls
from torch_sps.sps._rates import Rates


class Engine:
    """The plan for one set of slots, kept for as long as the same ones have gradients.

    Everything that can fail, a user's prox above all, runs before anything is written.
    """

    def __init__(self, slots: Sequence[Slot], method: Any, use_kernels: bool | None) -> None:
        self.slots, self.adam = slots, (adam := method._adam)
        batches, left = trust.share_out([s for s in slots if not s.mapped], method, use_kernels)
        self.plain_slots = left + [slot for slot in slots if slot.mapped]
        self.mapped = mapped_on(slots)
        self.batches = [fused.Batch(members, adam) for members in batches]

        native = {term for batch in self.batches for term in batch.native_terms}
        self.python_terms = [term for term in terms_on(slots) if term not in native]
        # The slots whose τ Python has to work out.
        own_tau = {slot for batch in self.batches for slot in batch.finds_own_tau}
        self.tau_slots = [slot for slot in slots if slot not in own_tau]

    def look_ahead(
        self, gradients: Gradients, rates: Sequence[Rates], pulls: Pulls, floors: Floors
    ) -> None:
        for batch in self.batches:
            batch.look_ahead(gradients, rates, floors)
        if self.plain_slots:
            plain.look_ahead(_among(gradients, self.plain_slots), rates, pulls, floors)

    def update(
        self,
        gradients: Gradients,
        rates: Sequence[Rates],
        pulls: Pulls,
        floors: Floors,
        weights: Weights,
    ) -> None:
        if not self.tau_slots:  # the kernels do it all
            for batch in self.batches:
                batch.update(gradients, rates, {}, {}, floors, weights)
            return
        own: dict[Slot, Step] = {slot: rates[slot.group].tau for slot in self.tau_slots}
        for slot in own if self.adam else ():
            rate, count = rates[slot.group], slot.state["step"] + 1
            v = plain.next_second_moment(slot, gradients[slot], rate)
            own[slot] = plain.preconditioner(slot, v, count, rate, floors).mul_(rate.tau)
        taus = resolvents.share_steps(own)
        points = resolvents.resolve(self.python_terms, taus, plain.iterate)

        for batch in self.batches:
            batch.update(gradients, rates, taus, points, floors, weights)
        plain.update(
            _among(gradients, self.plain_slots), rates, taus, points, pulls, floors, weights
        )

    def look_again(self, gradients: Gradients, rates: Sequence[Rates], pulls: Pulls) -> None:
        """After the update of `single_call=True`. The kernels have done so in the same pass."""
        plain.look_ahead(_among(gradients, self.plain_slots), rates, pulls, {})


def _among(gradients: Gradients, slots: Iterable[Slot]) -> Gradients:
    return {slot: gradients[slot] for slot in slots}


class Plans:
    """What SPS derives from a layout, so that a step need not."""

    def __init__(self, layout: Layout, groups: int, method: type, fused: bool | None) -> None:
        self.most_regularizers = [0] * groups
        for slot in layout.slots:
            most = self.most_regularizers
            most[slot.group] = max(most[slot.group], len(slot.terms) + len(slot.mapped))
        self._build = functools.partial(Engine, method=method, use_kernels=fused)
        self._everyone = layout.slots
        self._engines: dict[tuple[Slot, ...] | None, Engine] = {}

    def engine(self, slots: list[Slot], allocate: Callable[[list[Slot]], None]) -> Engine:
        key = None if slots is self._everyone else tuple(slots)
        if key not in self._engines:
            if len(self._engines) >= 8:  # models with routing use a new set at every step
                del self._engines[next(iter(self._engines))]
            shards.refuse_shared_memory(slots)
            allocate(slots)
            self._engines[key] = self._build(slots)
        return self._engines[key]
