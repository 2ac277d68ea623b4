"""The ProxAdamW update in plain PyTorch, which is the kernels' reference."""

import functools
import math
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Any, cast

import torch
from torch import Tensor

from torch_sps.adamw import budget
from torch_sps.adamw._metric import MEAN, RMS_FLOOR
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import keeps_zeros
from torch_sps.adamw._taus import StepSizes
from torch_sps.prox import L1, Budget
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term

Gradients = Mapping[Slot, Tensor | None]
Rows = slice | EllipsisType


class Update:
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
        # s = root / denominator, where root is Adam's bias correction of √v.
        self._denominators: dict[Slot, Tensor] = {}
        self._roots: dict[Slot, float] = {}
        self._metrics: dict[Slot, Tensor] = {}
        self._shared: dict[Term, Tensor] = {}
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

        rates = []
        for slot, square in zip(slots, v, strict=True):
            count = slot.state["step"] + 1
            self._roots[slot] = root = math.sqrt(1 - group.beta2**count)
            rates.append(-group.lr * root / (1 - group.beta1**count))
            self._denominators[slot] = (
                square.clamp(self._least(slot)).sqrt_() if MEAN in slot.state else square.sqrt()
            )
        d = [self._denominators[slot] for slot in slots]
        torch._foreach_add_(d, [group.eps * self._roots[slot] for slot in slots])

        if group.weight_decay:
            torch._foreach_mul_(x, 1 - group.lr * group.weight_decay)
        torch._foreach_addcdiv_(x, m, d, rates)
        for key in dict.fromkeys(key for slot in slots for key in slot.terms):
            having = [slot for slot in slots if key in slot.terms]
            x, d = ([held[slot] for slot in having] for held in (self._x, self._denominators))
            duals = [self._held(slot, key) for slot in having]
            torch._foreach_addcdiv_(x, duals, d, [-group.lr * self._roots[slot] for slot in having])

    def resolve(self, terms: list[Term]) -> None:
        """Let the terms of one operator act."""
        op, moving = terms[0].op, []
        for term in terms:
            taus = [self._sizes.taus[pair] for pair in _pairs(term)]
            x = [self._x[slot] for slot in term.slots]
            if isinstance(op, Budget):
                budget.apply(term, x, taus, list(map(self._metric, term.slots)))
            elif any(taus):
                moving.append(term)
            else:  # with τ = 0 a penalty does nothing, and a constraint is a bare projection
                if op.is_constraint:
                    torch._foreach_copy_(x, resolvents.resolve_at(term, x, 1.0))
                torch._foreach_zero_([self._held(*pair) for pair in _pairs(term)])
        if moving:
            pairs = [pair for term in moving for pair in _pairs(term)]
            x, duals = [self._x[slot] for slot, _ in pairs], [self._held(*pair) for pair in pairs]
            is_l1 = type(op) is L1 and isinstance(op.weight, float) and not terms[0].joint
            points = (self._shrink if is_l1 else self._apply)(moving, x, duals)
            for pair, point, before, dual in zip(pairs, points, x, duals, strict=True):
                self._hold_back(pair, point, before, dual)
                if pair[0] in self._shaped and keeps_zeros(terms[0].base):
                    point.masked_fill_(before == 0, 0)
            torch._foreach_copy_(x, list(points))
        self._shaped.update(slot for term in terms for slot in term.slots)

    def finish(self) -> None:
        for slot, param in self._narrow.items():
            param.copy_(self._x[slot])

    def _apply(self, terms: list[Term], x: list[Tensor], duals: list[Tensor]) -> Sequence[Tensor]:
        """t = x + τ s w;  w ← (t − J(t; τ s)) / (τ s). Returns the points J(t; τ s)."""
        steps = [self._steps(term) for term in terms]
        each = [step for term, step in zip(terms, steps, strict=True) for _ in term.slots]
        t = torch._foreach_addcmul(x, duals, each)
        parts = iter(t)
        points = [
            point
            for term, step in zip(terms, steps, strict=True)
            for point in resolvents.resolve_at(term, [next(parts) for _ in term.slots], step)
        ]
        for argument, point, dual in zip(t, points, duals, strict=True):
            torch.sub(argument, point, out=dual)
        torch._foreach_div_(duals, each)
        return points

    def _shrink(self, terms: list[Term], x: list[Tensor], duals: list[Tensor]) -> Sequence[Tensor]:
        """The same for ℓ1 in half the passes: its dual is t / (τ s), cut off at the weight."""
        pairs, weight = [_pairs(term)[0] for term in terms], cast(Any, terms[0].op).weight
        d = [self._denominators[slot] for slot, _ in pairs]
        taus = [self._sizes.taus[slot, key] * self._roots[slot] for slot, key in pairs]
        points = torch._foreach_addcmul(duals, x, d, [1 / tau for tau in taus])
        for point, dual, denominator, tau in zip(points, duals, d, taus, strict=True):
            point.sub_(torch.clamp(point, -weight, weight, out=dual))
            torch.addcdiv(point.new_zeros(()), point, denominator, value=tau, out=point)
        return points

    def _hold_back(self, pair: tuple[Slot, str], point: Tensor, x: Tensor, dual: Tensor) -> None:
        """Leave a weight at x if the prox would move it further than a step can have.

        Its dual was then stale, since the weight or the strength was rewritten, and it alone moves.
        """
        slot, reach = pair[0], self._sizes.reaches[pair]
        if reach == math.inf or not self._sizes.taus[pair]:
            return
        move = point - x
        if x.is_cpu and x.numel() and all(abs(end.item()) <= reach for end in move.aminmax()):
            return  # no other device is worth waiting for
        shift = torch.addcmul(move, dual, self._steps(slot.terms[pair[1]]))  # t − x
        push = shift.abs_().mul_(self._options[slot.group].lr / self._sizes.taus[pair])
        torch.where(move.abs_() > push.add_(reach), x, point, out=point)

    def _least(self, slot: Slot) -> Any:
        """The floor under the second moment, whose mean is that of the step before."""
        mean, count, root = slot.state[MEAN], slot.state["step"], self._roots[slot]
        correction = 1 - self._options[slot.group].beta2 ** count if count else 1
        share, slope = (RMS_FLOOR * root) ** 2 / correction, (self._sizes.floors[slot] * root) ** 2
        return max(mean.item() * share, slope) if mean.is_cpu else (mean * share).clamp_(min=slope)

    def _metric(self, slot: Slot) -> Tensor:
        if slot not in self._metrics:
            self._metrics[slot] = self._denominators[slot].reciprocal().mul_(self._roots[slot])
        return self._metrics[slot]

    def _steps(self, term: Term) -> Tensor:
        """τ s. Entries that the operator couples take the largest among them."""
        if term not in self._shared:
            steps = []
            for slot, key in _pairs(term):
                ndim = slot.param.dim()
                dims = tuple(range(ndim)) if term.joint else term.op.coupled_dims(ndim)
                largest = resolvents.largest_per_slice(self._metric(slot), slot, dims)
                steps.append(largest * self._sizes.taus[slot, key])
            self._shared[term] = functools.reduce(torch.maximum, steps)
        return self._shared[term]

    def _part(self, tensor: Tensor) -> Tensor:
        tensor = shards.local(tensor)
        tensor = tensor if self._rows is ... else tensor[self._rows]
        return torch.view_as_real(tensor) if tensor.is_complex() else tensor

    def _held(self, slot: Slot, key: str) -> Tensor:
        return self._part(slot.state[key])


def _pairs(term: Term) -> list[tuple[Slot, str]]:
    return list(zip(term.slots, term.keys, strict=True))
