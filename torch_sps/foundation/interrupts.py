"""Keeps Ctrl-C out of a series of writes that must all be made."""

import _signal as signal  # without enums, at a tenth of the cost
import contextlib
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect when the block ends. A second one does at once, in case it hangs."""
    handler = signal.getsignal(signal.SIGINT)
    # Only the main thread is interrupted, and only a handler in Python can raise.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    pending: list[FrameType | None] = []

    def defer(number: int, frame: FrameType | None) -> None:
        if pending:
            handler(number, pending.pop())
        else:
            pending.append(frame)

    try:
        signal.signal(signal.SIGINT, defer)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pending:
            handler(signal.SIGINT, pending.pop())
