"""The ProxAdamW update in plain PyTorch: the kernels' reference, and the path on other devices."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.adamw import budget
from torch_sps.adamw._metric import MEAN, RMS_FLOOR, renew_means
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import keeps_zeros
from torch_sps.adamw._taus import StepSizes
from torch_sps.prox import Budget
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term, terms_on

Gradients = Mapping[Slot, Tensor | None]

# The entries that share a foreach call, and so the size of the temporaries. A CPU gains nothing
# from sharing, and loses its cache.
_CPU_BATCH, _DEVICE_BATCH = 2**17, 2**26


class Batch:
    """Slots that are updated together, with their operators in order."""

    def __init__(self, slots: list[Slot], rank: Mapping[Term, int]) -> None:
        self.slots = slots
        self._alike: dict[Any, list[Slot]] = defaultdict(list)
        for slot in slots:
            self._alike[slot.group, slot.param.device, slot.param.dtype].append(slot)
        terms = sorted(terms_on(slots), key=rank.__getitem__)
        # The terms of one operator have no tensor in common, so they can act at once.
        self._rounds = [
            list(r) for _, r in itertools.groupby(terms, lambda t: (t.source, id(t.base)))
        ]

    def step(self, gradients: Gradients, options: Sequence[Options], sizes: StepSizes) -> None:
        x = {slot: _working_copy(slot) for slot in self.slots}
        metrics: dict[Slot, Tensor] = {}
        for (group, *_), slots in self._alike.items():
            metrics |= _descend(slots, x, gradients, options[group], sizes.floors)
        shaped: set[Slot] = set()
        for terms in self._rounds:
            _resolve(terms, x, metrics, options, sizes, shaped)
            shaped.update(slot for term in terms for slot in term.slots)
        for slot in self.slots:
            if x[slot].element_size() > slot.param.element_size():
                shards.local(slot.param).copy_(x[slot])
        renew_means(self.slots)


def batches(slots: Sequence[Slot], order: Sequence[Term]) -> Iterator[Batch]:
    """The slots in batches of bounded size, with tied ones together."""
    rank = {term: index for index, term in enumerate(order)}
    members: list[Slot] = []
    size = 0
    for family in dict.fromkeys(slot.tied or (slot,) for slot in slots):
        members += family
        size += sum(slot.param.numel() for slot in family)
        if size >= (_CPU_BATCH if family[0].param.is_cpu else _DEVICE_BATCH):
            yield Batch(members, rank)
            members, size = [], 0
    if members:
        yield Batch(members, rank)


def _real(tensor: Tensor) -> Tensor:
    tensor = shards.local(tensor)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _working_copy(slot: Slot) -> Tensor:
    """The parameter itself, or the float32 copy of a 16-bit one."""
    param = _real(slot.param)
    if param.element_size() > 2:
        return param
    saved = shards.local(slot.state["z"])
    return saved.copy_(resolvents.with_digits(param, saved))


def _descend(
    slots: list[Slot],
    x: Mapping[Slot, Tensor],
    gradients: Gradients,
    group: Options,
    floors: Mapping[Slot, float],
) -> dict[Slot, Tensor]:
    """x ← x (1 − lr · weight_decay) − lr s (m̂ + Σ w_i). Returns the metrics s."""

    def held(key: str) -> list[Tensor]:
        return [_real(slot.state[key]) for slot in slots]

    xs, m, v = [x[slot] for slot in slots], held("exp_avg"), held("exp_avg_sq")
    grads = [
        torch.zeros_like(like) if (grad := gradients[slot]) is None else _real(grad).to(like.dtype)
        for slot, like in zip(slots, xs, strict=True)
    ]
    torch._foreach_lerp_(m, torch._foreach_neg(grads) if group.maximize else grads, 1 - group.beta1)
    torch._foreach_mul_(v, group.beta2)
    torch._foreach_addcmul_(v, grads, grads, 1 - group.beta2)
    if group.amsgrad:
        torch._foreach_maximum_(held("max_exp_avg_sq"), v)
        v = held("max_exp_avg_sq")

    counts = [slot.state["step"] + 1 for slot in slots]
    d = torch._foreach_div(v, [1 - group.beta2**count for count in counts])
    for slot, square, count in zip(slots, d, counts, strict=True):
        if MEAN in slot.state:
            share = RMS_FLOOR**2 / (1 - group.beta2 ** (count - 1) if count > 1 else 1)
            square.clamp_(min=(slot.state[MEAN] * share).clamp_(min=floors[slot] ** 2))
    torch._foreach_sqrt_(d)
    torch._foreach_add_(d, group.eps)
    torch._foreach_reciprocal_(d)
    metrics = dict(zip(slots, d, strict=True))

    if group.weight_decay:
        torch._foreach_mul_(xs, 1 - group.lr * group.weight_decay)
    torch._foreach_addcmul_(xs, m, d, [-group.lr / (1 - group.beta1**count) for count in counts])
    for key in dict.fromkeys(key for slot in slots for key in slot.terms):
        rows = [(x[s], resolvents.dual(s, key), metrics[s]) for s in slots if key in s.terms]
        targets, duals, scales = map(list, zip(*rows, strict=True))
        torch._foreach_addcmul_(targets, duals, scales, -group.lr)
    return metrics


def _resolve(
    terms: list[Term],
    x: Mapping[Slot, Tensor],
    metrics: Mapping[Slot, Tensor],
    options: Sequence[Options],
    sizes: StepSizes,
    shaped: set[Slot],
) -> None:
    """t = x + τ s w;  x ← J(t; τ s);  w ← (t − x) / (τ s). `shaped` slots have zeros to keep."""
    moving: dict[Term, list[Tensor]] = {}
    for term in terms:
        own = [sizes.taus[pair] for pair in zip(term.slots, term.keys, strict=True)]
        if isinstance(term.op, Budget):
            budget.apply(term, [x[s] for s in term.slots], own, [metrics[s] for s in term.slots])
        elif any(own):
            moving[term] = _steps(term, own, metrics)
        else:
            _rest(term, x)
    if not moving:
        return
    pairs = [pair for term in moving for pair in zip(term.slots, term.keys, strict=True)]
    before, duals = [x[slot] for slot, _ in pairs], [resolvents.dual(*pair) for pair in pairs]
    steps = [step for shared in moving.values() for step in shared]
    t = dict(zip((s for s, _ in pairs), torch._foreach_addcmul(before, duals, steps), strict=True))
    points = [
        point
        for term, shared in moving.items()
        for point in resolvents.resolve_at(term, [t[slot] for slot in term.slots], shared[0])
    ]
    keeps = keeps_zeros(terms[0].base)
    for (slot, key), point, dual in zip(pairs, points, duals, strict=True):
        torch.sub(t[slot], point, out=dual)
        if (reach := sizes.reaches[slot, key]) < math.inf:
            share = options[slot.group].lr / sizes.taus[slot, key]
            _hold_back(point, x[slot], t[slot], reach, share)
        if keeps and slot in shaped:
            point.masked_fill_(x[slot] == 0, 0)
    torch._foreach_div_(duals, steps)
    torch._foreach_copy_(before, points)


def _hold_back(point: Tensor, x: Tensor, t: Tensor, reach: float, share: float) -> None:
    """Leave a weight at x if the prox would move it further than a step can have.

    Its dual is then stale, since the weight or the strength was rewritten, and it alone moves.
    """
    move = (point - x).abs_()
    if not (x.is_cpu and x.numel()) or move.max() > reach:  # no other device is worth waiting for
        push = t.sub_(x).abs_().mul_(share)
        torch.where(move > push.add_(reach), x, point, out=point)


def _steps(term: Term, taus: list[float], metrics: Mapping[Slot, Tensor]) -> list[Tensor]:
    """τ s for each member. Entries that the operator couples take the largest among them."""
    steps = []
    for slot, tau in zip(term.slots, taus, strict=True):
        ndim = slot.param.dim()
        dims = tuple(range(ndim)) if term.joint else term.op.coupled_dims(ndim)
        steps.append(resolvents.largest_per_slice(metrics[slot], slot, dims) * tau)
    return [functools.reduce(torch.maximum, steps)] * len(steps)


def _rest(term: Term, x: Mapping[Slot, Tensor]) -> None:
    """With τ = 0 a penalty does nothing, and a constraint is a bare projection."""
    parts = [x[slot] for slot in term.slots]
    if term.op.is_constraint:
        torch._foreach_copy_(parts, resolvents.resolve_at(term, parts, 1.0))
    for pair in zip(term.slots, term.keys, strict=True):
        resolvents.dual(*pair).zero_()
