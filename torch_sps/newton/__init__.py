"""Newton methods: small step rules over shared derivatives and linear solvers."""

from torch_sps.least_squares import GaussNewton
from torch_sps.run.second_order import SecondOrderOptimizer

from ._adan import AdaN
from ._adaptive_rules import AdaNPlus, LevenbergMarquardt
from ._core import NewtonMethod
from ._fixed_rules import AICN, CubicNewton, Newton, RegularizedNewton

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
