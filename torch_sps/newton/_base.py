"""What every optimizer of the family does around its own step."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import Optimizer, ParamsT

from torch_sps.foundation.checkpoint import parameter_name
from torch_sps.foundation.closures import call
from torch_sps.foundation.endings import Status
from torch_sps.foundation.options import positive, refuse_keywords
from torch_sps.foundation.precision import exact_products
from torch_sps.foundation.solver import Solver

from ._derivatives import FlatParameters, Ranks, as_loss, check_parameter
from ._options import check_groups

# The state holds a number, since flattened distributed checkpoints refuse strings.
STATUSES: tuple[Status, ...] = ("running", "tolerance", "rounding", "noise", "stalled")
RUNNING, TOLERANCE, ROUNDING, NOISE, STALLED = range(len(STATUSES))


class SecondOrderOptimizer(Solver):
    """An optimizer whose step evaluates a closure over all groups as one vector."""

    #: Options for which None means "adapt it".
    _adaptive: ClassVar[tuple[str, ...]] = ()
    #: Everything that a parameter's state may hold.
    _state_keys: ClassVar[frozenset[str]] = frozenset({"status"})
    #: Whether the caller passed an `lr`, which it may then also write into the groups.
    _ignores_lr = False

    def __init__(
        self,
        params: ParamsT,
        options: dict[str, Any],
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
        super().__init__(params, options)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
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
            self._remember({"status": TOLERANCE})  # the only point there is
            return loss
        with exact_products():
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
            return super().state_dict()

    def _read_checkpoint(self, saved: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        states = super()._read_checkpoint(saved)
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
        with exact_products(), self._ranks.without_ddp_reduction():
            own = float(self._loss_of(call(closure, self._parameters())))
        pairs = self._ranks.gather(own)
        return sum(loss * size for loss, size in pairs if size) / sum(size for _, size in pairs)

    def _loss_of(self, result: Any) -> Tensor:
        """The loss in what a closure returned."""
        return as_loss(result, torch.zeros(())).detach()

    def _reopen(self) -> None:
        """Set up the state after a group was added. Distributed checkpoints need it at once."""
        self._remember({**self._recall(), "status": RUNNING})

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
        """What `_remember` was given. The tensors of a parameter's own state are left out."""
        states = [self.state[p] for p in self._parameters() if "status" in self.state.get(p, ())]
        # Distributed checkpoints drop the state of a frozen parameter, or leave it as it was.
        state: dict[str, Any] = max(states, key=lambda held: held.get("step", 0), default={})
        return {key: value for key, value in state.items() if not isinstance(value, Tensor)}

    def _remember(self, values: Mapping[str, Any]) -> None:
        """Keep plain values of the whole run, under every parameter."""
        for param in self._parameters():
            self.state[param].update(values)

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        unknown = sorted(state.keys() - self._state_keys)
        return f"has the unknown state {unknown}" if unknown else None
