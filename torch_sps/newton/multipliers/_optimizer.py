"""Joins regularizer groups to an optimizer of the Newton family."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.endings import SOLVED, ConvergenceWarning, warn
from torch_sps.regularizers import measures
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout, Slot, Term
from torch_sps.regularizers.optimizer import RegularizedOptimizer
from torch_sps.regularizers.resolvents import Step
from torch_sps.solution.optimizer import SplittingOptimizer

from .._base import SecondOrderOptimizer
from .._core import NewtonMethod
from .._derivatives import FlatParameters, Objective, Point
from ._run import Run
from ._step import Options, ProximalStep
from ._terms import MatrixCache, bounds_of, read_blocks


class RegularizedSteps(SplittingOptimizer, SecondOrderOptimizer):
    """With regularizers it takes proximal Newton steps. Without any it stands aside.

    A subclass supplies `_objective(closure, params)`, and calls `_regularized_step` from `_step`.
    """

    _takes_maps = True
    _matrices: MatrixCache
    _objective: Callable[..., Any]

    def __init__(
        self,
        params: ParamsT,
        rule: dict[str, Any],
        *,
        regularizers: Regularizers | None = None,
        **options: Any,
    ) -> None:
        super().__init__(params, rule, regularizers, **options)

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

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        super().add_regularizer(group)
        self._reopen()

    def _regularized_step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        layout = self._begin_step()
        readings = read_blocks(layout, params, self._matrices)
        blocks = [reading.block for reading in readings]
        params.bounds = bounds_of(blocks, params.start)
        local = _NoLoss(params) if closure is _no_loss else self._objective(closure, params)
        solver = self.param_groups[0].get("solver", "auto")
        options = Options(solver, self.param_groups[0].get("tolerance_grad"), local.epsilon)

        def advance(whole: Objective) -> tuple[Tensor, tuple[Run, list[Tensor], str | None]]:
            run, duals = Run.read(self._recall()), [reading.multiplier() for reading in readings]
            step, before = ProximalStep(whole, params, blocks, duals, run, options), run.status
            x = step.take()
            if self._is_ramping():
                run = Run(run.step, damping=run.damping, loss=run.loss)
            complaint = run.complaint(step.epsilon) if before != run.status else None
            return x, (run, step.multipliers, complaint)

        try:
            x, (run, multipliers, complaint) = self._ranks.run(local, params.start, advance)
        finally:
            local.close()
        with bookkeeping():
            self._allocate(layout.slots)
            for term in {*layout.terms, *layout.mapped} - {reading.term for reading in readings}:
                for slot, key in zip(term.slots, term.keys, strict=False):
                    slot.state[key].zero_()
            for reading, multiplier in zip(readings, multipliers, strict=True):
                reading.store(multiplier)
        params.commit(x)
        self._remember(run.written())
        self._mark_groups(finalized=False)
        if complaint:
            warn(complaint, ConvergenceWarning)
        return local.first_loss.new_tensor(run.loss)

    def _bounds(self, params: FlatParameters) -> tuple[Tensor, Tensor] | None:
        """The lower and upper bound of each entry, if the regularizers are nothing but bounds."""
        blocks = [reading.block for reading in read_blocks(self._layout(), params, self._matrices)]
        return bounds_of(blocks, params.start) if all(b.is_bound for b in blocks) else None

    def _reopen(self) -> None:
        super()._reopen()
        if self._regularizers:
            self._remember(Run(step=self._recall().get("step", 0)).written())

    def _leave_answer(self) -> None:
        if self._regularizers and self.status not in SOLVED:
            self.finalize()

    def _problem_changed(self) -> None:
        self._reopen()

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
        return {**super()._transients(), "_matrices": weakref.WeakKeyDictionary()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("_regularizers", "_numbered"):  # an older pickle has neither
            vars(self).setdefault(name, [])

    def _layout(self) -> Layout:
        for group in self.param_groups:
            group.setdefault("finalized", False)
            group.setdefault("in_solution", False)
        return super()._layout()

    # Without regularizers, groups, state and checkpoints are those of the rest of the family.

    def _plain(self) -> Any:
        return super(RegularizedOptimizer, self)

    def _inherited(self) -> Any:
        return super() if self._regularizers else self._plain()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a parameter group. Regularizers that were added earlier do not extend to it."""
        self._plain().add_param_group(param_group)
        self._live.had_lazy_params |= any(map(is_lazy, self.param_groups[-1]["params"]))

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's whole state, valid after any call to `step()` and inside `solution()`."""
        return self._inherited().state_dict()

    def _describe(self, param: Tensor) -> dict[str, Any]:
        return self._inherited()._describe(param)

    def _notes(self) -> dict[str, Any]:
        return self._inherited()._notes()

    def _read_notes(self, notes: dict[str, Any]) -> None:
        self._inherited()._read_notes(notes)

    def _read_checkpoint(self, saved: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        return self._inherited()._read_checkpoint(saved)

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        if not self._regularizers and state.keys() & (Run().written().keys() - {"step", "status"}):
            return "was saved with regularizers"
        if self._regularizers and isinstance(state.get("step"), Tensor):  # as it is saved
            state = {**state, "step": int(state["step"])}
        return self._inherited()._check_state(param, state)

    def _after_load(self) -> None:
        self._plain()._after_load()
        if self._regularizers:
            super()._after_load()


class WithRegularizers(RegularizedSteps, NewtonMethod):
    """A Newton method whose own rule gives way to proximal Newton steps under regularizers."""

    def _step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        if not self._regularizers:
            return super()._step(closure, params)
        for option in ("H", "preconditioner", "tolerance_solver"):
            if self._option(option) is not None:
                raise ValueError(f"{option}= has no meaning with regularizers. Leave it out.")
        return self._regularized_step(closure, params)

    def _statistics(self) -> dict[str, float]:
        if not self._regularizers:
            return super()._statistics()
        run = Run.read(self._recall())
        names = ("loss", "decrement", "error", "trials", "solver_iterations")
        figures = {"lambda": run.damping, **{name: float(getattr(run, name)) for name in names}}
        return figures if run.step else {}


def _short_step(slot: Slot, duals: Sequence[Tensor]) -> float:
    """A τ at which the duals move the parameter by a hundredth of its size."""
    sizes = [float(t.abs().max()) if t.numel() else 0.0 for t in (slot.param.detach(), *duals)]
    force = max(sizes[1:], default=0.0)
    return 0.01 * sizes[0] / force if sizes[0] and force else 1.0


def _no_loss() -> Tensor:
    return torch.zeros(())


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
