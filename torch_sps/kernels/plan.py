"""The part of a plan that says which operators act on a tensor. csrc/plan.h reads it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.kernels import encoding
from torch_sps.kernels.encoding import Encoded, Kind, Slices
from torch_sps.prox import GroupLasso, Prox
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term

NONE = -1


def ops() -> Any:
    return torch.ops.torch_sps


class Plan:
    """Parameters of one dtype and device, and the records that tell the kernels what acts on them.

    Records refer to *operands* (tensors that come with the call) and to *tables* (a value for each
    slice, which the kernel reduces before its main pass), both by number. A method's subclass
    writes `_record` for each slot, and `_buffers` names the state that it passes for it.
    """

    def __init__(self, slots: Sequence[Slot], native_terms: Collection[Term]) -> None:
        self.slots, self.native_terms = slots, native_terms
        # Each operand is a constant, a slot's τ, or a point x_i.
        self._operands: list[Tensor | Slot | tuple[Slot, str]] = []
        self._tables: dict[Slot | Term, int] = {}
        # The operators as they are encoded, and where in the records each has its options.
        self._encoded = {term: term.op for term in native_terms}
        self._places: dict[Term, list[tuple[Slot, int]]] = {term: [] for term in native_terms}
        self._numbers: list[float] = []
        ends = []
        for slot in slots:
            self._record(slot)
            ends.append(len(self._numbers))
        self._record_sizes = np.diff(ends, prepend=0)
        self._array = np.array(self._numbers, dtype=np.float64)
        self._plan = torch.from_numpy(self._array)

        self._state = [(slot.state, key) for slot in slots for key in self._buffers(slot)]
        self._state_sizes = [len(list(self._buffers(slot))) for slot in slots]
        self._sharded = any(shards.is_sharded(slot.param) for slot in slots)
        self._params = [slot.param for slot in slots]
        self._strides = [shards.local(param).stride() for param in self._params]

    def _record(self, slot: Slot) -> None:
        raise NotImplementedError

    def _buffers(self, slot: Slot) -> Iterable[str]:
        raise NotImplementedError

    def _encode(self, term: Term) -> Encoded | None:
        return encoding.encode(term.op)

    def _slices(self, slot: Slot, term: Term) -> Slices | None:
        return encoding.slices_over(shards.local(slot.param), term.dims_of(slot))

    def _call(
        self,
        op: Any,
        gradients: Mapping[Slot, Tensor | None],
        operands: Sequence[Any],
        *numbers: Sequence[Any],
        taking_part: Sequence[bool] | None = None,
    ) -> None:
        """Run an op on all slots, or on those `taking_part`: no record refers to another."""
        slots, written, strides = self.slots, self._params, self._strides
        buffers, plan = self._state, self._plan
        if taking_part is not None:
            slots, written = (
                list(compress(slots, taking_part)),
                list(compress(written, taking_part)),
            )
            strides = list(compress(strides, taking_part))
            buffers = list(compress(buffers, np.repeat(taking_part, self._state_sizes).tolist()))
            plan = torch.from_numpy(self._array[np.repeat(taking_part, self._record_sizes)])
        params, state = written, [held[key] for held, key in buffers]
        if self._sharded:
            params, state = list(map(shards.local, params)), list(map(shards.local, state))
        dtype = params[0].dtype
        grads = [
            grad
            if grad is not None and grad.dtype is dtype and grad.stride() == stride
            else as_parameter(grad, param)
            for grad, param, stride in zip(map(gradients.get, slots), params, strides, strict=True)
        ]
        op.default(params, state, grads, operands, plan, *numbers)
        # So that autograd notices a graph that was built before this step.
        torch.autograd.graph.increment_version(written)

    def _follow_strengths(self) -> None:
        """Rewrite the options of operators that were swapped for others of the same type."""
        for term, op in self._encoded.items():
            if term.op is op:
                continue
            encoded = self._encode(term)
            assert encoded is not None
            for slot, place in self._places[term]:
                for at, value in ((place, encoded.a), (place + 2, encoded.b)):
                    if isinstance(value, Tensor):
                        self._operands[int(self._array[at + 1])] = as_state(value, slot)
                    else:
                        self._array[at] = value
                self._array[place + 4] = encoded.c
            self._encoded[term] = term.op

    def _record_operator(self, slot: Slot, key: str, term: Term) -> None:
        param = shards.local(slot.param)
        encoded = self._encode(term) if term in self._places else None
        options: list[float] = []
        if encoded is None:
            encoded, options = Encoded(Kind.SUPPLIED), [0.0, self._operand((slot, key)), 0.0, NONE]
        else:
            self._places[term].append((slot, len(self._numbers) + 1))
            for value in (encoded.a, encoded.b):
                if isinstance(value, Tensor):
                    options += [0.0, self._operand(as_state(value, slot))]
                else:
                    options += [value, NONE]
        table = self._table(term) if encoded.kind >= Kind.ENTRIES else NONE
        index, slices = NONE, Slices()
        if encoded.kind >= Kind.NORM and _has_index_groups(term.op):
            count, members = encoding.index_table(term.op._labels(param.numel()), param)
            index, slices = self._operand(members), Slices(count)
        elif encoded.kind >= Kind.RUNS:
            slices = self._slices(slot, term) or slices
        # The cone's bound is the first entry of its first tensor that has any.
        bound = encoded.kind == Kind.CONE and slot is next(s for s in term.slots if s.param.numel())
        self._numbers += [encoded.kind, *options, encoded.c, table, bound, index, *slices]

    def _operand(self, source: Tensor | Slot | tuple[Slot, str]) -> int:
        self._operands.append(source)
        return len(self._operands) - 1

    def _table(self, owner: Slot | Term) -> int:
        return self._tables.setdefault(owner, len(self._tables))


def is_native(term: Term, members: set[Slot]) -> bool:
    """Whether the kernels can apply this term in a call on these slots."""
    encoded = encoding.encode(term.op)
    if encoded is None or not members.issuperset(term.slots) or resolvents.spans_shards(term):
        return False
    if encoding.has_tensor_options(encoded):
        return encoded.kind < Kind.NORM and not term.joint
    if term.joint:
        return not _has_index_groups(term.op)
    slot = term.slots[0]
    return encoding.slices_over(shards.local(slot.param), term.dims_of(slot)) is not None


def _has_index_groups(op: Prox) -> TypeGuard[GroupLasso]:
    return isinstance(op, GroupLasso) and op.groups is not None


def as_state(values: Tensor, slot: Slot) -> Tensor:
    return encoding.laid_out_as(values, shards.local(slot.param), state_dtype(slot.param))


def as_parameter(grad: Tensor | None, param: Tensor) -> Tensor:
    """The kernels read a gradient in the parameter's memory order, and an empty one as zero.

    Its dtype is the parameter's or the state's.
    """
    if grad is None:
        return param.new_empty(0)
    dtype = param.dtype if grad.dtype == param.dtype else state_dtype(param)
    return encoding.laid_out_as(grad, param, dtype)
