"""Tseng's forward-backward-forward method, and its two stochastic forms."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.baselines._core import ProductSpaceOptimizer, SearchingOptimizer
from torch_sps.baselines._oracle import Oracle
from torch_sps.baselines._search import TSENG_BOUND, backtrack
from torch_sps.baselines._space import Space, Vector, descend, subtract
from torch_sps.foundation import options
from torch_sps.foundation.closures import Closure
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Slot


class Tseng(SearchingOptimizer):
    """Tseng's forward-backward-forward method, for exact gradients. It needs no tuning.

        q̄ = J(q − α𝓑q),   q ← q̄ + α(𝓑q − 𝓑q̄)

    α starts at `lr` and shrinks by 0.7 until α‖𝓑q − 𝓑q̄‖ ≤ 0.8‖q − q̄‖; the next search starts
    there. `step(closure)` takes two gradients or more and returns the loss at its start.
    `residual()` is ‖q − q⁺‖²/α² of the last step, and needs a closure only before the first.
    """

    def _iterate(self, oracle: Oracle, closure: Closure) -> Any:
        space, q, field = self._begin_afresh(oracle, closure)
        loss = oracle.loss
        trial = backtrack(oracle, closure, space, q, field, self._rates(), TSENG_BOUND)
        self._commit(oracle, space, descend(trial.point, trial.change, trial.steps))
        self._record(trial.rates, trial.residual)
        return loss


class StochasticTseng(ProductSpaceOptimizer):
    """Tseng's method on minibatches (S-Tseng), whose answer is the α-weighted average of the q̄.

        q̄ = J(q − α𝓑̃q),   q ← q̄ + α(𝓑̃q − 𝓑̃q̄),   α = lr · k^−decay in step k

    `step(closure)` calls the closure twice, and it should draw a new batch at each call.
    `solution()` is built from the average, which restarts when a strength changes.
    `residual(closure)` is that of one step of `Tseng` from the average, with a closure over all the
    data. Set `decay=0` to leave α to a scheduler.

    α must soon fall below 1/(L + √n), for a gradient with constant L and n regularizers a tensor.
    """

    _memory: ClassVar[tuple[str, ...]] = ("average",)
    _can_pause = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        decay: float = 0.51,
        scale: float = 1.0,
        maximize: bool = False,
        regularizers: Regularizers = (),
        **neutral: Any,
    ) -> None:
        defaults = {"lr": lr, "decay": decay, "scale": scale, "maximize": maximize}
        super().__init__(params, defaults, regularizers, **neutral)

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
        group["decay"] = options.positive("decay", group["decay"], or_zero=True)
        return super()._checked(group)

    def _prepare_group(self, group: dict[str, Any]) -> None:
        super()._prepare_group(group)
        for param in group["params"]:
            self.state[param]["weight"] = 0.0  # the sum of the α in the average

    def _rates_in(self, step: int) -> list[float]:
        pairs = zip(self._rates(), self.param_groups, strict=True)
        return [lr * step ** -group["decay"] for lr, group in pairs]

    def _statistics(self) -> dict[str, float]:
        return {"step_size/alpha": self._rates_in(self.param_groups[0]["step"])[0]}

    def _first_field(self, oracle: Oracle, closure: Closure) -> tuple[Space, Vector, Vector]:
        return self._begin_afresh(oracle, closure)

    def _iterate(self, oracle: Oracle, closure: Closure) -> Any:
        rates = self._rates_in(self.param_groups[0]["step"] + 1)
        space, q, field = self._first_field(oracle, closure)
        steps = space.steps(rates)
        point, _ = space.resolve(descend(q, field, steps), steps)
        there = oracle.field_at(closure, space, point)

        weights = {slot: slot.state.get("weight", 0.0) + rates[slot.group] for slot in space.slots}
        average = [
            torch.lerp(old, new, rates[slot.group] / weights[slot] if weights[slot] else 1.0)
            for (slot, _), old, new in zip(
                space.entries, space.recall("average"), point, strict=True
            )
        ]
        memory = dict(zip(self._memory, (average, there), strict=False))
        following = descend(point, subtract(there, field), steps)
        for slot in self._commit(oracle, space, following, **memory):
            slot.state["weight"] = 0.0 if self._is_ramping() else weights[slot]
        return oracle.loss

    def _answer(self, space: Space) -> Vector:
        rows = zip(space.entries, space.recall("average"), space.point(), strict=True)
        return [mean if slot.state.get("weight") else last for (slot, _), mean, last in rows]

    def _solution_point(self) -> dict[Slot, Tensor]:
        layout = self._layout()
        averaged = layout.with_ties(slot for slot in layout.slots if slot.state.get("weight"))
        space = self._space(layout, averaged)
        iterate = space.point()
        try:
            _place(space, self._answer(space))
            return {slot: value.clone() for slot, value in super()._solution_point().items()}
        finally:
            _place(space, iterate)

    def _restart_from_parameters(self) -> None:
        super()._restart_from_parameters()
        self._restart_average()

    def _problem_changed(self) -> None:
        self._restart_average()

    def _restart_average(self) -> None:
        for state in self._param_states():
            state["weight"] = 0.0


class FBFp(StochasticTseng):
    """`StochasticTseng` that reuses the past gradient, so that a step takes only one.

        q̄ = J(q − α𝓑̃q̄⁻),   q ← q̄ + α(𝓑̃q̄⁻ − 𝓑̃q̄)

    q̄⁻ is the previous step's q̄. The first step has none, and calls the closure at q too.
    """

    _memory = ("average", "field")

    def _first_field(self, oracle: Oracle, closure: Closure) -> tuple[Space, Vector, Vector]:
        if space := self._remembered(oracle.layout):
            return space, oracle.start(space), space.recall("field")
        return self._begin_afresh(oracle, closure)


def _place(space: Space, q: Vector) -> None:
    for (slot, key), value in zip(space.entries, q, strict=True):
        if key:
            slot.state[key] = value
        else:
            slot.param.copy_(value)
