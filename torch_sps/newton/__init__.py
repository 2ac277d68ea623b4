"""Newton methods: small step rules over shared derivatives and linear solvers."""

from ._adan import AdaN
from ._adaptive_rules import AdaNPlus, LevenbergMarquardt
from ._base import SecondOrderOptimizer
from ._core import NewtonMethod
from ._fixed_rules import AICN, CubicNewton, Newton, RegularizedNewton
from .least_squares import GaussNewton

__all__ = [
    "AICN",
    "AdaN",
    "AdaNPlus",
    "CubicNewton",
    "GaussNewton",
    "LevenbergMarquardt",
    "Newton",
    "NewtonMethod",
    "RegularizedNewton",
    "SecondOrderOptimizer",
]
