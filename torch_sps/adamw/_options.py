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
    optimism: float
    #: The factor by which a `GradScaler` has multiplied the gradients.
    loss_scale: float

    @property
    def betas(self) -> tuple[float, float]:
        return self.beta1, self.beta2

    @property
    def gradient_factor(self) -> float:
        return (-1.0 if self.maximize else 1.0) / self.loss_scale


def read_options(group: Mapping[str, Any], loss_scale: float = 1.0) -> Options:
    """Anyone can write to a group, so its options are checked at each step."""
    memories = tuple(positive(name, group[name]) for name in ("memory", "constraint_memory"))
    if min(memories) < 1:
        raise ValueError(f"A memory is a number of steps, at least 1; got {min(memories)}.")
    return Options(
        positive("lr", group["lr"], or_zero=True),
        *betas(group["betas"]),
        positive("eps", group["eps"], or_zero=True),
        positive("weight_decay", group["weight_decay"], or_zero=True),
        flag("amsgrad", group["amsgrad"]),
        flag("maximize", group["maximize"]),
        memories[0],
        memories[1],
        positive("optimism", group.get("optimism", 0.0), or_zero=True),
        loss_scale,
    )
