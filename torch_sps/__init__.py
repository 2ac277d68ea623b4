"""Stochastic projective splitting and globally convergent Newton methods for PyTorch."""

from torch_sps import _moved, baselines, monitor, problems, prox, schedules
from torch_sps.newton import (
    AICN,
    AdaN,
    AdaNPlus,
    CubicNewton,
    LevenbergMarquardt,
    Newton,
    RegularizedNewton,
)
from torch_sps.projective import ProjectiveSplitting
from torch_sps.sps import DSEG, SPS, SPSAdam

__all__ = [
    "AICN",
    "DSEG",
    "SPS",
    "AdaN",
    "AdaNPlus",
    "CubicNewton",
    "LevenbergMarquardt",
    "Newton",
    "ProjectiveSplitting",
    "RegularizedNewton",
    "SPSAdam",
    "baselines",
    "monitor",
    "problems",
    "prox",
    "schedules",
]
__version__ = "0.1.0"

_moved.register()
