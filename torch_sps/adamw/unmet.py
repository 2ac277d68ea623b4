"""Warnings that a model does not meet its budget."""

import dataclasses
from collections.abc import Iterable

from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.endings import warn
from torch_sps.prox import Budget
from torch_sps.regularizers import measures
from torch_sps.regularizers.layout import Term
from torch_sps.regularizers.optimizer import RegularizedOptimizer

BEST = (
    "The best checkpoint is from before the end of the ramp. Take the last one, or evaluate only "
    "once the ramp has ended."
)


def ramping(optimizer: RegularizedOptimizer) -> dict[Term, float]:
    """The budgets whose ramps have not ended, each with the step at which it will."""
    step = optimizer._steps_taken()
    ramps = {term: optimizer._regularizers[term.source].ramp for term in _budgets(optimizer)}
    return {term: ramp[1] for term, ramp in ramps.items() if ramp and step < ramp[1]}


def warn_if_ramping(optimizer: RegularizedOptimizer) -> None:
    ends = ramping(optimizer)
    why = (
        f"The ramp ends at step {max(ends.values(), default=0):g}, and counts calls of step(), not "
        'batches. Train on, or set its "ramp" to None.'
    )
    _warn_if_unmet(optimizer, ends, why)


def warn_if_frozen(optimizer: RegularizedOptimizer) -> None:
    why = "It is frozen, and so is left as it is. Unfreeze it, or leave it out of the budget."
    _warn_if_unmet(optimizer, filter(_is_frozen, _budgets(optimizer)), why)


def warn_if_best_is_early(optimizer: RegularizedOptimizer) -> None:
    """For a model into which a trainer has loaded its best checkpoint."""
    _warn_if_unmet(optimizer, (t for t in _budgets(optimizer) if not _is_frozen(t)), BEST)


def _budgets(optimizer: RegularizedOptimizer) -> list[Term]:
    return [term for term in optimizer._layout().terms if isinstance(term.base, Budget)]


def _is_frozen(term: Term) -> bool:
    """A gradient that is set by hand trains a tensor too."""
    return not any(slot.param.requires_grad or slot.param.grad is not None for slot in term.slots)


def _warn_if_unmet(optimizer: RegularizedOptimizer, terms: Iterable[Term], why: str) -> None:
    """Name the first budget that the parameters miss, as it will be once its ramp has ended."""
    for term in terms:
        op = term.base._at_strength(optimizer._regularizers[term.source].strength)
        with bookkeeping():
            if not measures.is_met(dataclasses.replace(term, op=op)):
                warn(f"The budget {term.base!r} is not met on {term.slots[0].name}. {why}")
                return
