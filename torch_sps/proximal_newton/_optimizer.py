"""Joins regularizer groups to an optimizer of the Newton family."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.endings import SOLVED, ConvergenceWarning, warn
from torch_sps.linalg.bordered import Patterns
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.smooth import Objective, Point
from torch_sps.objective.terms import MatrixCache, Reading
from torch_sps.regularizers import measures
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.regularizers.resolvents import Step
from torch_sps.run.check import ULPS
from torch_sps.run.record import RUNNING, Record
from torch_sps.run.second_order import SecondOrderOptimizer

from ._ending import conclude
from ._step import ProximalStep, State

#: Of the method's keys in the parameters' state.
_PREFIX = "regularized_"


class ProximalOptimizer(SecondOrderOptimizer):
    """Offers proximal Newton steps to a subclass, whose `_step` picks them or its own method."""

    _matrices: MatrixCache
    _patterns: Patterns

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the closure's loss at its start. An error changes nothing.

        A problem that consists of regularizers alone needs no closure.
        """
        if closure is None and self._regularizers:
            if any(param.grad is not None for param in self._parameters()):
                warn(
                    "step() without a closure minimizes the regularizers alone, and ignores .grad. "
                    "Pass the loss as a closure, or call zero_grad() if there is none."
                )
            closure = _no_loss
        return super().step(closure)

    def _objective(self, closure: Callable[[], Any], params: FlatParameters) -> Any:
        """This process's `Objective`, which also has `epsilon()`, `first_loss` and `close()`."""
        raise NotImplementedError

    def _read_terms(self, params: FlatParameters) -> Reading:
        return Reading(self._layout(), params.tensors, params.start.double(), self._matrices)

    def _proximal_step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        layout, reading = self._begin_step(), self._read_terms(params)
        params.bounds = reading.terms.bounds(params.dtype)
        local = _NoLoss(params) if closure is _no_loss else self._objective(closure, params)
        count, options = self._recall().get("step", 0) + 1, self._options_checksum(params)

        def advance(whole: Objective) -> tuple[Tensor, Tensor, State, Record, str | None]:
            state, record = self._load(State, _PREFIX), self._load_record()
            y = reading.multipliers(lambda slot, key: slot.state.get(key))
            step = ProximalStep(whole, params, reading.terms, state)
            state.loss, fingerprint = step.start.loss, step.fingerprint(step.start)
            record.begin(fingerprint, ULPS * local.epsilon() * np.abs(fingerprint), options)
            if record.status != RUNNING:
                return step.start.x, y, state, record, None
            report = step.take(
                y, self._option("solver"), local.epsilon(), count == 1, self._patterns
            )
            end, warning = conclude(step, report, record, self._option("tolerance_grad"))
            record.end(step.fingerprint(end))
            return end.x, report.answer.y, state, record, warning

        try:
            x, y, state, record, warning = self._ranks.run(local, params.start, advance)
        finally:
            local.close()
        with bookkeeping():
            self._allocate(layout.slots)
            reading.store(y)
        params.commit(x)
        self._save_proximal(Record() if self._is_ramping() else record, state, count)
        self._mark_groups(finalized=False)
        if warning and self.converged:
            warn(warning, ConvergenceWarning)
        return local.first_loss.new_tensor(state.loss)

    def _save_proximal(self, record: Record, state: State, count: int) -> None:
        self._save(record, step=count, **{_PREFIX + k: value for k, value in vars(state).items()})

    def _proximal_statistics(self) -> dict[str, float]:
        state = self._load(State, _PREFIX)
        names = ("loss", "decrement", "error", "trials", "solver_iterations")
        figures = {"lambda": state.damping, **{name: float(getattr(state, name)) for name in names}}
        return figures if self._recall().get("step") else {}

    def _reopen(self) -> None:
        super()._reopen()
        if self._regularizers:
            self._save_proximal(Record(), State(), self._recall()["step"])

    def _leave_answer(self) -> None:
        if self._regularizers and self.status not in SOLVED:
            self.finalize()

    def _solution_point(self) -> dict[Slot, Tensor]:
        if self.status in SOLVED:  # the parameters are that point already
            return {slot: measures.current(slot).clone() for slot in self._layout().slots}
        return super()._solution_point()

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        return {slot: _short_step(slot, [slot.state[key] for key in slot.terms]) for slot in slots}

    def _map_step(self, term: Term) -> Step:
        return 1.0

    def _field(self, slot: Slot) -> Tensor:
        return measures.direction(slot, slot.param.grad, maximize=False)

    def _transients(self) -> dict[str, Any]:
        return {
            **super()._transients(),
            "_matrices": weakref.WeakKeyDictionary(),
            "_patterns": Patterns(),
        }


def _short_step(slot: Slot, duals: Sequence[Tensor]) -> float:
    """A τ at which the duals move the parameter by a hundredth of its size."""
    sizes = [float(t.abs().max()) if t.numel() else 0.0 for t in (slot.param.detach(), *duals)]
    force = max(sizes[1:], default=0.0)
    return sizes[0] / force / 100 if sizes[0] and force else 1.0


def _no_loss() -> Tensor:
    return torch.zeros((), device="cpu")


class _NoLoss:
    """The objective of a step without a closure."""

    def __init__(self, params: FlatParameters) -> None:
        self._params, self.first_loss = params, params.start.new_zeros(())

    def evaluate(self, x: Tensor) -> Point:
        return Point(x, 0.0, torch.zeros_like(x), 0.0)

    expand = evaluate

    def product(self, vector: Tensor) -> Tensor:
        return torch.zeros_like(vector)

    def matrix(self) -> Tensor:
        return self._params.start.new_zeros(len(self._params.start), len(self._params.start))

    def matrix_cost(self) -> float:
        return 0.0

    def epsilon(self) -> float:
        return self._params.epsilon

    def close(self) -> None:
        pass
