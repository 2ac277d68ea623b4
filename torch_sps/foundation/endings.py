"""What the library tells a user about a run: warnings that point at the user's own line."""

import inspect
import warnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the first caller outside this library and torch."""
    frame, level, ours = inspect.currentframe(), 1, ("torch_sps", "torch", "contextlib")
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
