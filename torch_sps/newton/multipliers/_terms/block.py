"""One term g(Gx + offset) of the objective."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.endings import NotFiniteError

from .._linear import Curvature, Matrix, Selection
from .jacobians import exact_resistance, measured_resistance
from .kinks import Kinks, is_built_in


class Direct(NamedTuple):
    """An operator without a map, and the tensors that it acts on."""

    op: prox.Prox
    #: For each tensor, where it starts in x and its shape.
    tensors: tuple[tuple[int, torch.Size], ...]
    joint: bool


@dataclasses.dataclass(eq=False)
class Block:
    """Its vectors are flat, with an entry for each row of G. μ is the prox's step."""

    op: prox.Prox
    matrix: Matrix
    offset: Tensor
    #: What the operator is called with: float64, unless it is a user's that refuses that.
    shape: torch.Size
    dtype: torch.dtype
    kinks: Kinks | None
    #: How an error message refers to it.
    name: str
    #: The operator as it acts on entries of x itself, if it does.
    direct: Direct | None

    @cached_property
    def dims(self) -> tuple[int, ...]:
        return self.op.coupled_dims(len(self.shape))

    @property
    def index(self) -> Tensor | None:
        """The entries of x that the operator acts on, if it does so directly."""
        return self.matrix.index if isinstance(self.matrix, Selection) else None

    @property
    def is_bound(self) -> bool:
        return self.index is not None and self.kinks is not None and self.op.is_constraint

    @property
    def stiffest(self) -> float:
        """How far μ may fall below its natural size before rounding swamps the derivatives."""
        if self.kinks is not None:
            return 1e13
        return 1e9 if is_built_in(self.op) else torch.finfo(self.dtype).eps ** (-1 / 3)

    def image(self, x: Tensor) -> Tensor:
        return self.matrix.times(x) + self.offset

    def resolve(self, v: Tensor, mu: Tensor) -> Tensor:
        """The prox, with its exact structure."""
        z = self.op(v.view(self.shape).to(self.dtype), self._tau(mu).to(self.dtype))
        if not is_built_in(self.op) and not z.isfinite().all() and v.isfinite().all():
            raise NotFiniteError(
                f"The prox of {self.op!r} is not finite at a finite point. Nothing was changed. "
                "Look for a division by a norm that can be zero."
            )
        return z.reshape(-1).to(v)

    def multiplier(self, v: Tensor, mu: Tensor) -> Tensor:
        """(v − prox(v))/μ: the gradient of the Moreau envelope, and a subgradient at the prox."""
        if self.kinks is not None:
            return self.kinks.multiplier(v, mu)
        return (v.to(self.dtype) - self.resolve(v, mu)) / mu

    def outside(self, v: Tensor, mu: Tensor) -> Tensor:
        """v less the nearest point at which the term is finite."""
        if is_built_in(self.op) and not self.op.is_constraint:
            return torch.zeros_like(v)
        return v.to(self.dtype) - self.resolve(v, mu * 1e-20)

    def noise(self, v: Tensor, mu: Tensor) -> Tensor:
        """The rounding error of `multiplier`."""
        epsilon = torch.finfo(self.dtype).eps
        if self.kinks is not None:
            return epsilon * v.abs() * self.kinks.curvature(v, mu)
        sizes = v.abs().view(self.shape)
        sizes = sizes.amax(self.dims, keepdim=True).expand(self.shape) if self.dims else sizes
        return epsilon * sizes.reshape(-1) / mu

    def curvature(
        self, v: Tensor, mu: Tensor, sizes: Tensor, jolt: Tensor | None
    ) -> list[Curvature]:
        """The envelope's Hessian in x, GᵀPG/μ, as a sum.

        `sizes` are those of v's entries, and `jolt` the forces that kinks are to be braked for.
        """
        if self.kinks is not None:
            weights = self.kinks.curvature(v, mu)
            if jolt is not None:
                weights = weights.maximum(self.kinks.brake(v, mu, jolt))
            return [Curvature(self.matrix, weights)]
        found = None
        if is_built_in(self.op):
            shaped = v.view(self.shape), self.resolve(v, mu).view(self.shape)
            found = exact_resistance(self.op, *shaped, self._tau(mu))
        diagonal, corrections, product = found or measured_resistance(
            lambda point: self.resolve(point, mu), v, sizes, torch.finfo(self.dtype).eps
        )
        if product is not None:
            return [Curvature(self.matrix, diagonal / mu, lambda u: product(u) / mu[:, None])]
        parts = [Curvature(self.matrix, diagonal / mu)]
        for labels, factors, weights in corrections:
            if weights.any():
                pooled = self.matrix.pooled(labels, factors / mu.sqrt(), len(weights))
                parts.append(Curvature(pooled, weights))
        return parts

    def shared(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The geometric mean and the least of the steps over each slice that the prox couples.

        A step of zero, which an empty row of G has, does not count.
        """
        if not self.dims:
            return steps, steps
        steps = steps.view(self.shape)
        logs = steps.log().where(steps > 0, torch.nan)
        mean = logs.nanmean(self.dims, keepdim=True).exp().nan_to_num(0.0)
        least = steps.where(steps > 0, mean).amin(self.dims, keepdim=True)
        return mean.expand(self.shape).reshape(-1), least.expand(self.shape).reshape(-1)

    def _tau(self, mu: Tensor) -> Tensor:
        first = (slice(1 if dim in self.dims else None) for dim in range(len(self.shape)))
        tau = mu.view(self.shape)[tuple(first)]
        return tau.reshape(()) if tau.numel() == 1 else tau
