"""How each parameter group moves, under any optimizer. In a game, the groups are the players."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.prox.elementwise import Interval
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Slot, terms_on
from torch_sps.solution.optimizer import SplittingOptimizer
from torch_sps.sps import SPS

Point = dict[Tensor, Tensor]  # by parameter


class Players:
    """Keeps copies of the weights over the two updates before a log, and at no other time."""

    def __init__(self, every: int) -> None:
        self._every = every
        self._points: dict[int, Point] = {}  # by step

    def watch(self, optimizer: Any, step: int) -> None:
        """After every step, and after any log."""
        pace = _steps_in_an_update(optimizer)
        if self._points:
            self._points = {k: x for k, x in self._points.items() if self._is_needed(k, step, pace)}
        if self._is_needed(step, step, pace):
            self._points[step] = {p: x.clone() for p, x in _iterate(optimizer).items()}

    def figures(self, optimizer: Any, step: int) -> dict[str, float]:
        pace, now = _steps_in_an_update(optimizer), _iterate(optimizer)
        last, earlier = (self._points.get(step - back * pace, {}) for back in (1, 2))
        slots = _slots(optimizer)
        moves, former_moves = _differences(now, last), _differences(last, earlier)
        grads = {s.param: g for s in slots if (g := shards.local_gradient(s.param)) is not None}
        norms = {"weight_norm": now, "gradient_norm": grads, "update_norm": moves}
        figures = {
            name: {group: math.sqrt(total) for group, total in _products(slots, x, x).items()}
            for name, x in norms.items()
        }
        former = _products(slots, former_moves, former_moves)
        figures["update_cosine"] = {
            group: product / lengths
            for group, product in _products(slots, moves, former_moves).items()
            if (lengths := figures["update_norm"][group] * math.sqrt(former[group]))
        }
        figures["on_a_bound"] = _on_a_bound(slots, now)
        names = _names(optimizer)
        return {
            f"{name}/{names[group]}": value
            for name, by_group in figures.items()
            for group, value in by_group.items()
        }

    def _is_needed(self, taken_at: int, step: int, pace: int) -> bool:
        logs = taken_at + pace, taken_at + 2 * pace
        return any(log > step and log % self._every == 0 for log in logs)


def _steps_in_an_update(optimizer: Any) -> int:
    return optimizer._calls_an_iteration if isinstance(optimizer, SPS) else 1


def _names(optimizer: Any) -> list[str]:
    """Each group's `"name"` if it has one of its own, or else its number."""
    given = [group.get("name") for group in optimizer.param_groups]
    uses = Counter(name for name in given if isinstance(name, str))
    return [n if isinstance(n, str) and uses[n] == 1 else str(i) for i, n in enumerate(given)]


def _has_layout(optimizer: Any) -> bool:
    """A Newton method builds one only once it has regularizers."""
    return isinstance(optimizer, SPS) or (
        isinstance(optimizer, SplittingOptimizer) and bool(optimizer._regularizers)
    )


def _slots(optimizer: Any) -> list[Slot]:
    if _has_layout(optimizer):
        return optimizer._layout().slots
    params = [(i, p) for i, group in enumerate(optimizer.param_groups) for p in group["params"]]
    return [Slot(param, {}, group, "", position) for position, (group, param) in enumerate(params)]


def _iterate(optimizer: Any) -> Point:
    """The trained weights: under SPS, not the look-ahead point."""
    at = optimizer._z if _has_layout(optimizer) else measures.current
    slots = (s for s in _slots(optimizer) if s.param.requires_grad or s.param.grad is not None)
    return {slot.param: at(slot) for slot in slots}


def _differences(after: Point, before: Point) -> Point:
    both = (p for p in after if p in before and before[p].shape == after[p].shape)
    return {param: after[param] - before[param].to(after[param]) for param in both}


def _products(slots: list[Slot], left: Point, right: Point) -> dict[int, float]:
    """For each group, the inner product over those of its tensors that both points have."""
    local = {}
    for slot in slots:
        if slot.param in left and slot.param in right:
            a, b = (point[slot.param].to(state_dtype(slot.param)) for point in (left, right))
            local[slot] = (a.conj() * b).sum().real
    totals: dict[int, float] = {}
    for slot, product in measures.read_back(shards.totals(local)).items():
        totals[slot.group] = totals.get(slot.group, 0.0) + product
    return totals


def _on_a_bound(slots: list[Slot], point: Mapping[Tensor, Tensor]) -> dict[int, float]:
    """Of each group's weights in boxes, the share that are on a bound, or beyond it."""
    reached: dict[Slot, Tensor] = {}
    for term in terms_on(slots):
        if isinstance(term.op, Interval) and all(slot.param in point for slot in term.slots):
            x = resolvents.join(term, (point[slot.param] for slot in term.slots))
            box = cast(Interval, term.op._stored_in(term.slots[0].param.dtype))
            lower, upper = box._bounds(x)
            parts = resolvents.split(term, (x <= lower) | (x >= upper))
            for slot, part in zip(term.slots, parts, strict=True):
                reached[slot] = torch.maximum(part, reached.get(slot, part))
    ones = {slot.param: part for slot, part in reached.items()}
    sizes: Counter[int] = Counter()
    for slot in reached:
        sizes[slot.group] += slot.param.numel()
    return {g: count / sizes[g] for g, count in _products(slots, ones, ones).items() if sizes[g]}
