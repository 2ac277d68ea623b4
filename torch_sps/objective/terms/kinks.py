"""The built-in elementwise operators, all of which are one function with different constants."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.prox.builtin import is_built_in


class Kinks(NamedTuple):
    """g(z) = low·min(z − left, 0) + high·max(z − right, 0) + ridge·z²/2, entry by entry.

    An infinite slope makes a bound. `softness` rounds the kink off, as in Huber's penalty. With
    it or with a ridge, `left` and `right` are zero.
    """

    left: Tensor
    right: Tensor
    low: Tensor
    high: Tensor
    ridge: float = 0.0
    softness: float = 0.0

    def multiplier(self, v: Tensor, mu: Tensor) -> Tensor:
        """(v − prox(v, μ))/μ, without the cancellation that a small μ brings."""
        width = mu + self.softness if self.softness else mu
        y = self.excess(v).div_(width).clamp_(self.low, self.high)
        return (y + self.ridge * v) / (1 + self.ridge * mu) if self.ridge else y

    def excess(self, v: Tensor) -> Tensor:
        """The signed distance from [left, right]."""
        return v - v.clamp(self.left, self.right)

    def holds(self, v: Tensor, mu: Tensor) -> Tensor:
        """Where the prox stays on a kink as v moves."""
        slope = self.excess(v).div_(mu + self.softness if self.softness else mu)
        at_kink = (slope >= self.low) & (slope <= self.high) & (self.low < self.high)
        return at_kink & ((v <= self.left) | (v >= self.right))

    def curvature(self, v: Tensor, mu: Tensor) -> Tensor:
        """The derivative of `multiplier`."""
        free = self.ridge / (1 + self.ridge * mu) if self.ridge else 0.0
        return torch.where(self.holds(v, mu), 1 / (mu + self.softness), free)


def kinks_of(op: prox.Prox, like: Tensor) -> Kinks | None:
    """The constants of an operator on tensors such as `like`, in float64. None for any other."""

    def kinks(*limits: float | Tensor, ridge: float = 0.0, softness: float = 0.0) -> Kinks:
        wide = (torch.as_tensor(v, dtype=torch.float64, device=like.device) for v in limits)
        left, right, low, high = (v.expand(like.shape).reshape(-1) for v in wide)
        return Kinks(left, right, low, high, ridge, softness)

    if not is_built_in(op):
        return None
    if isinstance(op, prox.L1):
        return kinks(0, 0, -op.weight, op.weight)
    if isinstance(op, prox.ElasticNet):
        return kinks(0, 0, -op.l1, op.l1, ridge=op.l2)
    if isinstance(op, prox.SquaredL2):
        return kinks(0, 0, 0, 0, ridge=op.weight)
    if isinstance(op, prox.Huber):
        return kinks(0, 0, -op.weight * op.delta, op.weight * op.delta, softness=1 / op.weight)
    if isinstance(op, prox.Hinge):
        return kinks(1, 1, -op.weight, 0)
    if isinstance(op, prox.Box | prox.NonNegative | prox.LInfBall | prox.Mask):
        return kinks(*op._bounds(like), -math.inf, math.inf)
    return None
