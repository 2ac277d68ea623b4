"""The ProxAdamW update in plain PyTorch, which is the kernels' reference."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torch_sps.adamw import budget
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import keeps_zeros
from torch_sps.adamw._taus import Size, StepSizes
from torch_sps.prox import L1, Budget, L1Ball, Simplex, Sphere
from torch_sps.prox.builtin import is_built_in
from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.regularizers.metric import keeps_offset, squarable
from torch_sps.regularizers.pieces import Rows
from torch_sps.regularizers.resolvents import Step
from torch_sps.regularizers.undo import may_fail

Gradients = Mapping[Slot, Tensor | None]


class Answers:
    """What the operators that may fail return in a rehearsal of the step, for the step itself."""

    def __init__(self, terms: Iterable[Term]) -> None:
        # Made before the step's temporaries, between which they would leave holes in the heap.
        self.points = {
            term: list(map(torch.empty_like, map(resolvents.dual, term.slots, term.keys)))
            for term in terms
            if may_fail(term)
        }
        self.is_rehearsal = True


class Update:
    """One step on these rows of some slots, in place."""

    def __init__(
        self,
        slots: list[Slot],
        rows: Rows,
        options: Sequence[Options],
        sizes: StepSizes,
        answers: Answers | None,
    ) -> None:
        self._rows, self._options, self._sizes, self._answers = rows, options, sizes, answers
        self._x = {slot: self._part(slot.param) for slot in slots}
        self._narrow = {slot: x for slot, x in self._x.items() if x.element_size() == 2}
        for slot, param in self._narrow.items():
            saved = self._held(slot, "z")
            self._x[slot] = saved.copy_(resolvents.with_digits(param, saved))
        # s = root / denominator, where root is Adam's bias correction of √v.
        self._denominators = {slot: torch.empty_like(x) for slot, x in self._x.items()}
        self._roots: dict[Slot, float] = {}
        self._metrics: dict[Slot, Tensor] = {}
        self._shared: dict[Term, Tensor] = {}
        self._shaped: set[Slot] = set()  # those whose zeros an operator has made

    def parts(self, slot: Slot, pieces: list[Rows]) -> Iterator["Update"]:
        """This step, which is on all rows, on some rows of one slot at a time."""
        for rows in pieces:
            part = copy.copy(self)
            part._rows, part._metrics, part._shared = rows, {}, {}
            part._x, part._denominators = (
                {slot: held[slot][rows]} for held in (self._x, self._denominators)
            )
            part._shaped = self._shaped & {slot}
            yield part

    def descend(self, slots: list[Slot], gradients: Gradients) -> None:
        """x ← x (1 − lr · weight_decay) − lr s (m̂ + Σ w_i), for slots of one group.

        With the optimism ω, s m̂ counts 1 + ω times, and that of the step before −ω times.
        """
        group, x = self._options[slots[0].group], [self._x[slot] for slot in slots]
        m, v = ([self._held(slot, key) for slot in slots] for key in ("exp_avg", "exp_avg_sq"))
        grads = [
            torch.zeros_like(like) if grad is None else self._part(grad).to(like.dtype)
            for grad, like in zip(map(gradients.get, slots), x, strict=True)
        ]
        if group.gradient_factor != 1:
            grads = list(torch._foreach_mul(grads, group.gradient_factor))
        if regularized := {i: grads[i] for i, slot in enumerate(slots) if slot.terms}:
            for i, cut in zip(regularized, squarable(list(regularized.values())), strict=True):
                grads[i] = cut
        if group.weight_decay:
            torch._foreach_mul_(x, 1 - group.lr * group.weight_decay)
        for slot in slots if group.optimism else ():
            self._undo_former_direction(slot)
        torch._foreach_lerp_(m, grads, 1 - group.beta1)
        torch._foreach_mul_(v, group.beta2)
        torch._foreach_addcmul_(v, grads, grads, 1 - group.beta2)
        if group.amsgrad:
            latest, v = v, [self._held(slot, "max_exp_avg_sq") for slot in slots]
            torch._foreach_maximum_(v, latest)

        rates = []
        for slot, square in zip(slots, v, strict=True):
            count = slot.state["step"] + 1
            self._roots[slot] = root = math.sqrt(1 - group.beta2**count)
            rates.append(-group.lr * (1 + group.optimism) * root / (1 - group.beta1**count))
            self._floored(slot, torch.sqrt(square, out=self._denominators[slot]))
        d = [self._denominators[slot] for slot in slots]
        torch._foreach_add_(d, [group.eps * self._roots[slot] for slot in slots])

        torch._foreach_addcdiv_(x, m, d, rates)
        for key in dict.fromkeys(key for slot in slots for key in slot.terms):
            having = [s for s in slots if key in s.terms and not keeps_offset(s.terms[key].base)]
            if having:
                x, d = ([held[slot] for slot in having] for held in (self._x, self._denominators))
                duals = [self._held(slot, key) for slot in having]
                torch._foreach_addcdiv_(x, duals, d, [-group.lr * self._roots[s] for s in having])

    def push(self, term: Term) -> None:
        """The same push for a term that keeps the offset d = τ s w, once all metrics are known."""
        for slot, key in _pairs(term):
            size, offset = self._sizes.of[slot, key], self._held(slot, key)
            lr = self._options[slot.group].lr
            if size.carry != 1:
                offset.mul_(size.carry)
            if lr and _shares_a_step(term):
                self._x[slot].addcmul_(offset, self._metric(slot) / self._steps(term), value=-lr)
            elif lr:
                self._x[slot].sub_(offset, alpha=lr / size.tau)

    def resolve(self, terms: list[Term]) -> None:
        """Let the terms of one operator act."""
        op, moving = terms[0].op, []
        for term in terms:
            sizes = [self._sizes.of[pair] for pair in _pairs(term)]
            x = [self._x[slot] for slot in term.slots]
            if isinstance(op, ZeroBudget):
                earlier = {slot: self._x[slot] == 0 for slot in term.slots if slot in self._shaped}
                budget.apply(term, x, self._weights, sizes)
                for slot, zeros in earlier.items():
                    self._x[slot].masked_fill_(zeros, 0)
            elif isinstance(op, Budget):
                t = self._held(*_pairs(term)[0]).add_(x[0])
                t.sub_(x[0].copy_(self._ask(term, budget.low_rank, term, t, sizes[0].tau > 0)[0]))
            elif any(size.tau for size in sizes):
                moving.append(term)
            else:  # with τ = 0 a penalty does nothing, and a constraint is a bare projection
                if op.is_constraint:
                    torch._foreach_copy_(x, self._resolvent(term, x, 1.0))
                torch._foreach_zero_([self._held(*pair) for pair in _pairs(term)])
        if moving and type(op) is L1 and isinstance(op.weight, float) and not terms[0].joint:
            self._shrink(moving)
        else:
            for term in moving:
                self._apply(term)
        self._shaped.update(slot for term in terms for slot in term.slots)

    def resolve_in_parts(self, term: Term, pieces: list[Rows]) -> None:
        for part in self.parts(term.slots[0], pieces):
            part.resolve([term])
        self._shaped.update(term.slots)

    def finish(self) -> None:
        for slot, param in self._narrow.items():
            param.copy_(self._x[slot])

    def _resolvent(self, term: Term, t: list[Tensor], tau: Step) -> list[Tensor]:
        return self._ask(term, resolvents.resolve_at, _as_stored(term), t, tau)

    def _ask(self, term: Term, prox: Callable[..., list[Tensor]], *arguments: Any) -> list[Tensor]:
        """`prox(*arguments)`, which for an operator that may fail is called once in a step."""
        if self._answers is None or term not in self._answers.points:
            return prox(*arguments)
        if self._answers.is_rehearsal:
            torch._foreach_copy_(self._answers.points[term], prox(*arguments))
        return self._answers.points[term]

    def _undo_former_direction(self, slot: Slot) -> None:
        """The last step's s m̂ follows from the moments, until they take this step's gradient."""
        group = self._options[slot.group]
        if count := slot.state["step"]:
            v = self._held(slot, "max_exp_avg_sq" if group.amsgrad else "exp_avg_sq")
            self._roots[slot] = root = math.sqrt(1 - group.beta2**count)
            denominator = self._floored(slot, v.sqrt()).add_(group.eps * root)
            rate = group.lr * group.optimism * root / (1 - group.beta1**count)
            self._x[slot].addcdiv_(self._held(slot, "exp_avg"), denominator, value=rate)

    def _apply(self, term: Term) -> None:
        """t = x + τ s w;  x ← J(t; τ s);  w ← (t − x) / (τ s). An offset stands for τ s w."""
        pairs, by_offset = _pairs(term), keeps_offset(term.base)
        duals = [self._held(*pair) for pair in pairs]
        # In Adam's own metric, a projection is right before its dual has learnt anything.
        is_exact = type(term.op) in (L1Ball, Simplex) and all(self._sizes.of[p].tau for p in pairs)
        steps = [
            self._metric(slot) * self._sizes.of[slot, key].tau if is_exact else self._steps(term)
            for slot, key in pairs
        ]
        offsets = duals if by_offset else list(map(Tensor.mul_, duals, steps))
        t = [self._x[slot] + offset for slot, offset in zip(term.slots, offsets, strict=True)]
        scales = type(term.op) is Sphere  # so its zeros must be there before it acts
        if scales:
            for slot, argument in zip(term.slots, t, strict=True):
                self._carry_zeros(slot, term, argument)
        if is_exact:
            points = resolvents.project_in_metric(term, t, steps)
        else:
            points = self._resolvent(term, t, steps[0])
        for pair, dual, step, argument, point in zip(pairs, duals, steps, t, points, strict=True):
            slot, size = pair[0], self._sizes.of[pair]
            x = self._x[slot]
            offset = argument.sub_(point) if is_built_in(term.base) else argument - point
            if (move := self._overlong(size, x, point)) is not None:
                most = self._most(pair, dual)
                if term.op.is_constraint:  # the weight was outside: the dual ignores the excess
                    offset = torch.where(move.abs() > most, dual + move.clamp(-most, most), offset)
                else:  # the dual was stale: the weight stays
                    point = torch.where(move.abs_() > most, x, point)
            if by_offset:
                dual.copy_(offset)
            else:
                torch.div(offset, step, out=dual)
            x.copy_(point if scales else self._carry_zeros(slot, term, point))

    def _shrink(self, terms: list[Term]) -> None:
        """The same for ℓ1 in half the passes: its dual is t / (τ s), cut off at the weight."""
        pairs, weight = [_pairs(term)[0] for term in terms], cast(Any, terms[0].op).weight
        x, duals = [self._x[slot] for slot, _ in pairs], [self._held(*pair) for pair in pairs]
        d = [self._denominators[slot] for slot, _ in pairs]
        taus = [self._sizes.of[pair].tau * self._roots[pair[0]] for pair in pairs]
        points = torch._foreach_addcmul(duals, x, d, [1 / tau for tau in taus])
        for index, (term, pair, point) in enumerate(zip(terms, pairs, points, strict=True)):
            point.sub_(torch.clamp(point, -weight, weight, out=duals[index]))
            torch.addcdiv(point.new_zeros(()), point, d[index], value=taus[index], out=point)
            if (move := self._overlong(self._sizes.of[pair], x[index], point)) is not None:
                offset = torch.addcmul(move, duals[index], self._steps(term), value=-1)
                torch.where(move.abs_() > self._most(pair, offset), x[index], point, out=point)
            self._carry_zeros(pair[0], term, point)
        torch._foreach_copy_(x, list(points))

    def _overlong(self, size: Size, x: Tensor, point: Tensor) -> Tensor | None:
        """x − point, unless it is known that a step accounts for every entry of it."""
        if size.reach == math.inf or not x.numel():
            return None
        move = x - point
        # No other device is worth waiting for.
        is_short = x.is_cpu and all(abs(end.item()) <= size.reach for end in move.aminmax())
        return None if is_short else move

    def _most(self, pair: tuple[Slot, str], offset: Tensor) -> Tensor:
        """The longest move that a step can account for: the reach, and undoing the dual's push."""
        size, lr = self._sizes.of[pair], self._options[pair[0].group].lr
        return offset.abs().mul_(lr / size.tau if size.tau else 0.0).add_(size.reach)

    def _carry_zeros(self, slot: Slot, term: Term, values: Tensor) -> Tensor:
        if slot in self._shaped and keeps_zeros(term.base):
            values.masked_fill_(self._x[slot] == 0, 0)
        return values

    def _floored(self, slot: Slot, root_of_v: Tensor) -> Tensor:
        if floor := self._sizes.floors.get(slot):
            root_of_v.clamp_(min=floor * self._roots[slot])
        for key, term in slot.terms.items():
            if sets_a_floor(term) and slot.param.numel():
                force = resolvents.rms_per_slice(self._held(slot, key), slot, term.dims_of(slot))
                root_of_v.clamp_(min=force.mul_(self._roots[slot]))
        return root_of_v

    def _weights(self, slot: Slot, t: Tensor, out: Tensor) -> Tensor:
        held_to = budget.weight_range(slot, self._sizes, self._options[slot.group])
        return held_to.weights(self._denominators[slot], self._roots[slot], t, out)

    def _metric(self, slot: Slot) -> Tensor:
        if slot not in self._metrics:
            self._metrics[slot] = self._denominators[slot].reciprocal().mul_(self._roots[slot])
        return self._metrics[slot]

    def _steps(self, term: Term) -> Tensor:
        """τ s. Entries that the operator couples take the largest among them."""
        if term not in self._shared:
            steps = []
            for slot, key in _pairs(term):
                dims, least = term.dims_of(slot), self._denominators[slot]
                if dims and least.numel() and slot not in self._metrics:  # which saves making it
                    metric = least.amin(dims, keepdim=True).reciprocal_().mul_(self._roots[slot])
                else:
                    metric = self._metric(slot)
                largest = resolvents.largest_per_slice(metric, slot, dims)
                steps.append(largest * self._sizes.of[slot, key].tau)
            self._shared[term] = functools.reduce(torch.maximum, steps)
        return self._shared[term]

    def _part(self, tensor: Tensor) -> Tensor:
        tensor = shards.local(tensor)
        tensor = tensor if self._rows is ... else tensor[self._rows]
        return torch.view_as_real(tensor) if tensor.is_complex() else tensor

    def _held(self, slot: Slot, key: str) -> Tensor:
        return self._part(slot.state[key])


def step_of_offset(slot: Slot, key: str, group: Options, floor: float) -> Tensor:
    """Between steps: the τ s by which a term's offset exceeds its force."""
    state, term = slot.state, slot.terms[key]
    v = shards.local(state.get("max_exp_avg_sq", state["exp_avg_sq"]))
    root = (v / (1 - group.beta2 ** state["step"])).sqrt_().clamp_(min=floor).add_(group.eps)
    dims = term.dims_of(slot) if _shares_a_step(term) else ()
    return resolvents.largest_per_slice(state[f"tau_{key}"] / root, slot, dims)


def sets_a_floor(term: Term) -> bool:
    """A set that is not convex returns x only from a short offset, so it cannot rely on a floor
    that is some steps old, and is an average over its slices.
    """
    return not (term.base.is_convex or keeps_offset(term.base))


def _shares_a_step(term: Term) -> bool:
    """A budget on zeros ranks its entries, and needs no common step size for that."""
    return term.couples and not isinstance(term.base, ZeroBudget)


def _as_stored(term: Term) -> Term:
    """The term with its bounds moved in to numbers that its 16-bit tensors can hold."""
    op = term.op
    for dtype in dict.fromkeys(slot.param.dtype for slot in term.slots):
        op = op._stored_in(dtype)
    return term if op is term.op else dataclasses.replace(term, op=op)


def _pairs(term: Term) -> list[tuple[Slot, str]]:
    return list(zip(term.slots, term.keys, strict=True))
