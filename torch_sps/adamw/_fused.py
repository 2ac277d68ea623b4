"""The ProxAdamW update through the compiled kernels: one call for all tensors of a dtype."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

from torch_sps import prox
from torch_sps.adamw import budget
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import keeps_zeros
from torch_sps.adamw._plain import Gradients
from torch_sps.adamw._taus import StepSizes
from torch_sps.kernels import encoding, plan, trust
from torch_sps.kernels.encoding import Encoded, Kind, Slices
from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, Term, families, terms_on

_LONGEST_RUN = 64  # kLongestRun in csrc/adamw/runs.h


def share_out(
    slots: Sequence[Slot], method: type, fused: bool | None
) -> tuple[list[list[Slot]], list[Slot]]:
    """The slots for the kernels, in batches, and those left for the plain path.

    The operators act in turn, so a tensor needs a kernel for all of them, and so do all tensors
    that are tied to it.
    """
    batches = []
    for alike in trust.share_out(slots, method, fused)[0]:
        members = set(alike)
        lacking = [term.slots[0] for term in terms_on(alike) if not _has_kernel(term, members)]
        left = {slot for family in families(lacking) for slot in family}
        if served := [slot for slot in alike if slot not in left and not slot.param.is_complex()]:
            batches.append(served)
    taken = {slot for batch in batches for slot in batch}
    return batches, [slot for slot in slots if slot not in taken]


def _has_kernel(term: Term, members: set[Slot]) -> bool:
    if kind := _budget_kind(term):
        return members.issuperset(term.slots) and all(_serves(kind, term, s) for s in term.slots)
    if not plan.is_native(term, members):
        return False
    return not term.joint or _needs_norms(term)  # only those kernels share a step among tensors


def _budget_kind(term: Term) -> Kind | None:
    encoded = encoding.encode(term.op)
    return encoded.kind if encoded and Kind.ENTRIES <= encoded.kind <= Kind.SLICES else None


def _serves(kind: Kind, term: Term, slot: Slot) -> bool:
    """Whether the kernel for this kind of budget can take the slot."""
    if shards.is_sharded(slot.param) or sum(map(_is_zero_budget, slot.terms.values())) > 1:
        return False
    if kind != Kind.SLICES:
        return len(slot.terms) == 1 and getattr(term.op, "m", 1) <= _LONGEST_RUN
    return slot.param.numel() > 0 and _slices_of_budget(slot, term) is not None


def _is_zero_budget(term: Term) -> bool:
    return isinstance(term.op, ZeroBudget)


def _slices_of_budget(slot: Slot, term: Term) -> Slices | None:
    op = cast(ZeroBudget, term.op)
    if isinstance(op, prox.NofM):
        return encoding.runs_along(slot.param, op.dim, op.m)
    return encoding.slices_over(slot.param, op._spanned(0, slot.param.ndim))


def _needs_norms(term: Term) -> bool:
    encoded = encoding.encode(term.op)
    return encoded is not None and encoded.kind >= Kind.SLICES


class Batch(plan.Plan):
    """The plan for ProxAdamW, which csrc/adamw/plan.h reads."""

    def __init__(
        self, slots: Sequence[Slot], order: Sequence[Term], options: Sequence[Options]
    ) -> None:
        self._amsgrad = [group.amsgrad for group in options]
        # A joint operator's tensors go in its own order, in which a budget breaks ties.
        slots = [slot for family in families(slots) for slot in family]
        terms = set(terms_on(slots))
        order = [term for term in order if term in terms]
        self._turns: dict[Slot, list[tuple[str, Term]]] = {slot: [] for slot in slots}
        for term in order:
            for slot, key in zip(term.slots, term.keys, strict=True):
                self._turns[slot].append((key, term))
        self._stages = _stages(order)
        self._sizes = {term: _scores_in(term) for term in order if _budget_kind(term)}
        super().__init__(slots, order)

    def step(self, gradients: Gradients, options: Sequence[Options], sizes: StepSizes) -> None:
        taking_part = [slot in gradients for slot in self.slots]
        self._follow_strengths()
        rates: list[float] = []
        for o in options:
            rates += o.lr, o.beta1, o.beta2, o.eps, o.weight_decay, o.gradient_factor, o.optimism
        taus: list[float] = []
        counts = []
        for slot, turns in itertools.compress(self._turns.items(), taking_part):
            counts.append(slot.state["step"] + 1)
            if turns:
                taus.append(sizes.floors[slot])
            for key, term in turns:
                taus += sizes.of[slot, key]
                if term in self._sizes:
                    taus += budget.weight_range(slot, sizes, options[slot.group])
                    taus.append(sizes.metric[slot].zeros)
        if counts:
            some = None if all(taking_part) else taking_part
            op = plan.ops().adamw
            self._call(op, gradients, self._operands, rates, taus, counts, taking_part=some)
        for term, size in self._sizes.items():
            if size and term.slots[0] in gradients:
                sizes.metric[term.slots[0]].zeros = cast(ZeroBudget, term.op)._zeros(size) / size

    def _encode(self, term: Term) -> Encoded | None:
        encoded = encoding.encode(term.op._stored_in(term.slots[0].param.dtype))
        if encoded and term in self._sizes:
            return encoded._replace(c=cast(ZeroBudget, term.op)._zeros(self._sizes[term]))
        return encoded

    def _slices(self, slot: Slot, term: Term) -> Slices | None:
        return _slices_of_budget(slot, term) if term in self._sizes else super()._slices(slot, term)

    def _buffers(self, slot: Slot) -> Iterable[str]:
        yield from ("z",) if slot.param.element_size() == 2 else ()
        yield from ("exp_avg", "exp_avg_sq")
        yield from ("max_exp_avg_sq",) if self._amsgrad[slot.group] else ()
        for key, term in self._turns[slot]:
            yield key
            if slot is term.slots[0] and (threshold := budget.threshold_key(term)):
                yield threshold

    def _record(self, slot: Slot) -> None:
        self._numbers += [len(slot.terms), slot.group, self._amsgrad[slot.group]]
        for turn, (key, term) in enumerate(self._turns[slot]):
            self._record_operator(slot, key, term)
            self._numbers += [turn > 0 and keeps_zeros(term.base), self._stages.get(term, 0)]


def _scores_in(term: Term) -> int:
    """How many entries or slices compete under a budget."""
    if _budget_kind(term) != Kind.SLICES:
        return sum(slot.param.numel() for slot in term.slots)
    return sum(cast(Slices, _slices_of_budget(slot, term)).slices for slot in term.slots)


def _stages(order: Iterable[Term]) -> Mapping[Term, int]:
    """When each operator's norms can be reduced: after the steps, and after all earlier norms."""
    stages: dict[Term, int] = {}
    reached: dict[Slot, int] = {}
    for term in filter(_needs_norms, order):
        stages[term] = 1 + max(reached.get(slot, 0) for slot in term.slots)
        reached.update(dict.fromkeys(term.slots, stages[term]))
    return stages
