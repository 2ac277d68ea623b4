"""SciPy's robust losses Σ c²·ρ(r²/c²), as sums of squares of other residuals."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: ρ(z)/z for each loss, at z > 0.
_SHARES: dict[str, Callable[[Tensor], Tensor]] = {
    "soft_l1": lambda z: 2 / (1 + (1 + z).sqrt()),
    "huber": lambda z: (2 * z.clamp(min=1).sqrt() - 1) / z.clamp(min=1),
    "cauchy": lambda z: z.log1p() / z,
    "arctan": lambda z: z.atan() / z,
}
LOSSES = ("linear", *_SHARES)


class Loss(NamedTuple):
    name: str = "linear"
    scale: float = 1.0

    def __call__(self, residuals: Tensor) -> Tensor:
        """r·√(ρ(z)/z), which is smooth, has r's sign, and has the loss for its square."""
        if self.name == "linear":
            return residuals
        z = (residuals / self.scale).abs().square()
        return residuals * _SHARES[self.name](z.clamp(min=torch.finfo(z.dtype).eps)).sqrt()


SQUARES = Loss()
