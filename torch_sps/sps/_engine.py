"""Runs one half of an SPS iteration, sharing the tensors out between the two back ends."""

import functools
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

from torch_sps.kernels import trust
from torch_sps.regularizers import pieces, resolvents, shards
from torch_sps.regularizers.layout import Layout, Slot, Term, mapped_on, terms_on
from torch_sps.regularizers.resolvents import Step
from torch_sps.regularizers.undo import may_fail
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
        plain_slots = left + [slot for slot in slots if slot.mapped]
        self.mapped = mapped_on(slots)
        if use_kernels:
            why = 'no kernel serves a regularizer with a "map"'
            trust.warn_of_plain_path(plain_slots, why)
        self.batches = [fused.Batch(members, adam) for members in batches]

        # These are updated last, piece by piece, and keep nothing for one another.
        self._safe = dict.fromkeys(s for s in left if all(map(_is_safe, s.terms.values())))
        self._waiting = [slot for slot in plain_slots if slot not in self._safe]
        others = [slot for slot in slots if slot not in self._safe]
        native = {term for batch in self.batches for term in batch.native_terms}
        # These are resolved before anything is written, and the rest when their slot's turn comes.
        later = {term for term in terms_on(self._waiting) if _is_safe(term)} | native
        self.python_terms = [term for term in terms_on(others) if term not in later]
        # The slots whose τ Python has to work out.
        own_tau = {slot for batch in self.batches for slot in batch.finds_own_tau}
        self._tau_slots = [slot for slot in others if slot not in own_tau]

    def look_ahead(
        self, gradients: Gradients, rates: Sequence[Rates], pulls: Pulls, floors: Floors
    ) -> None:
        for batch in self.batches:
            batch.look_ahead(gradients, rates, floors)
        self._look_ahead_plainly(gradients, rates, pulls, floors)

    def update(
        self,
        gradients: Gradients,
        rates: Sequence[Rates],
        pulls: Pulls,
        floors: Floors,
        weights: Weights,
    ) -> None:
        taus, points = {}, {}
        if self._tau_slots:
            taus = self._taus(_among(gradients, self._tau_slots), rates, floors)
            points = resolvents.resolve(self.python_terms, taus, plain.iterate)
        for batch in self.batches:
            batch.update(gradients, rates, taus, points, floors, weights)
        for slot in self._waiting:
            rest = [term for key, term in slot.terms.items() if (slot, key) not in points]
            own_points = ChainMap(resolvents.resolve(rest, taus, plain.iterate), points)
            plain.update({slot: gradients[slot]}, rates, taus, own_points, pulls, floors, weights)
        for slot, piece, grad in self._safe_pieces(gradients):
            own, floor, weight = (
                {piece: grad},
                {piece: floors.get(slot, 0.0)},
                weights.get(slot, 0.0),
            )
            taus = self._taus(own, rates, floor)
            points = resolvents.resolve(piece.terms.values(), taus, plain.iterate)
            plain.update(own, rates, taus, points, {}, floor, {piece: weight})

    def look_again(self, gradients: Gradients, rates: Sequence[Rates], pulls: Pulls) -> None:
        """After the update of `single_call=True`. The kernels have done so in the same pass."""
        self._look_ahead_plainly(gradients, rates, pulls, {})

    def _look_ahead_plainly(
        self, gradients: Gradients, rates: Sequence[Rates], pulls: Pulls, floors: Floors
    ) -> None:
        plain.look_ahead(_among(gradients, self._waiting), rates, pulls, floors)
        for slot, piece, grad in self._safe_pieces(gradients):
            plain.look_ahead({piece: grad}, rates, {}, {piece: floors.get(slot, 0.0)})

    def _safe_pieces(self, gradients: Gradients) -> Iterator[tuple[Slot, Slot, Tensor | None]]:
        for slot in self._safe:
            grad = gradients[slot]
            for rows in pieces.rows_of(slot, slot.terms.values()):
                yield slot, pieces.piece_of(slot, rows), None if grad is None else grad[rows]

    def _taus(
        self, gradients: Gradients, rates: Sequence[Rates], floors: Floors
    ) -> dict[Slot, Step]:
        def own(slot: Slot) -> Step:
            rate, count = rates[slot.group], slot.state["step"] + 1
            if not self.adam:
                return rate.tau
            v = plain.next_second_moment(slot, gradients[slot], rate)
            return plain.preconditioner(slot, v, count, rate, floors).mul_(rate.tau)

        return resolvents.share_steps((slot, own(slot)) for slot in gradients)


def _is_safe(term: Term) -> bool:
    """Whether its prox cannot fail, and needs no other tensor and no other rank."""
    is_sharded = shards.is_sharded(term.slots[0].param)
    needs_ranks = is_sharded and (term.couples or resolvents.spans_shards(term))
    return not (term.joint or needs_ranks or may_fail(term))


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
