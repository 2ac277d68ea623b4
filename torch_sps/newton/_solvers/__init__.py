"""From a Hessian and a gradient to a step. Nothing here knows of closures or parameters."""

from .bowl import Bowl, Gap
from .secant import SecantInverse
from .system import PRECONDITIONERS, SOLVERS, NewtonSystem, SolverOptions, Step

__all__ = [
    "PRECONDITIONERS",
    "SOLVERS",
    "Bowl",
    "Gap",
    "NewtonSystem",
    "SecantInverse",
    "SolverOptions",
    "Step",
]
