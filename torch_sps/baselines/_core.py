"""What the product-space optimizers share: options, the step's transaction and the residual."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from torch_sps.baselines._oracle import Oracle
from torch_sps.baselines._search import TSENG_BOUND, backtrack
from torch_sps.baselines._space import Space, Vector, state_key
from torch_sps.foundation import options
from torch_sps.foundation.checkpoint import parameter_name
from torch_sps.foundation.closures import Closure
from torch_sps.regularizers import shards
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.solution.optimizer import SplittingOptimizer


class ProductSpaceOptimizer(SplittingOptimizer):
    """An iteration on q = (z, w_1 … w_n), which builds new tensors and commits them at its end.

    A subclass supplies `_iterate`. What it keeps between steps is valid for the parameters whose
    state has `"remembered"`; when there are none, it starts afresh from the iterate.
    """

    #: The names of the vectors that the method keeps beside the iterate.
    _memory: ClassVar[tuple[str, ...]] = ()
    #: Whether lr may be zero, as at the start of a warm-up.
    _can_pause: ClassVar[bool] = False

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], regularizers: Regularizers, **neutral: Any
    ):
        options.refuse_keywords(neutral, type(self).__name__)
        super().__init__(params, self._checked(defaults), regularizers)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return the closure's result. An error changes nothing.

        The closure computes the gradient at the parameters as it finds them: it calls
        `backward()`, sets `.grad`, or just returns the loss. Gradients are cleared before a call.
        """
        return self._run(self._iterate, self._needed(closure, "step(closure)"))

    def residual(self, closure: Closure | None = None) -> float:  # type: ignore[override]
        """The squared norm of an element of the whole operator, comparable with `SPS.residual()`.

        It is zero only at a solution. The closure gives the exact gradient; the class says whether
        it needs one. The parameters, their gradients and the state stay as they are.
        """
        if closure is not None:
            self._needed(closure, "residual(closure)")
        layout = self._layout()
        gradients = [slot.param.grad for slot in layout.slots]
        try:
            with torch.inference_mode(False), torch.no_grad(), Oracle(layout) as oracle:
                return self._residual(oracle, closure)
        finally:
            for slot, grad in zip(layout.slots, gradients, strict=True):
                slot.param.grad = grad

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        super().add_regularizer(group)
        self._forget()

    # What subclasses supply.

    def _iterate(self, oracle: Oracle, closure: Closure) -> Any:
        raise NotImplementedError

    def _residual(self, oracle: Oracle, closure: Closure | None) -> float:
        """By default, the residual of one exact step of Tseng's method from `_answer`."""
        closure = self._needed(closure, "residual(closure)")
        oracle.call(closure)
        space = self._space(oracle.layout, oracle.used())
        oracle.start(space)
        q = self._answer(space)
        field, rates = oracle.field_at(closure, space, q), [1.0] * len(self.param_groups)
        return backtrack(oracle, closure, space, q, field, rates, TSENG_BOUND).residual

    def _answer(self, space: Space) -> Vector:
        return space.point()

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
        group["lr"] = options.positive("lr", group["lr"], or_zero=self._can_pause)
        group["scale"] = options.positive("scale", group["scale"])
        group["maximize"] = options.flag("maximize", group["maximize"])
        return group

    # What subclasses use.

    @torch._disable_dynamo
    def _run(self, iterate: Callable[..., Any], *closures: Closure | None) -> Any:
        with torch.no_grad(), Oracle(self._begin_step()) as oracle:
            return iterate(oracle, *closures)

    def _needed(self, closure: Closure | None, call: str) -> Closure:
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__}.{call} needs a function that computes the gradient at "
                f"the current parameters, such as `lambda: loss().backward()`; got {closure!r}."
            )
        return closure

    def _rates(self) -> list[float]:
        pause = self._can_pause
        return [options.positive("lr", group["lr"], or_zero=pause) for group in self.param_groups]

    def _space(self, layout: Layout, slots: list[Slot]) -> Space:
        if layout.plans is None or layout.plans.slots != slots:
            for slot in slots:
                self._check_supported(slot.param, slot.name)
            self._allocate(slots)
            layout.plans = Space(slots, self.param_groups)
        return layout.plans

    def _begin_afresh(
        self, oracle: Oracle, closure: Closure | None
    ) -> tuple[Space, Vector, Vector]:
        """The space of the parameters that have a gradient, the iterate q and 𝓑q."""
        oracle.call(closure)
        space = self._space(oracle.layout, oracle.used())
        q = oracle.start(space)
        return space, q, space.field(q)

    def _remembered(self, layout: Layout) -> Space | None:
        slots = [slot for slot in layout.slots if slot.state.get("remembered")]
        return self._space(layout, slots) if slots else None

    def _commit(self, oracle: Oracle, space: Space, q: Vector, **memory: Vector) -> list[Slot]:
        """Make q the iterate, and keep `memory`. Returns the parameters that moved."""
        used = oracle.used()
        moved = set(used).intersection(space.slots)
        for position, (slot, key) in enumerate(space.entries):
            if slot in moved:
                if key:
                    slot.state[key] = q[position]
                for name, vector in memory.items():
                    slot.state[state_key(name, key)] = vector[position]
        oracle.settle(pair for pair in zip(space.slots, q, strict=False) if pair[0] in moved)
        # If other parameters have gradients than the memory knows of, it is of another problem.
        for slot in oracle.layout.slots:
            slot.state["remembered"] = slot in moved and used == space.slots
        self._end_step(moved)
        for group in self.param_groups:
            group["step"] += 1
        return [slot for slot in space.slots if slot in moved]

    # What the base class asks for.

    def _prepare_group(self, group: dict[str, Any]) -> None:
        self._checked(group)
        for position, param in enumerate(group["params"]):
            self._check_supported(param, parameter_name(group, len(self.param_groups), position))
        group["step"] = self.param_groups[0]["step"] if self.param_groups else 0
        for param in group["params"]:
            self.state[param]["remembered"] = False
        self._forget()

    def _buffers(self, slot: Slot) -> Iterable[str]:
        kept = [state_key(name, key) for name in self._memory for key in ("", *slot.terms)]
        return (*slot.terms, *kept)

    def _own_steps(self, slots: Sequence[Slot]) -> dict[Slot, float]:
        # The solution is read with τ = 1. The iteration's own 1/α would magnify the duals' error.
        return {slot: float(self.param_groups[slot.group]["scale"]) for slot in slots}

    def _restart_from_parameters(self) -> None:
        self._forget()

    def _steps_taken(self) -> int:
        return self.param_groups[0]["step"]

    def _forget(self) -> None:
        for state in self._param_states():
            state["remembered"] = False

    def _check_supported(self, param: torch.Tensor, name: str) -> None:
        if shards.is_sharded(param) or param.dtype not in (torch.float32, torch.float64):
            kind = "a DTensor" if shards.is_sharded(param) else param.dtype
            raise TypeError(
                f"{type(self).__name__} takes plain float32 and float64 parameters, but {name} "
                f"is {kind}. Convert it, or use SPS, which handles 16-bit and sharded ones."
            )


class SearchingOptimizer(ProductSpaceOptimizer):
    """A deterministic method, whose search leaves its step in `lr` and reveals a residual."""

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        scale: float = 1.0,
        maximize: bool = False,
        regularizers: Regularizers = (),
        **neutral: Any,
    ) -> None:
        defaults = {"lr": lr, "scale": scale, "maximize": maximize}
        super().__init__(params, defaults, regularizers, **neutral)

    def _prepare_group(self, group: dict[str, Any]) -> None:
        super()._prepare_group(group)
        group["residual"] = 0.0

    def _record(self, rates: Sequence[float], residual: float) -> None:
        for group, rate in zip(self.param_groups, rates, strict=True):
            group["lr"], group["residual"] = rate, residual

    def _statistics(self) -> dict[str, float]:
        return {"residual/R": self.param_groups[0]["residual"]}

    def _residual(self, oracle: Oracle, closure: Closure | None) -> float:
        if self._remembered(oracle.layout):
            return self.param_groups[0]["residual"]
        return super()._residual(oracle, closure)
