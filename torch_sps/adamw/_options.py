"""A parameter group's options as numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch_sps.foundation.options import betas, flag, positive


class Options(NamedTuple):
    lr: float
    beta1: float
    beta2: float
    eps: float
    weight_decay: float
    amsgrad: bool
    maximize: bool
    memory: float
    constraint_memory: float


def read_options(group: Mapping[str, Any]) -> Options:
    """Anyone can write to a group, so its options are checked at each step."""
    memories = [positive(name, group[name]) for name in ("memory", "constraint_memory")]
    if min(memories) < 1:
        raise ValueError(f"A memory is a number of steps, at least 1; got {min(memories)}.")
    return Options(
        positive("lr", group["lr"], or_zero=True),
        *betas(group["betas"]),
        positive("eps", group["eps"], or_zero=True),
        positive("weight_decay", group["weight_decay"], or_zero=True),
        flag("amsgrad", group["amsgrad"]),
        flag("maximize", group["maximize"]),
        *memories,
    )
