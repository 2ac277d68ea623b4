"""Runs one step of ProxAdamW, sharing the tensors out between the two back ends."""

from collections.abc import Sequence

from torch_sps.adamw import _fused, _taus
from torch_sps.adamw import _plain as plain
from torch_sps.adamw._metric import MEAN, pool_means, start_means, sum_shares
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import in_order, is_built_in
from torch_sps.adamw._plain import Gradients
from torch_sps.prox.matrices import MatrixOperator
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Layout, Slot, Term, terms_on
from torch_sps.regularizers.undo import undone_on_error


class Engine:
    """The plan for one set of slots, kept for as long as the same ones have gradients."""

    def __init__(
        self,
        layout: Layout,
        slots: list[Slot],
        options: Sequence[Options],
        method: type,
        fused: bool | None,
    ) -> None:
        shards.refuse_shared_memory(slots)
        self._strengths, present = layout.strengths, set(terms_on(slots))
        self._order = [term for term in in_order(layout.terms) if term in present]
        self._fences = _taus.fences_among(self._order)
        # These go first, with a copy to fall back on, so that a failure changes nothing.
        self._fallible = layout.with_ties(s for t in self._order if _may_fail(t) for s in t.slots)
        safe = sorted(set(slots).difference(self._fallible), key=lambda slot: slot.position)
        served, rest = _fused.share_out(safe, method, fused)
        self._first = list(plain.batches(self._fallible, self._order))
        self._others: list[plain.Batch | _fused.Batch] = [*plain.batches(rest, self._order)]
        self._others += [_fused.Batch(members, self._order, options) for members in served]
        # The slots whose means need more than the batches do for them.
        self._unstarted = [slot for slot in safe if MEAN in slot.state]
        self._sharded = [s for s in slots if MEAN in s.state and shards.is_sharded(s.param)]
        self._tied = [slot for slot in slots if MEAN in slot.state and slot.tied]

    def step(self, gradients: Gradients, options: Sequence[Options]) -> None:
        sizes = _taus.advance(self._order, self._fences, self._strengths, options)
        with undone_on_error(self._fallible):
            start_means({slot: gradients[slot] for slot in self._fallible})
            for batch in self._first:
                batch.step(gradients, options, sizes)
        start_means({slot: gradients[slot] for slot in self._unstarted})
        self._unstarted = []
        for other in self._others:
            other.step(gradients, options, sizes)
        sum_shares(self._sharded)
        pool_means(self._tied)
        sizes.keep()


def _may_fail(term: Term) -> bool:
    """A user's operator may raise, and so may a factorization."""
    return not is_built_in(term.base) or isinstance(term.base, MatrixOperator)
