"""The plain path, for devices and operators with no kernel: what is updated at once."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch_sps.adamw._options import Options
from torch_sps.adamw._taus import StepSizes
from torch_sps.adamw._update import Gradients, Rows, Update
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term, families, terms_on
from torch_sps.regularizers.metric import keeps_offset

# The entries that are updated at once. A GPU wants few calls, and a CPU wants them in its cache.
_CPU_BATCH, _DEVICE_BATCH = 2**19, 2**26


class Batch:
    """Slots that share their foreach calls, or one large one that is updated in pieces."""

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
        self._pieces = _pieces(slots[0]) if len(slots) == 1 else [...]

    def step(self, gradients: Gradients, options: Sequence[Options], sizes: StepSizes) -> None:
        present = [slot for slot in self.slots if slot in gradients]
        if len(present) < len(self.slots):
            if present:
                Batch(present, self._rank).step(gradients, options, sizes)
            return
        for rows in self._pieces:
            update = Update(self.slots, rows, options, sizes)
            for slots in self._alike.values():
                update.descend(slots, gradients)
            for term in self._by_offset:
                update.push(term)
            for terms in self._rounds:
                update.resolve(terms)
            update.finish()


def batches(slots: Sequence[Slot], order: Sequence[Term]) -> Iterator[Batch]:
    """The slots in batches of bounded size, with tied ones together."""
    rank = {term: index for index, term in enumerate(order)}
    members: list[Slot] = []
    held = 0
    for family in families(slots):
        size = sum(slot.param.numel() for slot in family)
        if members and held + size > _limit(family[0]):
            yield Batch(members, rank)
            members, held = [], 0
        members += family
        held += size
    if members:
        yield Batch(members, rank)


def _limit(slot: Slot) -> int:
    return _CPU_BATCH if slot.param.is_cpu else _DEVICE_BATCH


def _pieces(slot: Slot) -> list[Rows]:
    param = shards.local(slot.param)
    needs_ranks = shards.is_sharded(slot.param) and slot.coupled
    separable = all(resolvents.is_separable(term, {0}) for term in slot.terms.values())
    if param.numel() <= _limit(slot) or needs_ranks or not separable:
        return [...]
    rows = math.ceil(len(param) / math.ceil(param.numel() / _limit(slot)))
    return [slice(start, start + rows) for start in range(0, len(param), rows)]
