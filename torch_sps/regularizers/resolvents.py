"""The backward steps x_i = J(z + τ w_i), in plain PyTorch, and the τ that they share."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import cast

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.precision import full_precision
from torch_sps.prox.norms import Polytope
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, Term

#: A step size: one number, or a tensor that broadcasts over a parameter's local shard.
Step = float | Tensor
#: Gives the dual w_i that a slot keeps under a key.
Duals = Callable[[Slot, str], Tensor]

# Operators that give the same result shard by shard, as long as no slice is cut.
_SEPARABLE = (
    *(prox.Zero, prox.L1, prox.SquaredL2, prox.ElasticNet, prox.Huber, prox.Hinge),
    *(prox.Box, prox.NonNegative, prox.LInfBall, prox.L2, prox.L2Ball, prox.GroupLasso),
    *(prox.LInf, prox.L1Ball, prox.Simplex, prox.TotalVariation, prox.Monotone),
    *(prox.L0, prox.MCP, prox.SCAD, prox.Sphere, prox.Max, prox.CVaR),
)


def share_steps(own: Iterable[tuple[Slot, Step]]) -> dict[Slot, Step]:
    """Give entries that an operator couples the largest step among them.

    A prox that is not elementwise is exact only with one τ over the entries that it couples.
    `own` must hold every slot that is tied to one of its slots.
    """
    shared = {
        slot: largest_per_slice(step, slot, slot.coupled) if isinstance(step, Tensor) else step
        for slot, step in own
    }
    for slot in shared:
        if slot.tied and slot is slot.tied[0]:
            largest = functools.reduce(_larger, (shared[other] for other in slot.tied))
            shared.update(dict.fromkeys(slot.tied, largest))
    return shared


def _larger(a: Step, b: Step) -> Step:
    if isinstance(a, Tensor):
        return a.clamp(min=b)
    return b.clamp(min=a) if isinstance(b, Tensor) else max(a, b)


def largest_per_slice(step: Tensor, slot: Slot, dims: tuple[int, ...]) -> Tensor:
    """The largest entry of each slice that runs over `dims`, across shards too."""
    if not dims:
        return step
    if step.numel() == 0:  # an empty shard
        step = step.sum(dims, keepdim=True)
    step = shards.reduce(step.amax(dims, keepdim=True), slot.param, "max", dims)
    return step.reshape(()) if len(dims) == slot.param.dim() else step


def rms_per_slice(values: Tensor, slot: Slot, dims: tuple[int, ...]) -> Tensor:
    """A new tensor with the root mean square of each slice, across shards too."""
    if not dims:
        return values.abs()
    squares = shards.reduce(values.square().sum(dims, keepdim=True), slot.param, "sum", dims)
    return squares.div_(math.prod(slot.param.shape[dim] for dim in dims)).sqrt_()


def shifted(z: Tensor, w: Tensor, tau: Step) -> Tensor:
    """t = z + τ w."""
    return torch.addcmul(z, w, tau) if isinstance(tau, Tensor) else torch.add(z, w, alpha=tau)


def with_digits(param: Tensor, saved: Tensor) -> Tensor:
    """A 16-bit parameter with the digits of its float32 copy, but where a user overwrote it."""
    return torch.where(saved.to(param.dtype) == param, saved, param)


def dual(slot: Slot, key: str) -> Tensor:
    return shards.local(slot.state[key])


def mapped_dual(term: Term) -> Tensor:
    """The dual of a term with a map, in the map's range."""
    return term.slots[0].state[term.keys[0]]


def spans_shards(term: Term) -> bool:
    """Whether the operator has to see more than this rank's part of its tensors."""
    if not any(shards.is_sharded(slot.param) for slot in term.slots):
        return False
    return not is_separable(term, shards.split_dims(term.slots[0].param))


def is_separable(term: Term, dims: set[int]) -> bool:
    """Whether the operator can act piece by piece on a tensor that is cut along `dims`."""
    op = term.op
    if term.joint or type(op) not in _SEPARABLE:
        return False
    if any(isinstance(getattr(op, name, 0), Tensor) for name in ("weight", "lower", "upper")):
        return False
    return dims.isdisjoint(op.coupled_dims(term.slots[0].param.dim()))


def join(term: Term, parts: Iterable[Tensor]) -> Tensor:
    """The whole tensor that the operator acts on, from this rank's part of each member."""
    wholes = [shards.whole(part, slot.param) for slot, part in zip(term.slots, parts, strict=True)]
    return torch.cat([whole.reshape(-1) for whole in wholes]) if term.joint else wholes[0]


def split(term: Term, x: Tensor) -> list[Tensor]:
    """The inverse of `join`."""
    pieces = x.split([slot.param.numel() for slot in term.slots]) if term.joint else [x]
    return [
        shards.part_of(piece.view(slot.param.shape).to(state_dtype(slot.param)), slot.param)
        for slot, piece in zip(term.slots, pieces, strict=True)
    ]


def resolve_whole(term: Term, t: list[Tensor], tau: Step) -> Tensor:
    """The operator's prox at the parts `t`, as a whole tensor."""
    slot = term.slots[0]
    if isinstance(tau, Tensor) and tau.dim() > 0 and shards.is_sharded(slot.param):
        tau = shards.whole(tau.expand_as(t[0]), slot.param)
        if dims := term.op.coupled_dims(tau.dim()):
            tau = tau.amax(dims, keepdim=True)
    return apply(term, join(term, t), tau)


def resolve_at(term: Term, t: list[Tensor], tau: Step) -> list[Tensor]:
    """The operator's prox at the parts `t`, one for each member, as parts again."""
    if isinstance(term.op, prox.Budget):
        wholes = [shards.whole(part, slot.param) for slot, part in zip(term.slots, t, strict=True)]
        with full_precision(t[0].device.type):
            pairs = zip(term.slots, term.op._project_parts(wholes), strict=True)
        return [shards.part_of(whole, slot.param) for slot, whole in pairs]
    if term.joint or spans_shards(term):
        return split(term, resolve_whole(term, t, tau))
    return [apply(term, t[0], tau) if t[0].numel() else t[0]]


def project_in_metric(term: Term, t: list[Tensor], steps: list[Tensor]) -> list[Tensor]:
    """The same for a polytope, with a step size for each entry."""
    op = cast(Polytope, term.op)
    if term.joint or spans_shards(term):
        return split(term, op._in_metric(join(term, t), join(term, steps)))
    return [op._in_metric(t[0], steps[0]) if t[0].numel() else t[0]]


def apply(term: Term, t: Tensor, tau: Step) -> Tensor:
    """The operator's prox at a tensor as the operator sees it."""
    with full_precision(t.device.type):
        return term.op(t, tau)


def arguments(
    term: Term, z: Callable[[Slot], Tensor], taus: Mapping[Slot, Step], w: Duals = dual
) -> list[Tensor]:
    """t_i = z + τ w_i, member by member."""
    pairs = zip(term.slots, term.keys, strict=True)
    return [shifted(z(slot), w(slot, key), taus[slot]) for slot, key in pairs]


def resolve(
    terms: Iterable[Term], taus: Mapping[Slot, Step], z: Callable[[Slot], Tensor], w: Duals = dual
) -> dict[tuple[Slot, str], Tensor]:
    """x_i for each term, by slot and dual key. Changes nothing, so a prox is free to raise."""
    points: dict[tuple[Slot, str], Tensor] = {}
    for term in terms:
        x = resolve_at(term, arguments(term, z, taus, w), taus[term.slots[0]])
        points.update(zip(zip(term.slots, term.keys, strict=True), x, strict=True))
    return points
