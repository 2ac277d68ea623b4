"""Makes an update that calls a user's operator all or nothing."""

import contextlib
from collections.abc import Iterable, Iterator

from torch import Tensor

from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot


@contextlib.contextmanager
def undone_on_error(slots: Iterable[Slot]) -> Iterator[None]:
    """If the block raises, these parameters and their state are as they were before it."""
    states = {slot: dict(slot.state) for slot in slots}
    held = [value for slot, state in states.items() for value in (slot.param, *state.values())]
    tensors = [shards.local(value) for value in held if isinstance(value, Tensor)]
    copies = [tensor.clone() for tensor in tensors]
    try:
        yield
    except BaseException:
        for tensor, copy in zip(tensors, copies, strict=True):
            tensor.copy_(copy)
        for slot, state in states.items():
            slot.state.update(state)
        raise
