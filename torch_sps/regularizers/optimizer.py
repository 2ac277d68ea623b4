"""Parameter and regularizer groups, and the state that goes with them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.foundation.checkpoint import CheckpointedOptimizer, parameter_name, state_dtype
from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.native import empty_state
from torch_sps.regularizers import measures, shards
from torch_sps.regularizers.groups import Regularizer, Regularizers, follow, read_regularizer
from torch_sps.regularizers.layout import Layout, Slot


@dataclass
class _Live:
    layout: Layout | None = None
    fingerprint: list[Any] | None = None


class RegularizedOptimizer(CheckpointedOptimizer):
    """Holds regularizer groups beside the parameter groups, and a dual for each in the state."""

    _live: _Live

    def __init__(self, params: ParamsT, defaults: dict[str, Any], regularizers: Regularizers):
        self._regularizers: list[Regularizer] = []
        self._numbered: list[Tensor] = []  # what the regularizers' positions refer to
        super().__init__(params, defaults)
        if not isinstance(regularizers, Iterable) or isinstance(regularizers, Mapping | str):
            raise TypeError(
                'regularizers must be a list of dicts, such as [{"prox": prox.L1(1e-3)}]; '
                f"got {regularizers!r}."
            )
        for group in regularizers:
            self.add_regularizer(group)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a parameter group. Regularizers that were added earlier do not extend to it."""
        self._renumber()
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        _drop_repeats(group)
        options.check_keys(group, self.defaults, type(self).__name__)
        for position, param in enumerate(group["params"]):
            options.check_parameter(param, parameter_name(group, len(self.param_groups), position))
        self._prepare_group(group)
        group["finalized"] = group["in_solution"] = False
        self.param_groups.append(group)
        self._numbered.extend(group["params"])
        self._live.fingerprint = None
        for param in group["params"]:
            # With an empty state, torch.distributed.checkpoint would take a step of its own.
            self.state.setdefault(param, {})["step"] = 0

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        """Add a regularizer group, whose dual starts at zero.

        Keys: `"prox"`, an operator, a callable `(x, tau) -> Tensor`, or a registry name with its
        options as further keys; `"params"`, by default all that the optimizer now holds; and
        `"joint"`, to act on their concatenation in place of each tensor.
        """
        self._renumber()
        self._regularizers.append(read_regularizer(group, self._numbered))
        self._live.fingerprint = None

    def penalty(self) -> float:
        """The sum of the penalties at the parameters as they are now. Constraints do not count."""
        with bookkeeping():
            return measures.penalty(self._layout().terms)

    def violation(self) -> float:
        """The largest distance from the parameters as they are now to a constraint's set."""
        with bookkeeping():
            return measures.violation(self._layout().terms)

    def state_dict(self) -> dict[str, Any]:
        # A fresh optimizer's state_dict is the template that a distributed checkpoint fills.
        slots = self._layout().slots
        self._allocate(slot for slot in slots if slot.param.requires_grad or slot.state["step"])
        return super().state_dict()

    # What subclasses supply.

    def _prepare_group(self, group: dict[str, Any]) -> None:
        """Check a new group's options and add any bookkeeping. Raising leaves the group out."""
        group["maximize"] = options.flag("maximize", group["maximize"])

    def _buffers(self, slot: Slot) -> Iterable[str]:
        """The state keys of a parameter's tensors, each of its shape and starting at zero."""
        return slot.terms

    def _restart_from_parameters(self) -> None:
        """Forget whatever refers to an iterate that the parameters' values have replaced."""

    # What subclasses use.

    def _layout(self) -> Layout:
        """The current slots and terms. Those of an earlier layout must not be used again."""
        live = self._live
        if live.layout is None or self._fingerprint() != live.fingerprint:
            return self._rebuild_layout()
        return live.layout

    def _allocate(self, slots: Iterable[Slot]) -> None:
        """Give these slots their buffers, laid out in memory as the parameter is."""
        with bookkeeping():
            for slot in slots:
                param, dtype = slot.param, state_dtype(slot.param)
                for position, key in enumerate(self._buffers(slot)):
                    old = slot.state.get(key)
                    if old is None or old.is_meta:
                        slot.state[key] = empty_state(param, dtype, position).zero_()
                    elif fault := _misfit(key, old, param):
                        raise RuntimeError(
                            f"{slot.name} {fault}. If you resized it, drop its state too: "
                            "`del optimizer.state[param]`."
                        )
                    elif not _is_laid_out_for(old, param):
                        slot.state[key] = empty_state(param, dtype, position).copy_(old)

    # Internals.

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_live": _Live()}

    def _fingerprint(self) -> list[Any]:
        # Trainers move, cast and swap parameters behind an optimizer's back, and users reset state.
        state = self.state
        return [
            (id(p), id(held := state.get(p)), not held, p.dtype, p.device, p.shape, p.stride())
            for group in self.param_groups
            for p in group["params"]
        ]

    def _renumber(self) -> None:
        params = [param for group in self.param_groups for param in group["params"]]
        self._regularizers[:] = follow(self._regularizers, self._numbered, params)
        self._numbered[:] = params

    def _rebuild_layout(self) -> Layout:
        self._renumber()
        if not isinstance(self.state, defaultdict):
            self.state = defaultdict(dict, self.state)
        layout = Layout(self.param_groups, self.state, self._regularizers)
        for slot in layout.slots:
            options.check_parameter(slot.param, slot.name)
        for stale in self.state.keys() - layout.slot_of.keys():
            del self.state[stale]
        was_reset = not any(slot.state for slot in layout.slots)
        for slot in layout.slots:
            slot.state.setdefault("step", 0)
        self._live.layout, self._live.fingerprint = layout, self._fingerprint()
        if was_reset:
            self._restart_from_parameters()
        return layout

    def _slot(self, param: Tensor) -> Slot:
        assert self._live.layout is not None  # saving and loading have just refreshed it
        return self._live.layout.slot_of[param]

    def _describe(self, param: Tensor) -> dict[str, Any]:
        slot = self._slot(param)
        regularizers = [
            term.op._describe()
            + (f" as member {term.slots.index(slot)} of {len(term.slots)}" if term.joint else "")
            for term in slot.terms.values()
        ]
        return {**super()._describe(param), "regularizers": regularizers}

    def _read_checkpoint(self, saved: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        self._layout()
        return super()._read_checkpoint(saved)

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        if state and not isinstance(state.get("step"), int):
            return "lacks its count of steps"
        for key in self._buffers(self._slot(param)):
            if key in state:
                if fault := _misfit(key, state[key], param):
                    return fault
            elif state.get("step"):
                return f"lacks its {key!r}"
        return None

    def _after_load(self) -> None:
        self._live.layout = None  # which frees the previous state


def _misfit(key: str, buffer: Any, param: Tensor) -> str | None:
    if getattr(buffer, "shape", None) != param.shape:
        return f"has a {key!r} that is not a tensor of shape {list(param.shape)}"
    if shards.placements(buffer) != shards.placements(param):
        return f"is not sharded as its {key!r} is (torch.distributed.checkpoint reshards state)"
    return None


def _is_laid_out_for(buffer: Tensor, param: Tensor) -> bool:
    if buffer.dtype != state_dtype(param) or buffer.device != param.device:
        return False
    ours, theirs = shards.local(buffer).stride(), shards.local(param)
    return ours == theirs.stride() or ours == torch.empty_like(theirs, device="meta").stride()


def _drop_repeats(group: dict[str, Any]) -> None:
    """A tied weight that is listed twice is one variable."""
    first: dict[int, int] = {}
    for position, param in enumerate(group["params"]):
        first.setdefault(id(param), position)
    for key in group.keys() & {"params", "param_names"}:
        group[key] = [group[key][position] for position in first.values()]
