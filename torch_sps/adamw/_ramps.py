"""Starts a budget's ramp from the zeros that its tensors already have."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch

from torch_sps.adamw import budget_shards
from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.regularizers import measures
from torch_sps.regularizers.groups import Regularizer
from torch_sps.regularizers.layout import Layout, Term


class _Start(NamedTuple):
    #: The share of the budget that was met.
    share: float
    #: The ramp for which that was measured.
    ramp: Sequence[float]


class Starts:
    """Where each ramp starts, by the place of its term's first dual."""

    def __init__(self) -> None:
        self.load({})

    def save(self) -> dict[str, Any]:
        return dict(self._held)

    def load(self, saved: Mapping[str, Any]) -> None:
        self._held = {place: _Start(*start) for place, start in saved.items()}

    def measure(self, layout: Layout, regularizers: Sequence[Regularizer], step: int) -> None:
        """Before a step: for the ramps that are new, and have yet to make a zero."""
        for term, place, regularizer in _ramped(layout, regularizers):
            ramp, state = list(regularizer.ramp or ()), term.slots[0].state
            held = self._held.get(place)
            if held is None or held.ramp != ramp or step == 1:
                is_fresh = not state.get(f"tau_{term.keys[0]}") or step <= ramp[0] + 1
                share = _share_met(term) if is_fresh else held.share if held else 0.0
                self._held[place] = _Start(share, ramp)
                term.op = term.base._at_strength(layout.strengths[term.source])  # without the last

    def apply(self, layout: Layout, regularizers: Sequence[Regularizer]) -> None:
        """Have the strength in force rise from there, and not from nothing."""
        for term, place, regularizer in _ramped(layout, regularizers):
            if (held := self._held.get(place)) and (start := min(held.share, regularizer.strength)):
                strength = layout.strengths[term.source]
                term.op = term.base._at_strength(
                    strength + start * (1 - strength / regularizer.strength)
                )


def _ramped(
    layout: Layout, regularizers: Sequence[Regularizer]
) -> Iterable[tuple[Term, str, Regularizer]]:
    for regularizer, terms in zip(regularizers, layout.terms_of, strict=True):
        if regularizer.ramp and isinstance(regularizer.op, ZeroBudget):
            yield from ((t, f"{t.slots[0].position}/{t.keys[0]}", regularizer) for t in terms)


def _share_met(term: Term) -> float:
    """A tensor that is all zeros, as a new adapter is, has not been pruned, and does not count."""
    op, parts = cast(ZeroBudget, term.base), {slot: measures.current(slot) for slot in term.slots}
    views = [budget_shards.ScoreView(op, i, slot.param) for i, slot in enumerate(term.slots)]
    live = measures.norms(parts)
    if op._always_joint:  # its tensors are parts of one whole
        live = dict.fromkeys(live, sum(live.values()))
    scores = [
        view.scores(x.abs() if live[slot] else torch.ones_like(x))
        for view, (slot, x) in zip(views, parts.items(), strict=True)
    ]
    zeros = int(op._zeros_among(scores, budget_shards.Counts(views)))
    return zeros / max(op._zeros(sum(view.count for view in views)), 1)
