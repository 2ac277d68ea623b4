"""Stochastic projective splitting and globally convergent Newton methods for PyTorch."""

from torch_sps import _moved, baselines, monitor, problems, prox, pruning, schedules
from torch_sps.adamw import ProxAdamW
from torch_sps.foundation.endings import (
    ConvergenceWarning,
    InfeasibleError,
    NoSolutionError,
    NotFiniteError,
    UnboundedError,
)
from torch_sps.lagrangian import Estimate, Lagrangian
from torch_sps.newton import (
    AICN,
    AdaN,
    AdaNPlus,
    CubicNewton,
    GaussNewton,
    LevenbergMarquardt,
    Newton,
    RegularizedNewton,
)
from torch_sps.projective import ProjectiveSplitting
from torch_sps.run.solver import Result
from torch_sps.sps import DSEG, SPS, SPSAdam

__all__ = [
    "AICN",
    "DSEG",
    "SPS",
    "AdaN",
    "AdaNPlus",
    "ConvergenceWarning",
    "CubicNewton",
    "Estimate",
    "GaussNewton",
    "InfeasibleError",
    "Lagrangian",
    "LevenbergMarquardt",
    "Newton",
    "NoSolutionError",
    "NotFiniteError",
    "ProjectiveSplitting",
    "ProxAdamW",
    "RegularizedNewton",
    "Result",
    "SPSAdam",
    "UnboundedError",
    "baselines",
    "monitor",
    "problems",
    "prox",
    "pruning",
    "schedules",
]
__version__ = "0.1.0"

_moved.register()
