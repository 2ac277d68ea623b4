"""Runs one step of ProxAdamW, sharing the tensors out between the two back ends."""

from collections.abc import Sequence

from torch_sps.adamw import _fused, _taus
from torch_sps.adamw import _plain as plain
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import in_order
from torch_sps.adamw._plain import Gradients
from torch_sps.adamw._taus import StepSizes
from torch_sps.adamw._update import Answers
from torch_sps.kernels import trust
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Layout, Slot, terms_on
from torch_sps.regularizers.undo import may_fail, undone, undone_on_error


class Engine:
    """The plan for the slots that have had a gradient. A step may leave any of them out."""

    def __init__(
        self,
        layout: Layout,
        slots: list[Slot],
        options: Sequence[Options],
        method: type,
        fused: bool | None,
    ) -> None:
        shards.refuse_shared_memory(slots)
        self.slots, self._amsgrad = set(slots), [group.amsgrad for group in options]
        present = set(terms_on(slots))
        self._order = [term for term in in_order(layout.terms) if term in present]
        self._memories = _taus.memories(self._order)
        # These go first, so that a failure changes nothing.
        self._fallible = layout.with_ties(s for t in self._order if may_fail(t) for s in t.slots)
        safe = sorted(self.slots.difference(self._fallible), key=lambda slot: slot.position)
        served, rest = _fused.share_out(safe, method, fused)
        if fused:
            why = "no kernel serves their dtype or their regularizers, as these are combined"
            trust.warn_of_plain_path([*self._fallible, *rest], why)
        self._first = list(plain.batches(self._fallible, self._order))
        self._others: list[plain.Batch | _fused.Batch] = [*plain.batches(rest, self._order)]
        self._others += [_fused.Batch(members, self._order, options) for members in served]

    def serves(self, slots: Sequence[Slot], options: Sequence[Options]) -> bool:
        return self.slots.issuperset(slots) and self._amsgrad == [o.amsgrad for o in options]

    def step(self, gradients: Gradients, options: Sequence[Options], sizes: StepSizes) -> None:
        """Update the slots that `gradients` lists, which include all that are tied to them."""
        terms = (pair for pair in self._memories.items() if pair[0].slots[0] in gradients)
        _taus.advance(terms, options, sizes)
        if self._first:
            self._step_fallible(gradients, options, sizes)
        for other in self._others:
            other.step(gradients, options, sizes)
        sizes.keep()

    def _step_fallible(
        self, gradients: Gradients, options: Sequence[Options], sizes: StepSizes
    ) -> None:
        """Undoing all would take a copy of their whole state. So the batches before the last are
        rehearsed, one by one, and only the answers of their operators are kept.
        """
        *earlier, last = self._first
        answers = Answers(terms_on(s for batch in earlier for s in batch.slots if s in gradients))
        for batch in earlier:
            with undone(slot for slot in batch.slots if slot in gradients):
                batch.step(gradients, options, sizes, answers)
        with undone_on_error(slot for slot in last.slots if slot in gradients):
            last.step(gradients, options, sizes)
        answers.is_rehearsal = False
        for batch in earlier:
            batch.step(gradients, options, sizes, answers)
