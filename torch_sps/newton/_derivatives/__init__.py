"""From a closure over parameters to a function of one vector, with two derivatives."""

from .closure import as_loss
from .distributed import Ranks
from .objective import ClosureObjective, Objective, Point
from .parameters import FlatParameters, check_parameter
from .units import Rescaled

__all__ = [
    "ClosureObjective",
    "FlatParameters",
    "Objective",
    "Point",
    "Ranks",
    "Rescaled",
    "as_loss",
    "check_parameter",
]
