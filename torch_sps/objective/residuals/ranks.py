"""The residuals of all ranks, one after another, as the first rank sees them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class GatheredResiduals:
    """`ask(method, *arguments)` returns what that method of each rank's `Residuals` gives."""

    def __init__(self, ask: Callable[..., list[Any]]) -> None:
        self._ask = ask
        self._counts: list[int] = []

    def evaluate(self, x: Tensor, fits: Tensor) -> Tensor:
        return torch.cat(self._ask("evaluate", x, fits), 1)

    def expand(self, x: Tensor, fits: Tensor) -> Tensor:
        parts = self._ask("expand", x, fits)
        self._counts = [part.shape[1] for part in parts]
        return torch.cat(parts, 1)

    def epsilon(self) -> float:
        return max(self._ask("epsilon"))

    def cost(self) -> int:
        return max(self._ask("cost"))

    def columns(self) -> Tensor:
        return torch.cat(self._ask("columns"), 2)

    def hessian(self) -> Tensor:
        return self._sum("hessian")

    def gram(self) -> Tensor:
        return self._sum("gram")

    def jvp(self, vector: Tensor) -> Tensor:
        return torch.cat(self._ask("jvp", vector), 1)

    def vjp(self, weights: Tensor) -> Tensor:
        return self._sum("vjp", each=[(part.clone(),) for part in weights.split(self._counts, 1)])

    def _sum(self, method: str, **arguments: Any) -> Tensor:
        return torch.stack(self._ask(method, **arguments)).sum(0)
