"""The ProxAdamW update in plain PyTorch: the kernels' reference, and the path on other devices."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from types import EllipsisType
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
Rows = slice | EllipsisType

# The entries that are updated at once. A GPU wants few calls, and a CPU wants them in its cache.
_CPU_BATCH, _DEVICE_BATCH = 2**18, 2**26


class Batch:
    """Slots that share their foreach calls, or one large one that is updated in pieces."""

    def __init__(self, slots: list[Slot], rank: Mapping[Term, int]) -> None:
        self.slots = slots
        self._alike: dict[Any, list[Slot]] = defaultdict(list)
        for slot in slots:
            self._alike[slot.group, slot.param.device, slot.param.dtype].append(slot)
        terms = sorted(terms_on(slots), key=rank.__getitem__)
        # The terms of one operator have no tensor in common, so they can act at once.
        runs = itertools.groupby(terms, lambda term: (term.source, id(term.base)))
        self._rounds = [list(run) for _, run in runs]
        self._pieces = _pieces(slots[0]) if len(slots) == 1 else [...]

    def step(self, gradients: Gradients, options: Sequence[Options], sizes: StepSizes) -> None:
        for rows in self._pieces:
            update = _Update(self.slots, rows, options, sizes)
            for slots in self._alike.values():
                update.descend(slots, gradients)
            for terms in self._rounds:
                update.resolve(terms)
            update.finish()
        renew_means(self.slots)


def batches(slots: Sequence[Slot], order: Sequence[Term]) -> Iterator[Batch]:
    """The slots in batches of bounded size, with tied ones together."""
    rank = {term: index for index, term in enumerate(order)}
    members: list[Slot] = []
    held = 0
    for family in dict.fromkeys(slot.tied or (slot,) for slot in slots):
        size = sum(slot.param.numel() for slot in family)
        if members and held + size > _limit(family[0]):
            yield Batch(members, rank)
            members, held = [], 0
        members, held = [*members, *family], held + size
    if members:
        yield Batch(members, rank)


def _limit(slot: Slot) -> int:
    return _CPU_BATCH if slot.param.is_cpu else _DEVICE_BATCH


def _pieces(slot: Slot) -> list[Rows]:
    param = shards.local(slot.param)
    needs_ranks = shards.is_sharded(slot.param) and slot.coupled
    separable = all(resolvents.is_separable(term, {0}) for term in slot.terms.values())
    if param.numel() <= _limit(slot) or needs_ranks or not separable:
        return [...]
    rows = math.ceil(len(param) / math.ceil(param.numel() / _limit(slot)))
    return [slice(start, start + rows) for start in range(0, len(param), rows)]


class _Update:
    """One step on these rows of some slots, in place."""

    def __init__(
        self, slots: list[Slot], rows: Rows, options: Sequence[Options], sizes: StepSizes
    ) -> None:
        self._rows, self._options, self._sizes = rows, options, sizes
        self._x = {slot: self._part(slot.param) for slot in slots}
        self._narrow = {slot: x for slot, x in self._x.items() if x.element_size() == 2}
        for slot, param in self._narrow.items():
            saved = self._held(slot, "z")
            self._x[slot] = saved.copy_(resolvents.with_digits(param, saved))
        self._metrics: dict[Slot, Tensor] = {}
        self._shaped: set[Slot] = set()  # those whose zeros an operator has made

    def descend(self, slots: list[Slot], gradients: Gradients) -> None:
        """x ← x (1 − lr · weight_decay) − lr s (m̂ + Σ w_i), for slots of one group."""
        group, x = self._options[slots[0].group], [self._x[slot] for slot in slots]
        m, v = ([self._held(slot, key) for slot in slots] for key in ("exp_avg", "exp_avg_sq"))
        grads = [
            torch.zeros_like(like) if grad is None else self._part(grad).to(like.dtype)
            for grad, like in zip(map(gradients.get, slots), x, strict=True)
        ]
        signed = torch._foreach_neg(grads) if group.maximize else grads
        torch._foreach_lerp_(m, signed, 1 - group.beta1)
        torch._foreach_mul_(v, group.beta2)
        torch._foreach_addcmul_(v, grads, grads, 1 - group.beta2)
        if group.amsgrad:
            latest, v = v, [self._held(slot, "max_exp_avg_sq") for slot in slots]
            torch._foreach_maximum_(v, latest)

        counts = [slot.state["step"] + 1 for slot in slots]
        s = torch._foreach_div(v, [1 - group.beta2**count for count in counts])
        for slot, square, count in zip(slots, s, counts, strict=True):
            if MEAN in slot.state:
                share = RMS_FLOOR**2 / (1 - group.beta2 ** (count - 1) if count > 1 else 1)
                least = (slot.state[MEAN] * share).clamp_(min=self._sizes.floors[slot] ** 2)
                square.clamp_(min=least.item() if least.is_cpu else least)
        torch._foreach_sqrt_(s)
        torch._foreach_add_(s, group.eps)
        torch._foreach_reciprocal_(s)
        self._metrics.update(zip(slots, s, strict=True))

        if group.weight_decay:
            torch._foreach_mul_(x, 1 - group.lr * group.weight_decay)
        torch._foreach_addcmul_(x, m, s, [-group.lr / (1 - group.beta1**count) for count in counts])
        for key in dict.fromkeys(key for slot in slots for key in slot.terms):
            having = [slot for slot in slots if key in slot.terms]
            x, s = ([held[slot] for slot in having] for held in (self._x, self._metrics))
            torch._foreach_addcmul_(x, [self._held(slot, key) for slot in having], s, -group.lr)

    def resolve(self, terms: list[Term]) -> None:
        """Let the terms of one operator act."""
        moving: dict[Term, list[Tensor]] = {}
        for term in terms:
            taus = [self._sizes.taus[pair] for pair in _pairs(term)]
            x, s = ([held[slot] for slot in term.slots] for held in (self._x, self._metrics))
            if isinstance(term.op, Budget):
                budget.apply(term, x, taus, s)
            elif any(taus):
                moving[term] = _steps(term, taus, s)
            else:  # with τ = 0 a penalty does nothing, and a constraint is a bare projection
                if term.op.is_constraint:
                    torch._foreach_copy_(x, resolvents.resolve_at(term, x, 1.0))
                torch._foreach_zero_([self._held(*pair) for pair in _pairs(term)])
        if moving:
            self._resolve(moving, keeps_zeros(terms[0].base))
        self._shaped.update(slot for term in terms for slot in term.slots)

    def finish(self) -> None:
        for slot, param in self._narrow.items():
            param.copy_(self._x[slot])

    def _resolve(self, moving: Mapping[Term, list[Tensor]], keeps: bool) -> None:
        """t = x + τ s w;  x ← J(t; τ s);  w ← (t − x) / (τ s), given each term's steps τ s."""
        pairs = [pair for term in moving for pair in _pairs(term)]
        x, duals = {slot: self._x[slot] for slot, _ in pairs}, [self._held(*p) for p in pairs]
        steps = [step for shared in moving.values() for step in shared]
        t = dict(zip(x, torch._foreach_addcmul(list(x.values()), duals, steps), strict=True))
        points = [
            point
            for term, shared in moving.items()
            for point in resolvents.resolve_at(term, [t[slot] for slot in term.slots], shared[0])
        ]
        for (slot, key), point, dual in zip(pairs, points, duals, strict=True):
            torch.sub(t[slot], point, out=dual)
            if (reach := self._sizes.reaches[slot, key]) < math.inf:
                share = self._options[slot.group].lr / self._sizes.taus[slot, key]
                _hold_back(point, x[slot], t[slot], reach, share)
            if keeps and slot in self._shaped:
                point.masked_fill_(x[slot] == 0, 0)
        torch._foreach_div_(duals, steps)
        torch._foreach_copy_(list(x.values()), points)

    def _part(self, tensor: Tensor) -> Tensor:
        tensor = shards.local(tensor)
        tensor = tensor if self._rows is ... else tensor[self._rows]
        return torch.view_as_real(tensor) if tensor.is_complex() else tensor

    def _held(self, slot: Slot, key: str) -> Tensor:
        return self._part(slot.state[key])


def _pairs(term: Term) -> list[tuple[Slot, str]]:
    return list(zip(term.slots, term.keys, strict=True))


def _steps(term: Term, taus: list[float], metrics: list[Tensor]) -> list[Tensor]:
    """τ s for each member. Entries that the operator couples take the largest among them."""
    steps = []
    for slot, tau, metric in zip(term.slots, taus, metrics, strict=True):
        dims = tuple(range(metric.dim())) if term.joint else term.op.coupled_dims(metric.dim())
        steps.append(resolvents.largest_per_slice(metric, slot, dims) * tau)
    return [functools.reduce(torch.maximum, steps)] * len(steps)


def _hold_back(point: Tensor, x: Tensor, t: Tensor, reach: float, share: float) -> None:
    """Leave a weight at x if the prox would move it further than a step can have.

    Its dual is then stale, since the weight or the strength was rewritten, and it alone moves.
    """
    move = (point - x).abs_()
    if not (x.is_cpu and x.numel()) or move.amax() > reach:  # no other device is worth waiting for
        push = t.sub_(x).abs_().mul_(share)
        torch.where(move > push.add_(reach), x, point, out=point)
