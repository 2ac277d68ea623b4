"""How a run ends: the statuses, errors and warnings that all optimizers share."""

import inspect
import warnings
from typing import Literal

#: "tolerance" and "rounding" mean a solution, to the tolerance or to what the precision allows.
#: "stalled" and "noise" mean the best point found short of one, and come with a warning.
Status = Literal["running", "tolerance", "rounding", "stalled", "noise"]
SOLVED = ("tolerance", "rounding")


class ConvergenceWarning(RuntimeWarning):
    """A run ended short of a solution. The message names the likely cause and the remedy."""


# Programs catch a run that blows up under either of these types.
class NoSolutionError(RuntimeError, FloatingPointError):
    """The problem as written cannot be solved. The parameters and the state are as they were."""


class InfeasibleError(NoSolutionError):
    """The constraints have no point in common."""


class UnboundedError(NoSolutionError):
    """The objective falls without end."""


class NotFiniteError(NoSolutionError):
    """The loss or its derivatives are not finite, and no shorter step helps."""


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the first caller outside this library and torch."""
    frame, level, ours = inspect.currentframe(), 1, ("torch_sps", "torch", "contextlib")
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
