"""The problem that one step solves: a quadratic model of the loss, plus the regularizers."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ._linear import System
from ._scales import Scales
from ._terms import Block


class Model(NamedTuple):
    """gᵀp + pᵀ(H + diag(damping))p/2 + Σ g_i(G_i·(centre + p) + offset_i), as a function of p."""

    centre: Tensor
    gradient: Tensor
    system: System
    damping: Tensor
    blocks: Sequence[Block]
    #: The relative rounding error of the data.
    epsilon: float
    #: The loss at the centre.
    loss: float = 0.0

    @property
    def finest(self) -> float:
        """The error below which nothing is asked for."""
        return min(max(1e-13, self.epsilon / 1000), 1e-10)

    @property
    def leeway(self) -> float:
        """Constraints that miss each other by this share of their size may do so by rounding."""
        return min(max(1e-7, 16 * self.epsilon), 1e-5)

    def curved(self, move: Tensor) -> Tensor:
        return self.system.hessian.times(move) + self.damping * move

    def pull(self, multipliers: Sequence[Tensor]) -> Tensor:
        """Σ G_iᵀy_i."""
        total = self.gradient.new_zeros(len(self.gradient))
        for block, multiplier in zip(self.blocks, multipliers, strict=True):
            total += block.matrix.adjoint(multiplier)
        return total

    def scales(self, move: Tensor, multipliers: Sequence[Tensor]) -> Scales:
        x = self.centre + move
        return Scales(self.blocks, x, self.gradient, self.system.diagonal, multipliers)


class Answer(NamedTuple):
    move: Tensor
    multipliers: list[Tensor]
    #: For each block, the output of its prox, which the map's value should equal.
    outputs: list[Tensor]
    #: The largest residual of a row or a force, relative to its size.
    error: float
    scales: Scales
