"""One term g(Gx + offset) of the objective, and all of them as one."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.endings import NotFiniteError
from torch_sps.linalg.matrices import Matrix, Selection, Stacked, joined
from torch_sps.prox.builtin import is_built_in

from .kinks import Kinks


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

    def resolve(self, v: Tensor, mu: Tensor) -> Tensor:
        """The prox, with its exact structure."""
        tau = self.tau(mu)
        if self.dtype != tau.dtype:
            tau = tau.clamp(max=torch.finfo(self.dtype).max ** 0.75).to(self.dtype)
        z = self.op(v.view(self.shape).to(self.dtype), tau)
        if not is_built_in(self.op) and not z.isfinite().all() and v.isfinite().all():
            raise NotFiniteError(
                f"The prox of {self.op!r} is not finite at a finite point. Nothing was changed. "
                "Look for a division by a norm that can be zero."
            )
        return z.reshape(-1).to(v)

    def multiplier(self, v: Tensor, mu: Tensor, point: Tensor | None = None) -> Tensor:
        """(v − prox(v))/μ: the gradient of the Moreau envelope, and a subgradient at the prox."""
        if self.kinks is not None:
            return self.kinks.multiplier(v, mu)
        return (v.to(self.dtype) - (self.resolve(v, mu) if point is None else point)) / mu

    def project(self, v: Tensor) -> Tensor:
        """The nearest point at which the term is finite: the prox with a step of all but zero."""
        if is_built_in(self.op) and not self.op.is_constraint:
            return v
        return self.resolve(v, torch.full_like(v, torch.finfo(self.dtype).tiny ** 0.75))

    def pooled(self, values: Tensor) -> Tensor:
        """The mean over each slice that the prox couples, leaving out what is not a number."""
        if not self.dims:
            return values
        return values.view(self.shape).nanmean(self.dims, keepdim=True).expand(self.shape).flatten()

    def tau(self, mu: Tensor) -> Tensor:
        """A step that is constant over each slice, in the shape that the operator takes."""
        first = (slice(1 if dim in self.dims else None) for dim in range(len(self.shape)))
        tau = mu.view(self.shape)[tuple(first)]
        return tau.reshape(()) if tau.numel() == 1 else tau


class Terms:
    """Blocks one below the other. `like` is a float64 vector of x's length."""

    def __init__(self, blocks: Sequence[Block], like: Tensor) -> None:
        self.blocks, self.like = blocks, like
        parts = [block.matrix for block in blocks]
        self.matrix = parts[0] if len(parts) == 1 else Stacked(parts, len(like))
        self._heights = [len(block.offset) for block in blocks]
        self.offset = joined([block.offset for block in blocks], like)
        self.couples = any(block.dims for block in blocks)

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        return rows.split_with_sizes(self._heights)

    def each(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """`function(block, its rows of each vector)` for every block, end to end."""
        if len(self.blocks) == 1:
            return function(self.blocks[0], *vectors)
        arguments = zip(self.blocks, *map(self.split, vectors), strict=True)
        return joined([function(*own) for own in arguments], self.like)

    def image(self, x: Tensor) -> Tensor:
        return self.matrix.times(x) + self.offset

    def resolve(self, v: Tensor, mu: Tensor) -> Tensor:
        return self.each(Block.resolve, v, mu)

    def multiplier(self, v: Tensor, mu: Tensor) -> Tensor:
        return self.each(Block.multiplier, v, mu)

    def pair(self, v: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """`resolve` and `multiplier`, for one call of each prox."""
        points = self.resolve(v, mu)
        return points, self.each(Block.multiplier, v, mu, points)

    def project(self, v: Tensor) -> Tensor:
        return self.each(Block.project, v)

    def pooled(self, values: Tensor) -> Tensor:
        return self.each(Block.pooled, values) if self.couples else values

    def shared(self, steps: Tensor, fallback: float = 1.0) -> Tensor:
        """Steps that the proxes can take: each slice's geometric mean. A zero does not count."""
        if self.couples:
            steps = self.pooled(steps.log().where(steps > 0, math.nan)).exp()
        return steps.where((steps > 0) & (steps < math.inf), fallback)

    def bounds(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The tightest lower and upper bound that the blocks put on each entry of x itself."""
        upper = torch.full_like(self.like, math.inf, dtype=dtype)
        lower = -upper
        for block in self.blocks:
            if block.is_bound and block.kinks:
                index = block.index
                lower[index] = lower[index].maximum(block.kinks.left.to(dtype))
                upper[index] = upper[index].minimum(block.kinks.right.to(dtype))
        return lower, upper

    def domains(self) -> "Terms":
        """The constraints alone. A user's operator may be one without saying so."""
        sets = [
            block if block.op.is_constraint else dataclasses.replace(block, op=_Domain(block))
            for block in self.blocks
            if block.op.is_constraint or not is_built_in(block.op)
        ]
        return Terms(sets, self.like)


class _Domain(prox.Prox):
    is_constraint = True

    def __init__(self, block: Block) -> None:
        self._block = block

    def __call__(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return self._block.project(x.reshape(-1)).view(x.shape)

    def coupled_dims(self, ndim: int) -> tuple[int, ...]:
        return self._block.dims
