"""Cuts a large parameter into rows, so that the plain path's temporaries stay small."""

import dataclasses
import math
from collections.abc import Iterable
from types import EllipsisType

from torch import Tensor

from torch_sps.prox.numerics import entries_at_once
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term

Rows = slice | EllipsisType


def _can_split(slot: Slot, terms: Iterable[Term]) -> bool:
    """Whether these terms can act on any of the slot's rows by themselves."""
    is_sharded = shards.is_sharded(slot.param)
    return all(resolvents.is_separable(t, {0}) and not (is_sharded and t.couples) for t in terms)


def rows_of(slot: Slot, terms: Iterable[Term]) -> list[Rows]:
    """The rows to take at a time, on which all these terms can act."""
    param = shards.local(slot.param)
    count = math.ceil(param.numel() / entries_at_once(param))
    if count <= 1 or not _can_split(slot, terms):
        return [...]
    rows = math.ceil(len(param) / count)
    return [slice(start, start + rows) for start in range(0, len(param), rows)]


def piece_of(slot: Slot, rows: Rows) -> Slot:
    """A slot whose tensors are views of these rows. Its other state is a copy."""
    if rows is ...:
        return slot
    state = {
        k: shards.local(v)[rows] if isinstance(v, Tensor) else v for k, v in slot.state.items()
    }
    piece = dataclasses.replace(slot, param=shards.local(slot.param)[rows], state=state)
    piece.terms = {k: dataclasses.replace(term, slots=(piece,)) for k, term in slot.terms.items()}
    return piece
