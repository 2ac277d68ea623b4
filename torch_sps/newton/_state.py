"""What a step rule remembers from step to step, and the options that all rules take."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypedDict

from ._units import AS_GIVEN


class SharedOptions(TypedDict, total=False):
    """The keywords that every method takes. `NewtonMethod` describes them."""

    solver: str
    preconditioner: str | None
    tolerance_grad: float | None
    tolerance_solver: float | None
    hessian: Callable[..., Any] | None
    hvp: Callable[..., Any] | None
    process_group: Any
    shard_size: float | None


@dataclasses.dataclass
class State:
    """Plain values, under the names that checkpoints have."""

    step: int = 0
    # The last step's H and λ.
    H: float = 0.0
    shift: float = 0.0
    #: The H or λ that an adaptive rule starts its next step from; zero before the first.
    next_strength: float = 0.0
    prefer_dense: bool = False
    trials: int = 0
    solver_iterations: int = 0
    # At the start of the last step.
    loss: float = math.inf
    gradient_norm: float = math.inf
    largest_gradient_norm: float = 0.0

    # The rest is in a checkpoint's notes, since format 1 has no such keys.
    scaling: int = AS_GIVEN
    prefer_sparse: bool = False
    #: The unit of each entry, where `scaling` calls for one.
    units: list[float] | None = None
    #: Where the loss was lowest, and that loss, while a rule without a search is somewhere else.
    best: tuple[list[float], float] | None = None


STATE_KEYS = frozenset({"status", *vars(State())}) - {"scaling", "prefer_sparse", "units", "best"}
