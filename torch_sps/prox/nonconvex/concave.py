"""Penalties that level off, so that they give zeros without shrinking large entries.

None is convex. Each prox is the global minimizer for every tau; of two, it is the one nearer zero.
"""

import torch
from torch import Tensor

from torch_sps.prox import _options
from torch_sps.prox.base import Prox
from torch_sps.prox.elementwise import Elementwise
from torch_sps.prox.numerics import soft_threshold


class L0(Elementwise, name="l0"):
    """weight·(the number of non-zeros). The prox zeroes the entries up to √(2·tau·weight)."""

    weight: float
    is_convex = False
    _structure = "zeros"

    def __init__(self, weight: float = 1.0) -> None:
        self._set(weight=_options.non_negative("weight", weight))

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return x.masked_fill(x.abs() <= (2 * tau * self.weight) ** 0.5, 0)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * torch.where(x.isnan(), x, x != 0).sum()


class _Folded(Elementwise):
    """Has the slope `weight` at zero, and is flat from gamma·weight on."""

    weight: float
    gamma: float
    is_convex = False
    _structure = "zeros"
    _strength = 1.0  # a factor of its own, because `weight` also sets where the penalty bends

    def _at_strength(self, strength: float) -> Prox:
        if strength == 1 or not self._is_frozen():
            return super()._at_strength(strength)
        return self._replace(_strength=self._strength * strength)

    def _step(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return torch.as_tensor(tau * self._strength, dtype=x.dtype, device=x.device)


class MCP(_Folded, name="mcp"):
    """The minimax concave penalty: Σ weight·|x| − x² / (2·gamma), flat from gamma·weight on.

    For tau < gamma the prox is that of `L1`, stretched by 1 / (1 − tau / gamma) until it meets x.
    For larger tau it zeroes the entries up to weight·√(tau·gamma), and keeps the others.
    """

    def __init__(self, weight: float = 1.0, gamma: float = 3.0) -> None:
        self._set(
            weight=_options.non_negative("weight", weight), gamma=_options.positive("gamma", gamma)
        )

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        step, gamma = self._step(x, tau), self.gamma
        stretch = torch.where(step < gamma, gamma / (gamma - step), 0.0)
        kept_from = self.weight * (gamma * step.clamp(min=gamma)).sqrt()
        return torch.where(x.abs() > kept_from, x, stretch * soft_threshold(x, step * self.weight))

    def _value(self, x: Tensor) -> Tensor:
        size = x.abs().clamp(max=self.gamma * self.weight)
        return self._strength * (size * (self.weight - size / (2 * self.gamma))).sum()


class SCAD(_Folded, name="scad"):
    """The smoothly clipped absolute deviation: `L1` up to |x| = weight, flat from gamma·weight on.

    In between, its slope falls linearly. For tau < gamma − 1 the prox goes from that of `L1` to x
    along a line; for larger tau it jumps.
    """

    def __init__(self, weight: float = 1.0, gamma: float = 3.7) -> None:
        self._set(
            weight=_options.non_negative("weight", weight), gamma=_options.number("gamma", gamma)
        )
        if self.gamma <= 1:
            raise ValueError(f"gamma must be above 1 (3.7 is usual), but got {self.gamma}")

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        step, weight, gamma = self._step(x, tau), self.weight, self.gamma
        # A jump is where keeping x costs as much as the soft threshold: before that is 0, or after.
        jump = torch.where(step <= gamma + 1, (gamma + 1 + step) / 2, (step * (gamma + 1)).sqrt())
        extra_slope = torch.where(step < gamma - 1, step / (gamma - 1 - step), 0.0)
        soft = soft_threshold(x, step * weight)
        shrunk = soft + extra_slope * soft_threshold(soft, weight)
        return torch.where(x.abs() > weight * jump.clamp(min=gamma), x, shrunk)

    def _value(self, x: Tensor) -> Tensor:
        size = x.abs().clamp(max=self.gamma * self.weight)
        bend = (size - self.weight).clamp(min=0).square() / (2 * (self.gamma - 1))
        return self._strength * (self.weight * size - bend).sum()
