"""Deterministic projective splitting, which needs no step size."""

import copy
import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.foundation.checkpoint import add_notes
from torch_sps.foundation.closures import (
    NO_GRADIENT,
    Closure,
    InnerBackward,
    bookkeeping,
    call,
    evaluate,
    is_outside_domain,
)
from torch_sps.foundation.endings import ConvergenceWarning, Status, warn
from torch_sps.foundation.precision import without_tf32
from torch_sps.foundation.ranks import gathered
from torch_sps.projective import _options
from torch_sps.projective._control import Control, from_format_1, is_memory
from torch_sps.projective._field import Field
from torch_sps.projective._run import Run
from torch_sps.projective._steps import TAU_RATIO
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout, Slot, Term
from torch_sps.regularizers.resolvents import Step
from torch_sps.run.record import RUNNING, STATUSES, Record
from torch_sps.run.solver import Solver
from torch_sps.solution import solution_point


@dataclasses.dataclass
class _Current:
    run: Run | None = None
    #: What the run was derived from.
    layout: Layout | None = None
    settings: Any = None


class ProjectiveSplitting(Solver):
    """Projective splitting with exact gradients: nothing to tune, and high accuracy.

    Use it for convex problems and monotone games whose smooth loss can be evaluated on all the
    data. One `step(closure)` is one iteration, and usually evaluates the closure twice.

        result = optimizer.solve(lambda: loss(x))

    With B the gradient and J_i the prox of regularizer i of n, the published iteration is

        x_i = J_i(z + τ w_i),   y_i = w_i + (z − x_i) / τ
        x_{n+1} = z − ρ (B(z) − w_{n+1}),   y_{n+1} = B(x_{n+1})
        φ = Σ ⟨z − x_i, y_i − w_i⟩,   α = max(φ, 0) / ‖∇φ‖²
        z ← z − α Σ y_i,   w_i ← w_i − α · dual_scale · (x_i − mean x)

    where ρ shrinks until ⟨z − x_{n+1}, y_{n+1} − w_{n+1}⟩ ≥ 0.1 ‖z − x_{n+1}‖² / ρ. You get it with
    `accelerate=False`, `dual_scale=1` and a given `rho` and `tau`. By default every entry has a
    step of its own, measured from the problem, and the iterates are extrapolated.

    Args:
        params: Parameters or groups. A group can set `scale` and `maximize`.
        regularizers: Regularizer groups, which may have a `"map"`; see `add_regularizer`.
        tolerance: The error at which the run is solved. It has no units: each entry of the
            optimality conditions is measured against the terms that it sums.
        scale: What is known of the group's units: a number, or a tensor that broadcasts to its
            parameters. It multiplies α, ρ and τ, and divides the dual step. The automatic steps
            start from it, and keep the ratio that it sets between the two players of a game.
        maximize: Ascend, as the adversary of a min-max game does.
        accelerate: Extrapolate from the last 5 to 20 iterations, and apply one regularizer of each
            tensor within the forward step, where it needs no dual.
        rho: The first forward step, which is then only ever halved. Giving this or either of the
            next two switches the automatic steps off.
        tau: The resolvents' step, by default 5ρ.
        dual_scale: The dual step over α, by default 1/τ². The published method has 1.
        lr: Ignored. It is there for skorch and other callers that always pass one.
        **neutral: Adam's keywords, as long as they ask for nothing, such as `weight_decay=0`.
    """

    _ignores_lr = False
    _current: _Current

    def __init__(
        self,
        params: ParamsT,
        *,
        regularizers: Regularizers = (),
        tolerance: float = 1e-7,
        scale: float | Tensor = 1.0,
        maximize: bool = False,
        accelerate: bool = True,
        rho: float | None = None,
        tau: float | None = None,
        dual_scale: float | None = None,
        lr: float | None = None,
        **neutral: Any,
    ) -> None:
        options.refuse_keywords(neutral, type(self).__name__)
        if lr is not None:
            options.positive("lr", lr, or_zero=True)
            self._ignores_lr = True
        steps = {"rho": rho, "tau": tau, "dual_scale": dual_scale}
        defaults: dict[str, Any] = {
            **{k: v if v is None else options.positive(k, v) for k, v in steps.items()},
            "tolerance": options.positive("tolerance", tolerance, or_zero=True),
            "accelerate": options.flag("accelerate", accelerate),
            "scale": _options.read_scale(scale),
            "maximize": options.flag("maximize", maximize),
        }
        self._control = Control(lipschitz=1 / (defaults["rho"] or 1.0))
        super().__init__(params, defaults, regularizers)

    @torch._disable_dynamo
    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return what the closure returned at its start.

        The closure returns the loss without the penalties. It may also call `backward()` or set
        `.grad` itself; gradients are cleared before each call. Afterwards `.grad` belongs to a
        trial point, so evaluate it again for `residual()`. A problem that has only regularizers
        needs no closure. If anything raises, nothing changes.

        Raises:
            InfeasibleError: The constraints have no point in common.
            UnboundedError: The objective falls without end.
            NotFiniteError: The loss is not finite at the parameters, or at any step from them.
        """
        layout = self._begin_step()
        gradients = [param.grad for param in layout.params]
        _options.check_closure(closure, bool(self._regularizers), gradients)
        try:
            with torch.no_grad(), without_tf32():
                loss, run = self._iterate(closure, layout)
        except BaseException:
            for param, grad in zip(layout.params, gradients, strict=True):
                param.grad = grad
            raise
        self._end_step(run.space.slots)
        if run.warning:
            warn(run.warning, ConvergenceWarning)
        return loss

    def _iterate(self, closure: Closure | None, layout: Layout) -> tuple[Any, Run]:
        control, record = copy.copy(self._control), copy.copy(self._record)
        # Watching a closure's calls slows it, so that is done only when a run may be opening.
        is_opening = control.iteration == control.opened_at or record.status != RUNNING
        watch = InnerBackward() if is_opening else control.has_inner_backward
        try:
            loss, is_defined = evaluate(closure, layout.params, watch) if closure else (None, True)
            # Lazy parameters have their shapes only now.
            layout = self._layout() if self._live.had_lazy_params else layout
            slots = _taking_part(layout, closure is not None)
        except Exception as error:
            if not (control.has_trial and is_outside_domain(error)):
                raise
            loss, is_defined, slots = None, False, []
        if not slots and not is_defined:
            slots = self._last_slots(layout)
        if not slots:
            raise RuntimeError(NO_GRADIENT)
        run = self._run(layout, slots, control)
        if not run.is_resumed:
            control, record = self._fresh_control(run, control), Record()
        control.has_inner_backward, z = bool(watch), run.space.parameters()
        field = Field(run.space, run.signs, closure, layout.params, bool(watch))
        field.loss = loss
        tolerance = None if self._is_ramping() else self.param_groups[0]["tolerance"]
        try:
            with np.errstate(all="ignore"):  # a trial outside the loss's domain is NaN
                point, gradient = map(run.space.array, (z, field.read(is_defined)))
                loss = run.iterate(control, record, field, point, gradient, tolerance)
        except BaseException:
            run.space.move_to(z)
            run.undo(self._control)
            raise
        run.is_resumed = True
        self._keep(_control=control, _record=record)
        return loss, run

    def _run(self, layout: Layout, slots: Sequence[Slot], control: Control) -> Run:
        """The run on these slots, which is built anew when anything that it rests on changes."""
        current, settings = self._current, _options.settings(self.param_groups)
        run = current.run
        if run and current.layout is layout and run.space.slots == slots:
            if current.settings == settings:
                return run
            control = dataclasses.replace(control, has_trial=False)
        self._allocate(slots)
        scales = {slot: _options.scale_of(slot, self.param_groups) for slot in slots}
        with bookkeeping():
            run = current.run = Run(layout, scales, self.param_groups, control)
        current.layout, current.settings = layout, settings
        return run

    def _fresh_control(self, run: Run, old: Control) -> Control:
        """For a run that has its parameters and duals, and nothing else."""
        control = Control(form=run.form)
        if run.rule.is_given:
            is_reset = not any(slot.state["step"] for slot in run.space.slots)
            first = 1 / (self.param_groups[0]["rho"] or 1.0)
            control.lipschitz = control.metric_lipschitz = first if is_reset else old.lipschitz
        run.start_afresh(control)
        return control

    def _last_slots(self, layout: Layout) -> list[Slot]:
        positions = self._control.form[0] if self._control.form else ()
        return [layout.slots[position] for position in positions if position < len(layout.slots)]

    def _last_run(self) -> Run | None:
        """The run of the last step, if there was one and the problem still has its form."""
        layout = self._layout()
        slots = self._last_slots(layout)
        if not slots or layout.with_ties(slots) != slots:
            return None
        run = self._run(layout, slots, self._control)
        return run if run.is_resumed else None

    # What the base classes ask for.

    def _status(self) -> Status:
        return STATUSES[int(self._record.status)]

    def _on_any_rank(self, verdict: bool) -> bool:
        return any(gathered(verdict))

    def _leave_answer(self) -> None:
        self.finalize()

    def _final_loss(self, closure: Closure) -> float | None:
        with without_tf32():
            loss = call(closure, self._layout().params)
        if isinstance(loss, Tensor):
            return loss.item() if loss.numel() == 1 else None
        return float(loss) if isinstance(loss, numbers.Real) else None

    def _prepare_group(self, group: dict[str, Any]) -> None:
        super()._prepare_group(group)
        _options.check_group(group, self.defaults, self._ignores_lr)
        self._reopen()

    def _reopen(self) -> None:
        super()._reopen()
        self._control.reopen()

    def _solution_point(self) -> dict[Slot, Tensor]:
        """An extrapolated iterate is only a guess, so start from the trial that was judged."""
        run = self._last_run()
        if run is None or not run.has_trial_for_parameters():
            return super()._solution_point()
        layout, space = self._layout(), run.space
        slots = layout.with_ties(
            s for s in layout.slots if s.param.requires_grad or s.state["step"]
        )
        x = dict(
            zip(
                space.slots,
                space.parts(space.tensor(run.memory.trial)[: space.n], space.primal),
                strict=True,
            )
        )
        steps = self._resolvent_steps(space.slots)
        return solution_point(slots, steps, lambda s: x[s].clone() if s in x else self._z(s))

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        run = self._last_run()
        known = run.steps.by_slot() if run and not run.rule.is_given else {}
        tau = self.param_groups[0]["tau"] or TAU_RATIO / self._control.lipschitz
        return {
            slot: known[slot] if slot in known else tau * _options.scale_of(slot, self.param_groups)
            for slot in slots
        }

    def _map_step(self, term: Term) -> Step:
        run = self._last_run()
        return run.steps.split.get(term, 1.0) if run else self.param_groups[0]["tau"] or 1.0

    def _statistics(self) -> dict[str, float]:
        run = self._last_run()
        if run is None:
            return {}
        return {
            "residual/projective": float(self._record.error),
            "step_size/rho": run.typical_rho(),
        }

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_current": _Current()}

    def _notes(self) -> dict[str, Any]:
        return {
            **super()._notes(),
            "control": self._control.notes(),
            "record": self._record.saved(),
        }

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        self._take_over(notes.get("control", {}), notes.get("record", {}))

    def _take_over(self, control: Mapping[str, Any], record: Mapping[str, Any]) -> None:
        """Formats 1 and 2 kept the status among the control's numbers."""
        record = record or {"status": STATUSES.index(control.get("status", "running"))}
        self._keep(_control=Control.of(control), _record=Record(**record))

    def _migrate(self, saved: dict[str, Any], version: int) -> None:
        super()._migrate(saved, version)
        if version == 1:
            control = from_format_1(saved["param_groups"], saved["state"].values())
            add_notes(saved, {"control": control})

    def _after_load(self) -> None:
        super()._after_load()
        vars(self._current).update(vars(_Current()))

    def __getstate__(self) -> dict[str, Any]:
        # Pickle would write the whole of the memory for each view of it.
        compact = copy.copy(self.state)
        for param, held in self.state.items():
            if isinstance(param, Tensor):
                compact[param] = {k: v.clone() if is_memory(k) else v for k, v in held.items()}
        return {**super().__getstate__(), "state": compact}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_control" not in vars(self):
            self._take_over(from_format_1(self.param_groups, self._param_states()), {})
        elif "_record" not in vars(self):
            self._take_over(vars(self._control), {})


def _taking_part(layout: Layout, has_loss: bool) -> list[Slot]:
    """The slots that the loss or a map reads. With no loss, all that have a regularizer."""
    return layout.with_ties(
        slot
        for slot in layout.slots
        if slot.param.requires_grad
        and (slot.mapped or (slot.param.grad is not None if has_loss else slot.terms))
    )
