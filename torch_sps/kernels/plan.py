"""The part of a plan that says which operators act on a tensor. csrc/plan.h reads it."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.kernels import encoding
from torch_sps.kernels.encoding import Encoded, Kind, Slices
from torch_sps.prox import GroupLasso, Prox
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term, terms_on

NONE = -1


def ops() -> Any:
    return torch.ops.torch_sps


class Plan:
    """Parameters of one dtype and device, and the records that tell the kernels what acts on them.

    Records refer to *operands* (tensors that come with the call) and to *tables* (a value for each
    slice, which the kernel reduces before its main pass), both by number.
    """

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots, members = slots, set(slots)
        self.native_terms = {term for term in terms_on(slots) if _is_native(term, members)}
        # Each operand is a constant, a slot's τ, or a point x_i.
        self._operands: list[Tensor | Slot | tuple[Slot, str]] = []
        self._tables: dict[Slot | Term, int] = {}

    def _operator_record(self, slot: Slot, key: str, term: Term) -> list[float]:
        param = shards.local(slot.param)
        encoded = encoding.encode(term.op) if term in self.native_terms else None
        options: list[float] = []
        if encoded is None:
            encoded, options = Encoded(Kind.SUPPLIED), [0.0, self._operand((slot, key)), 0.0, NONE]
        else:
            for value in (encoded.a, encoded.b):
                if isinstance(value, Tensor):
                    options += [0.0, self._operand(as_state(value, slot))]
                else:
                    options += [value, NONE]
        table, index, slices = NONE, NONE, Slices()
        if encoded.kind >= Kind.NORM:
            table = self._table(term)
            if _has_index_groups(term.op):
                count, members = encoding.index_table(term.op._labels(param.numel()), param)
                index, slices = self._operand(members), Slices(count)
            else:
                slices = encoding.slices_over(param, _dims(term, slot)) or slices
        # The cone's bound is the first entry of its first tensor that has any.
        bound = encoded.kind == Kind.CONE and slot is next(s for s in term.slots if s.param.numel())
        return [encoded.kind, *options, table, bound, index, *slices]

    def _operand(self, source: Tensor | Slot | tuple[Slot, str]) -> int:
        self._operands.append(source)
        return len(self._operands) - 1

    def _table(self, owner: Slot | Term) -> int:
        return self._tables.setdefault(owner, len(self._tables))


def _is_native(term: Term, members: set[Slot]) -> bool:
    encoded = encoding.encode(term.op)
    if encoded is None or not members.issuperset(term.slots) or resolvents.spans_shards(term):
        return False
    if encoding.has_tensor_options(encoded):
        return encoded.kind < Kind.NORM and not term.joint
    if term.joint:
        return not _has_index_groups(term.op)
    slot = term.slots[0]
    return encoding.slices_over(shards.local(slot.param), _dims(term, slot)) is not None


def _has_index_groups(op: Prox) -> TypeGuard[GroupLasso]:
    return isinstance(op, GroupLasso) and op.groups is not None


def _dims(term: Term, slot: Slot) -> Sequence[int]:
    ndim = slot.param.dim()
    return range(ndim) if term.joint else term.op.coupled_dims(ndim)


def as_state(values: Tensor, slot: Slot) -> Tensor:
    return encoding.laid_out_as(values, shards.local(slot.param), state_dtype(slot.param))


def as_parameter(grad: Tensor | None, param: Tensor) -> Tensor:
    """The kernels read a gradient in the parameter's memory order, and an empty one as zero."""
    return param.new_empty(0) if grad is None else encoding.laid_out_as(grad, param, param.dtype)
