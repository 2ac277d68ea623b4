"""Notices weights that are written between the two halves of an iteration.

The parameters then hold the look-ahead point x, and the iterate z is in the state, so the second
half would discard a write. Writes through `.data` or NumPy leave no trace but the values. A copy of
all values would cost half a step, so a large tensor is known by a sample of its entries.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.foundation import native
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.endings import warn
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot
from torch_sps.sps._plain import is_ahead

_LARGEST_KEPT_WHOLE, _FEWEST_SAMPLED = 4096, 256


class Witness:
    """Remembers the look-ahead point, from the first half of an iteration until the second."""

    def __init__(self) -> None:
        self._wrote_now = self._wrote_last_time = self._is_habit = False
        self.forget()

    def forget(self) -> None:
        self._slots: Sequence[Slot] = ()
        self._records: list[_Record] = []
        self._is_open = False

    def watch(self, slots: Sequence[Slot]) -> None:
        """Note the values that the first half has left in these parameters."""
        if slots is not self._slots or not all(map(_Record.is_attached, self._records)):
            by_device = defaultdict(list)
            for slot in slots:
                if not slot.param.is_meta:
                    by_device[slot.param.device].append(slot)
            with bookkeeping():
                self._slots, self._records = slots, list(map(_Record, by_device.values()))
        for record in self._records:
            record.take()
        self._is_open = True

    def adopt(self) -> None:
        """Before the second half: make what was written the iterate."""
        slots, is_large = self._rewritten(may_wait=False)
        if slots and self._wrote_last_time and not self._is_habit:
            self._is_habit = True
            warn(
                "The weights are being changed after every step. After an odd step, and always "
                "under single_call=True, they are a look-ahead point, so a small change is lost "
                "and a large one cancels the look-ahead. State the change as a regularizer, or use "
                "ProxAdamW. With two calls an iteration, you can also make it after even steps."
            )
        self._wrote_now |= bool(slots)
        for slot in slots if is_large or not self._is_habit else ():
            shards.local(slot.state["z"]).copy_(shards.local(slot.param))

    def close(self) -> None:
        """After the second half, when the parameters are the iterate again."""
        self._wrote_last_time, self._wrote_now, self._is_open = self._wrote_now, False, False

    @contextlib.contextmanager
    def as_adopted(self) -> Iterator[None]:
        """The same for a reader. It does not last, since the user may yet undo the write."""
        with bookkeeping():
            slots, is_large = self._rewritten(may_wait=True)
            kept = {slot: slot.state["z"] for slot in slots if is_large or not self._is_habit}
            for slot, z in kept.items():
                slot.state["z"] = torch.empty_like(z)
                shards.local(slot.state["z"]).copy_(shards.local(slot.param))
        try:
            yield
        finally:
            for slot, z in kept.items():
                if slot.state:
                    slot.state["z"] = z

    def _rewritten(self, may_wait: bool) -> tuple[list[Slot], bool]:
        """The slots with new values, and whether any has moved further than the look-ahead did."""
        slots, is_large = [], False
        for record in self._records if self._is_open else ():
            for slot, x, z, now in () if record.is_intact(may_wait) else record.samples():
                rounding = torch.finfo(slot.param.dtype).eps * x.nan_to_num(0, 0, 0).abs().max()
                change = torch.where(((now - x).abs() <= rounding) | now.isnan(), 0, now - x)
                # Clipping or masking x is a projection onto a set that holds z. It belongs to the
                # look-ahead, and makes the iteration the projected extragradient method.
                if change.any() and not change.dot(now - z) <= 4 * rounding * change.abs().sum():
                    slots.append(slot)
                    is_large |= not change.abs().max() <= (x - z).abs().max()
        return slots, is_large


class _Record:
    """The sampled entries of some parameters on one device."""

    def __init__(self, slots: list[Slot]) -> None:
        self._slots = slots
        self._params = [slot.param for slot in slots]
        self._is_sharded = any(map(shards.is_sharded, self._params))
        parts = [shards.local(param).detach() for param in self._params]
        self._forms = [(part.shape, *_sampling(part)) for part in parts]
        self._views = [_sample(p, *form[1:]) for p, form in zip(parts, self._forms, strict=True)]
        # A tensor with gaps in memory gave a copy, whose address will never match.
        self._addresses = [view.data_ptr() for view in self._views]
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        self._then = parts[0].new_empty(sum(map(len, self._views)), dtype=dtype)
        self._table = None
        is_alike = all(part.dtype == dtype for part in parts)
        if self._then.is_cpu and is_alike and native.why_missing("cpu") is None:
            self._table = _addresses(self._views)

    def take(self) -> None:
        if self._table is not None:
            torch.ops.torch_sps.follow_samples.default(self._table, self._then, True)
        else:
            torch.cat(self._views, out=self._then)
            self._counted = self._counted_writes()

    def is_attached(self) -> bool:
        params: Any = map(shards.local, self._params) if self._is_sharded else self._params
        return list(map(Tensor.data_ptr, params)) == self._addresses

    def is_intact(self, may_wait: bool) -> bool:
        if not self.is_attached():
            return False
        if self._table is not None:
            return torch.ops.torch_sps.follow_samples.default(self._table, self._then, False)
        # Reading values would stall an accelerator at every iteration.
        if not (self._then.is_cpu or may_wait) and self._counted == self._counted_writes():
            return True
        return torch.equal(torch.cat(self._views, out=torch.empty_like(self._then)), self._then)

    def samples(self) -> Iterator[tuple[Slot, Tensor, Tensor, Tensor]]:
        """For each parameter still in mid-iteration: its entries of x, of z, and as they are."""
        pieces = self._then.to(state_dtype(self._then)).split([len(view) for view in self._views])
        for slot, (shape, *how), x in zip(self._slots, self._forms, pieces, strict=True):
            param = shards.local(slot.param).detach()
            if is_ahead(slot.state) and param.shape == shape and len(x):
                z = _sample(shards.local(slot.state["z"]), *how).to(param.dtype)
                yield slot, x, z.to(x), _sample(param, *how).to(x)

    def _counted_writes(self) -> int:
        return sum(param._version for param in self._params if not param.is_inference())


def _addresses(views: list[Tensor]) -> Tensor:
    """The table that csrc/cpu/samples.cpp reads. It holds for as long as the views live."""
    rows, start = [], 0
    for view in views:
        blocks = (1, view.nbytes) if view.is_contiguous() else (len(view), view.itemsize)
        rows.append([view.data_ptr(), *blocks, view.stride(0) * view.itemsize, start])
        start += view.nbytes
    return torch.tensor(rows, device="cpu")


def _sampling(tensor: Tensor) -> tuple[list[int], int]:
    """The dims in memory order, and a stride that meets every row and column if that is cheap."""
    size = tensor.numel()
    rows = len(tensor) if tensor.dim() > 1 else math.isqrt(size)
    wanted = min(max(rows, size // max(rows, 1)), size // 64, 64 * _FEWEST_SAMPLED)
    stride = size // max(wanted, _FEWEST_SAMPLED) if size > _LARGEST_KEPT_WHOLE else 1
    while math.gcd(stride, size) > 1:
        stride -= 1
    return sorted(range(tensor.dim()), key=tensor.stride, reverse=True), stride


def _sample(tensor: Tensor, order: Any, stride: Any) -> Tensor:
    return tensor.permute(order).reshape(-1)[::stride]
