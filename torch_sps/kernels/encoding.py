"""Describes operators and slices in the numbers that the kernels read (csrc/plan.h)."""

import enum
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.prox import Prox


class Kind(enum.IntEnum):
    """As in csrc/elements.h. From SLICES on, an operator needs the norm of each slice."""

    SUPPLIED = 0  # Python hands over x_i
    ZERO = 1
    L1 = 2
    ELASTIC_NET = 3
    BOX = 4
    HUBER = 5
    HINGE = 6
    MASK = 7
    L0 = 8
    MCP = 9
    SCAD = 10
    ENTRIES = 11  # budgets of zeros
    RUNS = 12
    SLICES = 13
    NORM = 14
    BALL = 15
    CONE = 16


class Encoded(NamedTuple):
    kind: Kind
    a: float | Tensor = 0.0
    b: float | Tensor = 0.0
    c: float = 0.0


# By exact type: a user's subclass may mean something else.
_ENCODINGS: dict[type[Prox], Callable[[Any], Encoded]] = {
    prox.Zero: lambda op: Encoded(Kind.ZERO),
    prox.L1: lambda op: Encoded(Kind.L1, op.weight),
    prox.SquaredL2: lambda op: Encoded(Kind.ELASTIC_NET, 0.0, op.weight),
    prox.ElasticNet: lambda op: Encoded(Kind.ELASTIC_NET, op.l1, op.l2),
    prox.Box: lambda op: Encoded(Kind.BOX, op.lower, op.upper),
    prox.NonNegative: lambda op: Encoded(Kind.BOX, 0.0, math.inf),
    prox.LInfBall: lambda op: Encoded(Kind.BOX, -op.radius, op.radius),
    prox.Mask: lambda op: Encoded(Kind.MASK, op.keep),
    prox.Huber: lambda op: Encoded(Kind.HUBER, op.weight, op.delta),
    prox.Hinge: lambda op: Encoded(Kind.HINGE, op.weight),
    prox.L0: lambda op: Encoded(Kind.L0, op.weight),
    prox.MCP: lambda op: Encoded(Kind.MCP, op.weight, op.gamma, op._strength),
    prox.SCAD: lambda op: Encoded(Kind.SCAD, op.weight, op.gamma, op._strength),
    # A budget's c is its count of zeros, which takes its tensors to work out.
    prox.Sparsity: lambda op: Encoded(Kind.ENTRIES if op.dim is None else Kind.SLICES),
    prox.NofM: lambda op: Encoded(Kind.RUNS, op.n),
    prox.L2: lambda op: Encoded(Kind.NORM, op.weight),
    prox.GroupLasso: lambda op: Encoded(Kind.NORM, op.weight),
    prox.L2Ball: lambda op: Encoded(Kind.BALL, op.radius),
    prox.SecondOrderCone: lambda op: Encoded(Kind.CONE, op.slope),
}


def encode(op: Prox) -> Encoded | None:
    """The operator as the kernels know it, or None if they do not."""
    encoding = _ENCODINGS.get(type(op))
    return encoding(op) if encoding else None


def has_tensor_options(encoded: Encoded) -> bool:
    return isinstance(encoded.a, Tensor) or isinstance(encoded.b, Tensor)


class Slices(NamedTuple):
    """A tensor's memory as [count / kept, across, kept, run]. Axes 1 and 3 lie within a slice."""

    slices: int = 1
    across: int = 1
    kept: int = 1
    run: int = 1


def memory_order(tensor: Tensor) -> list[int]:
    """The dims longer than one, from the slowest to the fastest."""
    dims = [dim for dim, size in enumerate(tensor.shape) if size > 1]
    return sorted(dims, key=tensor.stride, reverse=True)


def is_dense(tensor: Tensor) -> bool:
    """Whether the entries fill one block of memory, in whatever order."""
    step = 1
    for dim in reversed(memory_order(tensor)):
        if tensor.stride(dim) != step:
            return tensor.numel() == 0
        step *= tensor.shape[dim]
    return True


def slices_over(tensor: Tensor, dims: Collection[int]) -> Slices | None:
    """The slices that span `dims`, or None if those alternate with the others too often."""
    if tensor.numel() == 0:
        return Slices()
    sizes, axis = [1, 1, 1, 1], 0  # run, kept, across, outer
    for dim in reversed(memory_order(tensor)):
        if (dim in dims) != (axis % 2 == 0):
            axis += 1
        if axis == len(sizes):
            return None
        sizes[axis] *= tensor.shape[dim]
    run, kept, across, outer = sizes
    return Slices(outer * kept, across, kept, run)


def runs_along(tensor: Tensor, dim: int, m: int) -> Slices:
    """A dense tensor's runs of `m` entries along `dim`: `kept` is m, and `run` their stride."""
    return Slices(kept=m, run=tensor.stride(dim) if m > 1 and tensor.numel() else 1)


def index_table(labels: Tensor, like: Tensor) -> tuple[int, Tensor]:
    """Index groups in memory order: their number, and [labels, offsets, members] in one tensor."""
    labels = laid_out_as(labels.view(like.shape), like, torch.int64)
    labels = labels.as_strided((like.numel(),), (1,))
    sizes = torch.bincount(labels + 1, minlength=2)
    ungrouped = int(sizes[0])
    members = labels.argsort(stable=True)[ungrouped:]
    return len(sizes) - 1, torch.cat([labels, sizes.cumsum(0) - ungrouped, members])


def laid_out_as(values: Tensor, like: Tensor, dtype: torch.dtype) -> Tensor:
    """`values` with the shape, strides and device of `like`; a copy only if need be."""
    if (values.dtype, values.device, values.shape) == (dtype, like.device, like.shape) and (
        values.stride() == like.stride()
        or all(values.stride(dim) == like.stride(dim) for dim in memory_order(like))
    ):
        return values
    return torch.empty_like(like, dtype=dtype).copy_(values)
