"""Reads the state of checkpoint format 1, which kept its numbers in the parameter groups."""

from collections.abc import Iterable
from typing import Any

from torch_sps.projective._control import Control

_NUMBERS = (
    *("iteration", "status", "residual", "largest_gradient", "best_residual", "best_iteration"),
    *("last_rho", "next_rho", "largest_rho", "warming", "extent", "anchored", "run_length"),
    *("run_mark", "epoch_start", "epoch_best", "last_epoch_best", "streak", "other_rate"),
)


def convert(groups: list[dict[str, Any]], states: Iterable[Any]) -> Control:
    """Keep the status, ρ and the duals. Momentum, which is no longer used, is dropped."""
    first = groups[0]
    control = Control(status=first.get("status", "running"), stiffness=1 / first.get("last_rho", 1))
    for group in groups:
        for key in _NUMBERS:
            group.pop(key, None)
    for state in states:
        if isinstance(state, dict):
            for key in [key for key in state if str(key).endswith(("velocity", "last_trial"))]:
                del state[key]
    return control
