"""What the Newton methods and `GaussNewton` do around their own steps."""

import copy
import dataclasses
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import Optimizer, ParamsT

from torch_sps.foundation.checkpoint import parameter_name
from torch_sps.foundation.closures import call
from torch_sps.foundation.endings import Status
from torch_sps.foundation.options import positive, refuse_keywords
from torch_sps.foundation.precision import without_tf32
from torch_sps.objective.closure import as_loss
from torch_sps.objective.parameters import FlatParameters, check_parameter
from torch_sps.objective.ranks import Ranks
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout
from torch_sps.regularizers.optimizer import RegularizedOptimizer

from ._options import check_groups
from .record import NOISE, ROUNDING, RUNNING, STALLED, STATUSES, TOLERANCE, Record
from .solver import Solver

#: What formats 1 and 2 kept in the state of their judges. `Record` starts afresh in its place.
_FORMER_KEYS = (
    *("kinked", "end_loss", "end_gradient_norm", "best_loss", "best_gradient_norm", "idle_steps"),
    *("gain_loss", "gain_gradient_norm", "crawling_steps", "best_noisy_loss", "noisy_steps"),
    *("end_checksum", "least_decrement", "least_error", "flat_steps", "least_noisy_loss"),
)


class SecondOrderOptimizer(Solver):
    """An optimizer whose step evaluates a closure over all groups as one vector.

    Without regularizers its groups, state and checkpoints have nothing of theirs.
    """

    #: Options for which None means "adapt it".
    _adaptive: ClassVar[tuple[str, ...]] = ()
    #: Everything that a parameter's state may hold.
    _state_keys: ClassVar[frozenset[str]] = frozenset({"step", "status"})
    #: Whether the caller passed an `lr`, which it may then also write into the groups.
    _ignores_lr = False
    #: What a method remembers outside the parameters' state. It goes into a checkpoint's notes.
    _noted: Mapping[str, Any] = {}

    def __init__(
        self,
        params: ParamsT,
        options: dict[str, Any],
        regularizers: Regularizers | None = None,
        *,
        process_group: Any = None,
        shard_size: float | None = None,
        lr: float | None = None,
        **neutral: Any,
    ) -> None:
        refuse_keywords(neutral, type(self).__name__)
        if lr is not None:  # skorch and many factories always pass one
            positive("lr", lr, or_zero=True)
            self._ignores_lr = True
        self._ranks = Ranks(process_group, shard_size)
        self._option_names = tuple(options)  # torch adds keys of its own to `defaults`
        super().__init__(params, options, () if regularizers is None else regularizers)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a parameter group. Regularizers that were added earlier do not extend to it."""
        self._plain().add_param_group(param_group)
        group, index = self.param_groups[-1], len(self.param_groups) - 1
        try:
            self._check_options()
            for position, param in enumerate(group["params"]):
                check_parameter(param, parameter_name(group, index, position))
        except ValueError:
            self.param_groups.pop()
            raise
        for key in self._option_names:  # a NumPy scalar would make the checkpoint unsafe to load
            if hasattr(group[key], "__float__") and not isinstance(group[key], Tensor | int):
                group[key] = float(group[key])
        self._live.had_lazy_params |= any(map(is_lazy, group["params"]))
        self._reopen()

    @torch._disable_dynamo  # every branch depends on the data, so there is nothing to compile
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the loss at its start. An error changes nothing."""
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__} evaluates the loss several times a step, so it needs a "
                "closure: optimizer.step(lambda: criterion(model(x), y))."
            )
        self._check_options()
        if any(map(is_lazy, self._parameters())):
            with self._ranks.without_ddp_reduction():
                call(closure)  # the first forward pass gives them their shapes
        trained = [p for p in self._parameters() if not is_lazy(p) and p.requires_grad]
        if not any(p.numel() for p in trained):
            loss = self._loss_of(call(closure))
            self._save(Record(TOLERANCE, error=0.0))  # the only point there is
            return loss
        with without_tf32():
            return self._step(closure, FlatParameters(trained))

    def state_dict(self) -> dict[str, Any]:
        # torch loads a gathered distributed checkpoint only if some state tensor has a dimension.
        def wrap_steps(_: Optimizer, saved: dict[str, Any]) -> None:
            for packed, group in zip(saved["param_groups"], self.param_groups, strict=True):
                for key, param in zip(packed["params"], group["params"], strict=True):
                    if isinstance((state := saved["state"].get(key, {})).get("step"), int):
                        device = "cpu" if param.is_meta else param.device
                        state["step"] = torch.tensor([state["step"]], device=device)

        with self.register_state_dict_post_hook(wrap_steps, prepend=True):
            return self._base().state_dict()

    def _read_checkpoint(self, saved: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        states = self._base()._read_checkpoint(saved)
        for state in states.values():
            if "step" in state:
                state["step"] = int(state["step"])
        return states

    def _step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        """The step itself, which returns the loss at its start."""
        raise NotImplementedError

    def _status(self) -> Status:
        return STATUSES[self._recall().get("status", RUNNING)]

    def _on_any_rank(self, verdict: bool) -> bool:
        return any(theirs for theirs, _ in self._ranks.gather(verdict))

    def _final_loss(self, closure: Callable[..., Any]) -> float:
        with without_tf32(), self._ranks.without_ddp_reduction():
            own = float(self._loss_of(call(closure, self._parameters())))
        pairs = self._ranks.gather(own)
        return sum(loss * size for loss, size in pairs if size) / sum(size for _, size in pairs)

    def _loss_of(self, result: Any) -> Tensor:
        """The loss in what a closure returned."""
        return as_loss(result, torch.zeros((), device="cpu")).detach()

    def _reopen(self) -> None:
        """Set up the state after a group was added. Distributed checkpoints need it at once."""
        self._save(Record(), step=self._recall().get("step", 0))

    def _parameters(self) -> Iterator[Tensor]:
        return (param for group in self.param_groups for param in group["params"])

    def _option(self, key: str) -> Any:
        value = self.param_groups[0][key]
        return float(value) if hasattr(value, "__float__") else value

    def _check_options(self) -> None:
        optional = ("tolerance_grad", "tolerance_solver", *self._adaptive)
        ignored = ("lr",) * self._ignores_lr
        check_groups(self.param_groups, self._option_names, optional, ignored, type(self).__name__)

    def _recall(self) -> dict[str, Any]:
        """What `_save` put in the state. The tensors of a parameter's own state are left out."""
        states = [self.state[p] for p in self._parameters() if "status" in self.state.get(p, ())]
        # Distributed checkpoints drop the state of a frozen parameter, or leave it as it was.
        state: dict[str, Any] = max(states, key=lambda held: held.get("step", 0), default={})
        return {key: value for key, value in state.items() if not isinstance(value, Tensor)}

    def _load(self, kind: type[Any], prefix: str = "") -> Any:
        """A method's dataclass, from the state and the notes. A reset state resets it."""
        state = self._recall()
        known = {**self._noted, **state} if state else {}
        keys = {field.name: prefix + field.name for field in dataclasses.fields(kind)}
        return kind(**{name: known[key] for name, key in keys.items() if key in known})

    def _load_record(self) -> Record:
        return copy.copy(self._record) if self._recall() else Record()

    def _save(self, record: Record, **values: Any) -> None:
        """Keep the record. Of plain values, those of `_state_keys` go under every parameter."""
        codes = np.unique(record.status).tolist()
        worst = next(c for c in (RUNNING, STALLED, NOISE, ROUNDING, TOLERANCE) if c in codes)
        values = {"status": worst, **values}
        noted = {key: values.pop(key) for key in list(values) if not self._is_state_key(key)}
        self._keep(_record=record, _noted={**self._noted, **noted})
        for param in self._parameters():
            self.state[param].update(values)

    def _is_state_key(self, key: str) -> bool:
        return key in self._state_keys or key.startswith("regularized_")

    def _options_checksum(self, params: FlatParameters, *more: Any) -> int:
        values = [[group[key] for key in self._option_names] for group in self.param_groups]
        trained = [param.requires_grad for param in self._parameters()]
        return zlib.crc32(repr((values, trained, params.sizes, params.epsilon, more)).encode())

    def _plain(self) -> Any:
        return super(RegularizedOptimizer, self)

    def _base(self) -> Any:
        return super() if self._regularizers else self._plain()

    def _layout(self) -> Layout:
        for group in self.param_groups:
            group.setdefault("finalized", False)
            group.setdefault("in_solution", False)
        return super()._layout()

    def _describe(self, param: Tensor) -> dict[str, Any]:
        return self._base()._describe(param)

    def _notes(self) -> dict[str, Any]:
        noted = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in self._noted.items()}
        return {**self._base()._notes(), "progress": noted, "record": self._record.saved()}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        self._base()._read_notes(notes)
        self._keep(_noted=notes.get("progress", {}), _record=Record(**notes.get("record", {})))

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        if self._regularizers:
            step = {"step": int(state["step"])} if isinstance(state.get("step"), Tensor) else {}
            return super()._check_state(param, {**state, **step})
        if any(key.startswith("regularized_") for key in state):
            return "was saved with regularizers"
        unknown = sorted(state.keys() - self._state_keys)
        return f"has the unknown state {unknown}" if unknown else None

    def _after_load(self) -> None:
        self._base()._after_load()

    def _migrate(self, saved: dict[str, Any], version: int) -> None:
        super()._migrate(saved, version)
        for state in saved["state"].values():
            if isinstance(state, dict):
                _drop_former_keys(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("_regularizers", "_numbered"):  # an older pickle may have neither
            vars(self).setdefault(name, [])
        for held in self._param_states():
            _drop_former_keys(held)


def _drop_former_keys(state: dict[str, Any]) -> None:
    for key in _FORMER_KEYS:
        state.pop(key, None)
        state.pop(f"regularized_{key}", None)
