"""What an optimizer of this library says of itself: step sizes, duals, sparsity and violations."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_sps.adamw import ProxAdamW
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.newton import SecondOrderOptimizer
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Slot
from torch_sps.solution.optimizer import SplittingOptimizer
from torch_sps.sps import SPS

Figures = dict[str, float]


class Zeros:
    """Each tensor's share of zeros, and how many entries have changed sides since the last look."""

    def __init__(self) -> None:
        self._before: dict[int, Tensor] = {}  # by the parameter's position

    def figures(self, optimizer: ProxAdamW) -> Figures:
        zeros = {slot: shards.local(slot.param) == 0 for slot in _sparse_slots(optimizer)}
        counts = measures.read_back(shards.totals({slot: z.sum() for slot, z in zeros.items()}))
        names = [name for group in optimizer.param_groups for name in group.get("param_names", ())]
        uses, figures = Counter(names), {}
        for slot, count in counts.items():
            name = names[slot.position] if names else str(slot.position)
            tag = f"zeros/{slot.group}/{name}" if uses[name] > 1 else f"zeros/{name}"
            figures[tag] = count / slot.param.numel()
        before, self._before = self._before, {slot.position: mask for slot, mask in zeros.items()}
        if zeros and before.keys() == self._before.keys():
            flips = {s: (mask != before[s.position].to(mask)).sum() for s, mask in zeros.items()}
            figures["sparsity/flips"] = measures.total(flips)
        return figures


def own_figures(optimizer: Any) -> Figures:
    # A method that evaluates B itself knows its own residual and step sizes.
    own: Figures = getattr(optimizer, "_statistics", dict)()
    if isinstance(optimizer, SecondOrderOptimizer):
        figures = {f"newton/{name}": value for name, value in own.items()}
    else:
        figures = rates(optimizer) | own
    if getattr(optimizer, "_regularizers", None):
        figures = _by_regularizer(optimizer) | _structure(optimizer) | figures
    return figures


def rates(optimizer: Any) -> Figures:
    """Each group's step sizes, before its `scale`."""
    groups, of_sps = optimizer.param_groups, []
    figures: Figures = {}
    if isinstance(optimizer, SPS):
        optimizer._layout()  # the rates are read off a current one
        of_sps = optimizer._rates()
    for index, group in enumerate(groups):
        steps = {"lr": float(group["lr"])} if group.get("lr") is not None else {}
        if of_sps:
            rate = of_sps[index]
            steps |= {"rho": rate.rho / group["scale"], "tau": rate.tau / group["scale"]}
        suffix = f"/{index}" if len(groups) > 1 else ""
        figures |= {f"step_size/{name}{suffix}": value for name, value in steps.items()}
    return figures


def _by_regularizer(optimizer: SplittingOptimizer) -> Figures:
    """For each regularizer group, ‖w_i‖ over all its tensors, and the strength if it can matter."""
    layout, figures = optimizer._layout(), {}
    for index, terms in enumerate(layout.terms_of):
        squares: dict[Slot, Tensor] = {}
        for term in terms:
            for slot, key in zip(term.slots, term.keys, strict=False):  # a map has one dual
                if key in slot.state:
                    squares[slot] = resolvents.dual(slot, key).square().sum() + squares.get(slot, 0)
        regularizer = optimizer._regularizers[index]
        name = f"{index}_{repr(regularizer.op).partition('(')[0].strip('<>')}"
        figures[f"dual_norm/{name}"] = math.sqrt(measures.total(squares))
        if regularizer.ramp or regularizer.strength != 1 or isinstance(optimizer, ProxAdamW):
            figures[f"strength/{name}"] = float(layout.strengths[index])
    return figures


def _sparse_slots(optimizer: SplittingOptimizer) -> list[Slot]:
    return [
        slot
        for slot in optimizer._layout().slots
        if slot.param.numel() and any(t.base._structure == "zeros" for t in slot.terms.values())
    ]


def _structure(optimizer: SplittingOptimizer) -> Figures:
    """Sparsity, penalty and violation, at z and at the point of `solution()`."""
    layout, sparse, figures = optimizer._layout(), _sparse_slots(optimizer), {}
    terms = layout.terms + layout.mapped
    entries = sum(slot.param.numel() for slot in sparse)
    for name, point in {"iterate": {}, "solution": optimizer._solution_point()}.items():
        at = functools.partial(_value, optimizer, point)
        if entries:
            zeros = {slot: (at(slot) == 0).sum() for slot in sparse}
            figures[f"sparsity/{name}"] = measures.total(zeros) / entries
        if any(term.base.is_constraint for term in terms):
            figures[f"violation/{name}"] = measures.violation(terms, at)
        if not all(term.base.is_constraint for term in terms):
            with contextlib.suppress(NotImplementedError):  # a plain callable has no value
                figures[f"penalty/{name}"] = measures.penalty(terms, at)
    return figures


def _value(optimizer: SplittingOptimizer, point: Mapping[Slot, Tensor], slot: Slot) -> Tensor:
    """A parameter's part of a point, which is z wherever the point says nothing."""
    if slot not in point:
        return optimizer._z(slot)
    return point[slot].to(slot.param.dtype).to(state_dtype(slot.param))
