"""Where the classes are that pickles of earlier releases name by their former module."""

import pkgutil
import sys
from types import ModuleType

_MOVED = {
    "newton._adaptive_rules:AdaN": "newton:AdaN",
    "newton._derivatives.distributed:Ranks": "objective.ranks:Ranks",
    "newton.least_squares._optimizer:GaussNewton": "least_squares:GaussNewton",
    "splitting.adam:SPSAdam": "sps:SPSAdam",
    "splitting.groups:_Live": "regularizers.optimizer:_Live",
    "splitting.layout:Regularizer": "regularizers.groups:Regularizer",
    "splitting.projective:ProjectiveSplitting": "projective:ProjectiveSplitting",
    "splitting.sps:DSEG": "sps:DSEG",
    "splitting.sps:SPS": "sps:SPS",
}


def register() -> None:
    """Put each class under its former name too, in a stand-in for a module that is gone."""
    for former, present in _MOVED.items():
        module, name = f"torch_sps.{former}".split(":")
        home = sys.modules.setdefault(module, ModuleType(module))
        setattr(home, name, pkgutil.resolve_name(f"torch_sps.{present}"))
