"""The backtracking search that Tseng's method and FRB share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_sps.baselines._oracle import Oracle
from torch_sps.baselines._space import (
    Space,
    Steps,
    Vector,
    add,
    descend,
    squared_norm,
    subtract,
)
from torch_sps.foundation.closures import Closure

_SHRINK = 0.7
_TRIALS = 120  # which take a step below 1e-18 of its size
TSENG_BOUND = 0.8
FRB_BOUND = 0.4


class Trial(NamedTuple):
    """A point q̄ that the search accepted."""

    rates: list[float]
    steps: Steps
    point: Vector
    field: Vector
    #: 𝓑q̄ − 𝓑q.
    change: Vector
    #: The squared norm of the element of the whole operator at q̄ that the step reveals.
    residual: float


def backtrack(
    oracle: Oracle,
    closure: Closure,
    space: Space,
    q: Vector,
    field: Vector,
    rates: Sequence[float],
    bound: float,
    reflected: Vector | None = None,
) -> Trial:
    """Shrink α until q̄ = J(q − α𝓑q) has α‖𝓑q̄ − 𝓑q‖ ≤ bound·‖q̄ − q‖, in the metric.

    `reflected` replaces the first q in q̄.
    """
    start, rates = reflected or q, list(rates)
    for _ in range(_TRIALS):
        steps = space.steps(rates)
        forward = descend(start, field, steps)
        if not math.isfinite(squared_norm(forward)):
            _refuse_non_finite(add(q, field))
        else:
            point, proxes = space.resolve(forward, steps)
            there = oracle.field_at(closure, space, point)
            change = subtract(there, field)
            stretch = squared_norm(change, steps)
            inverse = [1 / step for step in steps]
            room = bound**2 * squared_norm(subtract(point, q), inverse)
            if not (math.isfinite(stretch + room) and oracle.loss_is_defined):
                start = q  # no α would shrink a reflection that leaves the loss's domain
            elif stretch <= room or stretch <= room + _rounding(q, inverse):
                return Trial(rates, steps, point, there, change, squared_norm(add(proxes, there)))
        rates = [_SHRINK * rate for rate in rates]
    raise RuntimeError(
        f"The line search found no step in {_TRIALS} trials. Nothing was changed. The closure must "
        "give the same finite, continuous gradient at every call: use all the data, turn dropout "
        "off, and put non-smooth terms in `regularizers`."
    )


def _rounding(q: Vector, weights: Sequence[float]) -> float:
    # At the solution both sides of the test are rounding errors, which must not wear α down.
    scaled = [w * torch.finfo(part.dtype).eps ** 2 for part, w in zip(q, weights, strict=True)]
    return squared_norm(q, scaled)


def _refuse_non_finite(v: Vector) -> None:
    if not all(part.isfinite().all() for part in v):
        raise FloatingPointError(
            "The parameters or their gradient are not finite at the start of the step. Nothing "
            "was changed. Check the data, and start where the loss is defined."
        )
