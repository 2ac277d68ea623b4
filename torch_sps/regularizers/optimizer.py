"""Parameter and regularizer groups, and the state that goes with them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.foundation.checkpoint import CheckpointedOptimizer, parameter_name
from torch_sps.foundation.closures import bookkeeping, refuse_graph_capture
from torch_sps.regularizers import buffers, groups, measures, shards
from torch_sps.regularizers.groups import Directory, Regularizer, Regularizers
from torch_sps.regularizers.layout import Layout, Slot, Term, mapped_on
from torch_sps.regularizers.view import RegularizerGroup


@dataclass
class _Live:
    layout: Layout | None = None
    fingerprint: list[Any] | None = None
    #: The number of the step in progress or last begun, if the state has not been replaced since.
    step: int = 0
    had_lazy_params: bool = False
    #: The list that `param_groups` was, before any wrapper swapped it for a part of it.
    groups: list[dict[str, Any]] = field(default_factory=list)
    #: Finds parameters in `_numbered`, while that stays as it is.
    directory: Directory | None = None


class _State(defaultdict[Any, Any]):
    """Counts as empty until there are buffers, as AdamW's does.

    torch.distributed.checkpoint then takes an idle step to get them, for it reads from a flattened
    checkpoint only the keys that the state has.
    """

    def __bool__(self) -> bool:
        return any(len(held) > 1 for key, held in self.items() if isinstance(key, Tensor))


class RegularizedOptimizer(CheckpointedOptimizer):
    """Holds regularizer groups beside the parameter groups, and a dual for each in the state."""

    _takes_maps: ClassVar[bool] = False
    _takes_non_convex: ClassVar[bool] = False
    #: Whether `step()` starts with `_answer_probe()`.
    _answers_probe: ClassVar[bool] = False
    _live: _Live

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], regularizers: Regularizers, **others: Any
    ) -> None:
        self._regularizers: list[Regularizer] = []
        self._numbered: list[Tensor] = []  # what the regularizers' positions refer to
        super().__init__(params, defaults, **others)
        if self._answers_probe:
            self.state = _State(dict, self.state)
        regularizers = () if regularizers is None else regularizers
        if not isinstance(regularizers, Iterable) or isinstance(regularizers, Mapping | str):
            raise TypeError(
                'regularizers must be a list of dicts, such as [{"prox": prox.L1(1e-3)}]; '
                f"got {regularizers!r}."
            )
        for group in regularizers:
            self.add_regularizer(group)

    @property
    def regularizer_groups(self) -> tuple[MutableMapping[str, Any], ...]:
        """The regularizer groups, whose `"strength"` and `"ramp"` can be written at any time.

        Both are saved in checkpoints. `"in_force"` is the strength times the ramp, at the latest
        step.
        """
        return tuple(RegularizerGroup(self, index) for index in range(len(self._regularizers)))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a parameter group. Regularizers that were added earlier do not extend to it."""
        if self._regularizers:
            self._renumber()
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        _drop_repeats(group)
        # ZeroRedundancyOptimizer repeats the constructor's keywords in every group.
        repeated = [k for k in ("fused", "check_finite") if group.get(k) is vars(self).get(f"_{k}")]
        options.check_keys(group, [*self.defaults, *repeated], type(self).__name__)
        for position, param in enumerate(group["params"]):
            self._check_parameter(param, parameter_name(group, len(self.param_groups), position))
        self._prepare_group(group)
        group["finalized"] = group["in_solution"] = False
        self.param_groups.append(group)
        self._numbered.extend(group["params"])
        self._live.fingerprint = self._live.directory = None
        self._live.groups = self.param_groups
        self._live.had_lazy_params |= any(map(is_lazy, group["params"]))
        for param in group["params"]:
            self.state.setdefault(param, {})["step"] = 0

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        """Add a regularizer group, whose dual starts at zero.

        Args:
            group: A dict. `"prox"` is an operator, a function `(x, tau) -> Tensor`, or a registry
                name with its options as further keys. `"params"` lists tensors, names or patterns,
                by default all that the optimizer now holds. `"joint": True` acts on their
                concatenation in place of each tensor, and `"map"` on an affine function of them.
                `"strength"` multiplies a penalty or a budget, and `"ramp": (start, end)` raises it
                from zero between those steps.
        """
        if not (self._live.directory and self._live.directory.lists(group)):
            self._renumber()
            names = [name for held in self.param_groups for name in held.get("param_names", ())]
            self._live.directory = Directory(self._numbered, names)
        regularizer = groups.read_regularizer(group, self._live.directory)
        self._check_regularizer(regularizer)
        self._regularizers.append(regularizer)
        self._live.fingerprint = None

    def penalty(self) -> float:
        """The sum of the penalties at the parameters as they are now. Constraints do not count."""
        layout = self._layout()
        with bookkeeping():
            return measures.penalty(layout.terms + layout.mapped)

    def violation(self) -> float:
        """The largest distance from the parameters as they are now to a constraint's set.

        Under a map, it is the distance from the map's value.
        """
        layout = self._layout()
        with bookkeeping():
            return measures.violation(layout.terms + layout.mapped)

    def state_dict(self) -> dict[str, Any]:
        layout = self._layout()
        for gone in self.state.keys() - layout.slot_of.keys():
            if isinstance(gone, Tensor):
                del self.state[gone]
        # A fresh optimizer's state_dict is the template that a distributed checkpoint fills.
        self._allocate(s for s in layout.slots if s.state["step"])
        if not buffers.is_being_prepared():
            self._allocate_template(layout)
        return super().state_dict()

    # What subclasses supply.

    def _prepare_group(self, group: dict[str, Any]) -> None:
        """Check a new group's options and add any bookkeeping. Raising leaves the group out."""
        group["maximize"] = options.flag("maximize", group["maximize"])

    def _check_parameter(self, param: Tensor, name: str) -> None:
        """Raise if the method cannot handle a parameter."""
        options.check_parameter(param, name)

    def _check_regularizer(self, regularizer: Regularizer) -> None:
        """Raise if the method cannot handle a regularizer."""
        name = self._method().__name__
        if not (regularizer.op.is_convex or self._takes_non_convex):
            raise ValueError(
                f"{regularizer.op!r} is not convex, and {name} would not settle under it. Use "
                "ProxAdamW, which takes the same regularizer groups."
            )
        if regularizer.map is not None and not self._takes_maps:
            raise ValueError(
                f'{name} takes no "map". Use AdaN or ProjectiveSplitting with exact gradients, '
                "and SPS or SPSAdam on minibatches."
            )

    def _buffers(self, slot: Slot) -> Iterable[str]:
        """The state keys of a parameter's tensors, each of its shape and starting at zero."""
        return slot.terms

    def _restart_from_parameters(self) -> None:
        """Forget whatever refers to an iterate that the parameters' values have replaced."""

    def _steps_taken(self) -> int:
        """The count that ramps and logs go by."""
        return max((held.get("step", 0) for held in self._param_states()), default=0)

    def _problem_changed(self) -> None:
        """The user has rewritten the strength or the ramp of a regularizer group."""

    # What subclasses use.

    def _layout(self) -> Layout:
        """The current slots and terms. Those of an earlier layout must not be used again."""
        layout = self._live.layout
        if layout is None or self._fingerprint() != self._live.fingerprint:
            layout = self._rebuild_layout()
        if not layout.is_steady:
            self._apply_strengths(layout)
        return layout

    def _begin_step(self) -> Layout:
        """The layout with the strengths of the coming step. Raises if no step can be taken."""
        layout = self._layout()
        if layout.accelerators:
            refuse_graph_capture(layout.accelerators)
        for group in self.param_groups:
            if "weight_decay" in group:
                options.refuse_foreign(group, self.defaults, type(self).__name__)
        if not layout.is_steady:
            self._live.step = self._steps_taken() + 1
            self._apply_strengths(layout)
        return layout

    def _answer_probe(self) -> bool:
        """If this is the idle step of torch.distributed.checkpoint, only allocate the state."""
        if self.state or any(group["lr"] for group in self.param_groups):
            return False
        layout = self._layout()
        grads = shards.local_gradients(layout.slots)
        if measures.total({s: g.any().float() for s, g in grads.items() if g is not None}):
            return False
        self._allocate_template(layout)
        return True

    def _allocate_template(self, layout: Layout) -> None:
        self._allocate(s for s in layout.slots if s.param.requires_grad and not s.param.is_meta)

    def _is_ramping(self) -> bool:
        """Whether a later step will see another strength than the latest did."""
        return any(r.ramp and self._ramp_step() < r.ramp[1] for r in self._regularizers)

    def _allocate(self, slots: Iterable[Slot]) -> None:
        """Give these slots their buffers, and the maps that read them their duals."""
        slots = list(slots)
        with bookkeeping():
            for slot in slots:
                buffers.allocate(slot, self._buffers(slot))
            for term in mapped_on(slots):
                buffers.allocate_mapped(term)

    # Internals.

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_live": _Live()}

    def _ramp_step(self) -> int:
        return max(self._live.step, self._steps_taken())

    def _apply_strengths(self, layout: Layout) -> None:
        step = self._ramp_step()
        for source, regularizer in enumerate(self._regularizers):
            if (strength := regularizer.strength_at(step)) != layout.strengths[source]:
                layout.set_strength(source, strength)
        layout.is_steady = not any(r.ramp and step < r.ramp[1] for r in self._regularizers)

    def _rewrite(self, source: int, changes: dict[str, Any]) -> None:
        old = self._regularizers[source]
        if any(getattr(old, key) != value for key, value in changes.items()):
            self._regularizers[source] = old._replace(**changes)
            if self._live.layout is not None:
                self._live.layout.is_steady = False
            self._problem_changed()

    def _fingerprint(self) -> list[Any]:
        # Trainers move, cast and swap parameters behind an optimizer's back, and users reset state.
        # It runs at every step, so it hashes no tensor, and makes no tuple for each.
        params = [param for group in self.param_groups for param in group["params"]]
        ids, state_of = (
            list(map(id, params)),
            dict(zip(map(id, self.state), self.state.values(), strict=True)),
        )
        states = list(map(state_of.get, ids))
        if self._live.had_lazy_params:
            params = [param for param in params if not is_lazy(param)]
        return [
            *(ids, list(map(id, states)), list(map(bool, states))),
            *([p.dtype for p in params], [p.device for p in params]),
            *([p.shape for p in params], [p.stride() for p in params]),
        ]

    def _renumber(self) -> None:
        params = [param for group in self.param_groups for param in group["params"]]
        self._regularizers[:] = groups.follow(self._regularizers, self._numbered, params)
        self._numbered[:] = params
        self._live.directory = None

    def _rebuild_layout(self) -> Layout:
        self._renumber()
        if not isinstance(self.state, defaultdict):
            self.state = defaultdict(dict, self.state)
        self._live.had_lazy_params |= any(map(is_lazy, self._numbered))
        if self._live.had_lazy_params:
            for regularizer in self._regularizers:
                groups.check_fit(regularizer, self._numbered)
        layout = Layout(self.param_groups, self.state, self._regularizers)
        for slot in layout.slots:
            self._check_parameter(slot.param, slot.name)
        # One that has taken steps may come back, as under DeepSpeed. Only saving drops it.
        for gone in self.state.keys() - layout.slot_of.keys():
            if isinstance(gone, Tensor) and not self.state[gone].get("step"):
                del self.state[gone]
        was_reset = not any(slot.state for slot in layout.slots)
        for slot in layout.slots:
            slot.state.setdefault("step", 0)
        self._live.layout, self._live.fingerprint = layout, self._fingerprint()
        if was_reset:
            self._live.step = 0
            self._restart_from_parameters()
        return layout

    def _slot(self, param: Tensor) -> Slot:
        assert self._live.layout is not None  # saving and loading have just refreshed it
        return self._live.layout.slot_of[param]

    def _describe(self, param: Tensor) -> dict[str, Any]:
        slot = self._slot(param)
        regularizers = [_describe(term, slot) for term in (*slot.terms.values(), *slot.mapped)]
        return {**super()._describe(slot.param), "regularizers": regularizers}

    def _places(self) -> dict[str, int]:
        """The regularizer groups by their first dual, which regrouping and reordering keep."""
        assert self._live.layout is not None
        firsts = (terms[0] for terms in self._live.layout.terms_of if terms)
        return {f"{term.slots[0].position}/{term.keys[0]}": term.source for term in firsts}

    def _notes(self) -> dict[str, Any]:
        held = {place: self._regularizers[source] for place, source in self._places().items()}
        return {**super()._notes(), "strengths": {k: (r.strength, r.ramp) for k, r in held.items()}}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        saved = notes.get("strengths", {})
        for place, source in self._places().items():
            if place in saved:
                strength, ramp = saved[place]
                old = self._regularizers[source]
                self._regularizers[source] = old._replace(strength=strength, ramp=ramp and (*ramp,))

    def _read_checkpoint(self, saved: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        self._layout()
        return super()._read_checkpoint(saved)

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        if state and not isinstance(state.get("step"), int):
            return "lacks its count of steps"
        slot = self._slot(param)
        for key in self._buffers(slot):
            if key in state:
                if fault := buffers.misfit(key, state[key], param):
                    return fault
            elif state.get("step"):
                return f"lacks its {key!r}"
        for term in slot.mapped:
            if term.slots[0] is slot and state.get("step") and term.keys[0] not in state:
                return f"lacks its {term.keys[0]!r}"
        return None

    def _after_load(self) -> None:
        self._live.layout = None  # which frees the previous state
        self._live.step, self._live.groups = 0, self.param_groups


def _describe(term: Term, slot: Slot) -> str:
    text = term.base._describe()
    if term.map is not None:
        text += f" of a map to {list(term.map.shape)}"
    if term.joint or len(term.slots) > 1:
        text += f" as member {slot.places[term]} of {len(term.slots)}"
    return text


def _drop_repeats(group: dict[str, Any]) -> None:
    """A tied weight that is listed twice is one variable."""
    first: dict[int, int] = {}
    for position, param in enumerate(group["params"]):
        first.setdefault(id(param), position)
    for key in group.keys() & {"params", "param_names"}:
        group[key] = [group[key][position] for position in first.values()]
