"""The numbers that size each operator's step: its τ, its reach, and the metric's floor."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.adamw import budget
from torch_sps.adamw._options import Options
from torch_sps.adamw._order import is_built_in
from torch_sps.prox import Sparsity
from torch_sps.regularizers import measures, resolvents
from torch_sps.regularizers.layout import Slot, Term

_PROBES = 12
_REACH_IN_RATES = 3.0  # Adam's own steps are hardly ever longer


class StepSizes(NamedTuple):
    """What one step uses. Nothing in the state changes until `keep`."""

    taus: dict[tuple[Slot, str], float]
    #: How far a convex penalty may move a weight, beyond undoing its dual's push; else infinity.
    reaches: dict[tuple[Slot, str], float]
    #: For each slot with a regularizer, the least that its √v̂ counts as.
    floors: dict[Slot, float]
    entries: dict[Slot, dict[str, float]]

    def keep(self) -> None:
        for slot, entries in self.entries.items():
            slot.state.update(entries)


def state_keys(slot: Slot) -> list[str]:
    """The numbers in the state of a parameter, which all start at zero."""
    per_operator = [f"{name}_{key}" for key in slot.terms for name in ("tau", "slope")]
    # A budget's last strength tells its kernel how many zeros to expect.
    per_operator += [f"strength_{key}" for key, t in slot.terms.items() if type(t.base) is Sparsity]
    return ["largest_lr", *per_operator] if slot.terms else []


def fences_among(order: Iterable[Term]) -> set[Term]:
    """The constraints with a short memory: all but a tensor's first that makes zeros or low rank.

    A long one would glue weights to the boundary, so that a GAN's critic could not follow its
    generator. Two long ones on a tensor would take hundreds of steps to agree.
    """
    fences: set[Term] = set()
    held: set[Slot] = set()
    for term in order:
        op = term.base
        if op.is_constraint and op.is_convex:
            if is_built_in(op) and op._structure and held.isdisjoint(term.slots):
                held.update(term.slots)
            else:
                fences.add(term)
    return fences


def advance(
    terms: Sequence[Term], fences: set[Term], strengths: Sequence[float], options: Sequence[Options]
) -> StepSizes:
    """Work out each operator's τ for the coming step, and each tensor's floor."""
    sizes, limits = StepSizes({}, {}, {}, {}), budget.memory_limits(terms)
    for term in terms:
        op, measured = term.base, None
        for slot, key in zip(term.slots, term.keys, strict=True):
            group, state = options[slot.group], slot.state
            lr, tau, slope = group.lr, state[f"tau_{key}"], state[f"slope_{key}"]
            largest = max(state["largest_lr"], lr)
            if lr and not tau and not op.is_constraint:
                slope = measured = _slope(term, lr) if measured is None else measured
            if term in fences:
                tau = group.constraint_memory * lr
            elif lr:  # the sum of the recent rates, which starts at lr and outlasts a decay
                tau = tau * (1 - lr / (group.memory * largest)) + lr
                if term in limits:
                    tau = min(tau, max(1.0, limits[term] * group.memory) * lr)
            sizes.taus[slot, key] = tau
            is_held = slope > 0 and op.is_convex
            sizes.reaches[slot, key] = _REACH_IN_RATES * largest if is_held else math.inf
            sizes.floors[slot] = sizes.floors.get(slot, 0.0) + strengths[term.source] * slope
            entries = sizes.entries.setdefault(slot, {"largest_lr": largest})
            entries[f"tau_{key}"], entries[f"slope_{key}"] = tau, slope
            if type(op) is Sparsity:
                entries[f"strength_{key}"] = strengths[term.source]
    return sizes


def _slope(term: Term, lr: float) -> float:
    """The root mean square of a penalty's gradient, from a prox that moves the weights by 1 %.

    Adam would count it in √v̂. Without it, a gradient that happens to be zero, as LoRA's is at the
    first step, would make the metric 1/eps and let the penalty wipe out the tensor.
    """
    x = {slot: measures.current(slot) for slot in term.slots}
    if not _length(x):
        x = {slot: part + lr for slot, part in x.items()}
    size, tau = _length(x), 1.0
    unscaled = Term(term.base, term.slots, term.keys, term.joint, term.base, term.source)
    for _ in range(_PROBES if size > 0 else 0):
        moved = resolvents.resolve_at(unscaled, list(x.values()), tau)
        move = _length({s: torch.dist(x[s], part) for s, part in zip(x, moved, strict=True)})
        if move <= size / 100:
            return move / tau / math.sqrt(sum(slot.param.numel() for slot in x))
        tau /= 30
    return 0.0  # a projection moves as far for every τ


def _length(parts: Mapping[Slot, Tensor]) -> float:
    squares = {slot: torch.linalg.vector_norm(part).square() for slot, part in parts.items()}
    return math.sqrt(measures.total(squares))
