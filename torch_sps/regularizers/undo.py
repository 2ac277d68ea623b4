"""Makes an update that calls a user's operator all or nothing."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

from torch import Tensor

from torch_sps.prox.builtin import is_built_in
from torch_sps.prox.matrices import MatrixOperator
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, Term


def may_fail(term: Term) -> bool:
    """A user's operator may raise, and so may a factorization."""
    return not is_built_in(term.base) or isinstance(term.base, MatrixOperator)


@contextlib.contextmanager
def undone_on_error(slots: Iterable[Slot], with_state: bool = True) -> Iterator[None]:
    """If the block raises, these parameters and their state are as they were before it."""
    restore = _snapshot(slots, with_state)
    try:
        yield
    except BaseException:
        restore()
        raise


@contextlib.contextmanager
def undone(slots: Iterable[Slot]) -> Iterator[None]:
    """The same, however the block ends."""
    restore = _snapshot(slots, with_state=True)
    try:
        yield
    finally:
        restore()


def _snapshot(slots: Iterable[Slot], with_state: bool) -> Callable[[], None]:
    states = {slot: dict(slot.state) if with_state else {} for slot in slots}
    held = [value for slot, state in states.items() for value in (slot.param, *state.values())]
    tensors = [shards.local(value) for value in held if isinstance(value, Tensor)]
    copies = [tensor.clone() for tensor in tensors]

    def restore() -> None:
        for tensor, copy in zip(tensors, copies, strict=True):
            tensor.copy_(copy)
        for slot, state in states.items():
            slot.state.update(state)

    return restore
