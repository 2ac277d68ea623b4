"""From a closure over parameters to residuals and their Jacobian, for each fit."""

from .closure import ResidualClosure, sum_of_squares
from .function import ClosureResiduals, Residuals
from .losses import LOSSES, SQUARES, Loss
from .ranks import GatheredResiduals
from .space import Space, count_fits

__all__ = [
    "LOSSES",
    "SQUARES",
    "ClosureResiduals",
    "GatheredResiduals",
    "Loss",
    "ResidualClosure",
    "Residuals",
    "Space",
    "count_fits",
    "sum_of_squares",
]
