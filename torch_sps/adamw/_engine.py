"""Runs one step of ProxAdamW, sharing the tensors out between the two back ends."""

from collections.abc import Sequence

from torch_sps.adamw import _fused, _taus
from torch_sps.adamw import _plain as plain
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import in_order, is_built_in
from torch_sps.adamw._plain import Gradients
from torch_sps.adamw._taus import StepSizes
from torch_sps.prox.matrices import MatrixOperator
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Layout, Slot, Term, terms_on
from torch_sps.regularizers.undo import undone_on_error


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
        self._strengths, present = layout.strengths, set(terms_on(slots))
        self._order = [term for term in in_order(layout.terms) if term in present]
        self._memories = _taus.memories(self._order)
        # These go first, with a copy to fall back on, so that a failure changes nothing.
        self._fallible = layout.with_ties(s for t in self._order if _may_fail(t) for s in t.slots)
        safe = sorted(self.slots.difference(self._fallible), key=lambda slot: slot.position)
        served, rest = _fused.share_out(safe, method, fused)
        self._first = list(plain.batches(self._fallible, self._order))
        self._others: list[plain.Batch | _fused.Batch] = [*plain.batches(rest, self._order)]
        self._others += [_fused.Batch(members, self._order, options) for members in served]

    def serves(self, slots: Sequence[Slot], options: Sequence[Options]) -> bool:
        return self.slots.issuperset(slots) and self._amsgrad == [o.amsgrad for o in options]

    def step(self, gradients: Gradients, options: Sequence[Options], sizes: StepSizes) -> None:
        """Update the slots that `gradients` lists, which include all that are tied to them."""
        terms = (pair for pair in self._memories.items() if pair[0].slots[0] in gradients)
        _taus.advance(terms, self._strengths, options, sizes)
        with undone_on_error(slot for slot in self._fallible if slot in gradients):
            for batch in self._first:
                batch.step(gradients, options, sizes)
        for other in self._others:
            other.step(gradients, options, sizes)
        sizes.keep()


def _may_fail(term: Term) -> bool:
    """A user's operator may raise, and so may a factorization."""
    return not is_built_in(term.base) or isinstance(term.base, MatrixOperator)
