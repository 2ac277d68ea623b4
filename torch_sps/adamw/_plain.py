"""The plain path, for devices and operators with no kernel: what is updated at once."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch_sps.adamw._options import Options
from torch_sps.adamw._taus import StepSizes
from torch_sps.adamw._update import Answers, Gradients, Update, sets_a_floor
from torch_sps.prox.numerics import entries_at_once
from torch_sps.regularizers import resolvents
from torch_sps.regularizers.layout import Slot, Term, families, terms_on
from torch_sps.regularizers.metric import keeps_offset
from torch_sps.regularizers.pieces import rows_of


class Batch:
    """Slots that share their foreach calls, or one large one that is updated in pieces.

    Tensors that an operator needs whole may be larger. All else about them is still done in pieces.
    """

    def __init__(self, slots: list[Slot], rank: Mapping[Term, int]) -> None:
        self.slots, self._rank = slots, rank
        self._alike: dict[Any, list[Slot]] = defaultdict(list)
        for slot in slots:
            self._alike[slot.group, slot.param.device, slot.param.dtype].append(slot)
        terms = sorted(terms_on(slots), key=rank.__getitem__)
        self._by_offset = [term for term in terms if keeps_offset(term.base)]
        # The terms of one operator have no tensor in common, so they can act at once.
        runs = itertools.groupby(terms, lambda term: (term.source, id(term.base)))
        self._rounds = [list(run) for _, run in runs]
        self._pieces = rows_of(slots[0], terms) if len(slots) == 1 else [...]
        size = sum(slot.param.numel() for slot in slots)
        self._is_large = len(self._pieces) == 1 and size > entries_at_once(slots[0].param)

    def step(
        self,
        gradients: Gradients,
        options: Sequence[Options],
        sizes: StepSizes,
        answers: Answers | None = None,
    ) -> None:
        present = [slot for slot in self.slots if slot in gradients]
        if len(present) < len(self.slots):
            if present:
                Batch(present, self._rank).step(gradients, options, sizes, answers)
            return
        for rows in self._pieces:
            update = Update(self.slots, rows, options, sizes, answers)
            if self._is_large:
                self._step_large(update, gradients)
            else:
                self._step_at_once(update, gradients)
            update.finish()

    def _step_at_once(self, update: Update, gradients: Gradients) -> None:
        for slots in self._alike.values():
            update.descend(slots, gradients)
        for term in self._by_offset:
            update.push(term)
        for terms in self._rounds:
            update.resolve(terms)

    def _step_large(self, update: Update, gradients: Gradients) -> None:
        for slot in self.slots:
            for part in update.parts(
                slot, rows_of(slot, filter(sets_a_floor, slot.terms.values()))
            ):
                part.descend([slot], gradients)
        for term in self._by_offset:
            update.push(term)
        for term in itertools.chain(*self._rounds):
            if resolvents.is_separable(term, {0}):
                update.resolve_in_parts(term, rows_of(term.slots[0], [term]))
            else:
                update.resolve([term])


def batches(slots: Sequence[Slot], order: Sequence[Term]) -> Iterator[Batch]:
    """The slots in batches of bounded size, with tied ones together."""
    rank = {term: index for index, term in enumerate(order)}
    members: list[Slot] = []
    held = 0
    for family in families(slots):
        size = sum(slot.param.numel() for slot in family)
        if members and held + size > entries_at_once(family[0].param):
            yield Batch(members, rank)
            members, held = [], 0
        members += family
        held += size
    if members:
        yield Batch(members, rank)
