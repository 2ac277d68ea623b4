"""The numbers that size each operator's step."""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch_sps import prox
from torch_sps.adamw._options import Options
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.regularizers.metric import LONGEST_STEP, Metric, keeps_offset

#: The share of `memory` that counts as brief.
_BRIEF = 0.02
#: A threshold's memory shortens once the rate is below this share of its peak. Networks prune
#: better the later that is, but at 0.1 some small regressions no longer settle in time.
_SETTLING_RATE = 0.2


class Size(NamedTuple):
    """For one operator on one tensor. The kernels read these in this order."""

    tau: float
    #: The longest move that a step can account for, beyond undoing the dual's push.
    reach: float
    #: Of an offset, the share that outlasts a fall of τ.
    carry: float


class StepSizes(NamedTuple):
    """What one step uses. Nothing in the state changes until `keep`."""

    of: dict[tuple[Slot, str], Size]
    #: For each slot with a regularizer, the least that its √v̂ counts as.
    floors: dict[Slot, float]
    metric: Metric
    entries: dict[Slot, dict[str, float]]

    def keep(self) -> None:
        for slot, entries in self.entries.items():
            slot.state.update(entries)


def state_keys(slot: Slot) -> list[str]:
    """The numbers in the state of a parameter, which all start at zero."""
    keys = [f"tau_{key}" for key in slot.terms]
    return ["largest_lr", *keys] if slot.terms else []


class Memory(enum.Enum):
    """How an operator's τ follows the learning rate."""

    #: `constraint_memory` times the rate. A longer memory holds a weight on the boundary for as
    #: many steps after its gradient has turned, and no multiplier or critic can wait so long.
    SHORT = enum.auto()
    #: The sum of the recent rates, which starts at the first and outlasts a decay.
    LONG = enum.auto()
    #: The same, but it shortens as the rate decays. A threshold has good fixed points only if τ is
    #: small: a steady gradient lifts a pruned weight over it, and two swap places without end.
    SETTLING = enum.auto()
    #: No more than a few steps, where the direction of the force turns, and an old dual is wrong.
    BRIEF = enum.auto()


def memories(order: Iterable[Term]) -> dict[Term, Memory]:
    """Of the convex sets, only the balls that are chosen for their zeros or rank remember them.

    A tensor has one such ball at most, since two would take hundreds of steps to agree.
    """
    found: dict[Term, Memory] = {}
    held: set[Slot] = set()
    for term in order:
        op = term.base
        if keeps_offset(op):
            found[term] = Memory.BRIEF if isinstance(op, prox.Rank) else Memory.SETTLING
        elif isinstance(op, prox.L1Ball | prox.NuclearBall) and held.isdisjoint(term.slots):
            found[term] = Memory.LONG if isinstance(op, prox.L1Ball) else Memory.BRIEF
            held.update(term.slots)
        elif isinstance(op, prox.LInf | prox.Max | prox.CVaR):  # which have no zeros to keep
            found[term] = Memory.BRIEF
        else:
            found[term] = Memory.SHORT if op.is_constraint else Memory.LONG
    return found


def restart(terms: Iterable[Term]) -> None:
    """Let these terms' memories start again, as at the first step."""
    for term in terms:
        for slot, key in zip(term.slots, term.keys, strict=True):
            slot.state[f"tau_{key}"] = 0.0


def advance(
    terms: Iterable[tuple[Term, Memory]],
    options: Sequence[Options],
    sizes: StepSizes,
) -> None:
    """Fill in each operator's sizes for the coming step."""
    known: dict[tuple[Any, ...], tuple[Size, float]] = {}  # most tensors have one history
    for term, memory in terms:
        op = term.base
        for slot, key in zip(term.slots, term.keys, strict=True):
            state, tau_key = slot.state, "tau_" + key
            # A function without a slope may be a projection that does not say so.
            has_slope = not op.is_constraint and op.is_convex and sizes.metric[slot].slopes[key] > 0
            history = state[tau_key], state["largest_lr"], op.is_constraint, has_slope
            if (found := known.get(case := (id(memory), slot.group, history))) is None:
                found = known[case] = _next_size(memory, options[slot.group], *history)
            sizes.of[slot, key] = found[0]
            entries = sizes.entries.setdefault(slot, {"largest_lr": found[1]})
            entries[tau_key] = found[0].tau


def _next_size(
    memory: Memory, group: Options, former: float, largest: float, is_set: bool, has_slope: bool
) -> tuple[Size, float]:
    """From the former τ and the largest rate so far: the sizes, and the largest rate."""
    largest = max(largest, group.lr)
    tau = _next_tau(memory, former, largest, group)
    reach = LONGEST_STEP * (group.lr if is_set else largest if has_slope else math.inf)
    return Size(tau, reach, tau / former if tau < former else 1.0), largest


def _next_tau(memory: Memory, tau: float, largest: float, group: Options) -> float:
    lr = group.lr
    if memory is Memory.SHORT:
        return group.constraint_memory * lr
    if not lr:
        return tau
    tau = tau * (1 - lr / (group.memory * largest)) + lr
    if memory is Memory.LONG:
        return tau
    share = _BRIEF if memory is Memory.BRIEF else lr / (_SETTLING_RATE * largest)
    return min(tau, max(1.0, share * group.memory) * lr)
