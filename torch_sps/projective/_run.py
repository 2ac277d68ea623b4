"""One iteration: find steps that pass, judge the trial, and move."""

import math
from collections.abc import Mapping
from typing import Any

from torch_sps.foundation.endings import NotFiniteError
from torch_sps.projective import _extrapolation, _metric
from torch_sps.projective._control import Control, Memory
from torch_sps.projective._ending import Ending
from torch_sps.projective._field import Field
from torch_sps.projective._space import Space, choose_merged
from torch_sps.projective._steps import AutomaticSteps, GivenSteps, Steps
from torch_sps.projective._trial import Trial, centered_ascent, refuse_bad_prox, try_steps
from torch_sps.projective._vectors import Array
from torch_sps.projective._whole import Whole
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.regularizers.resolvents import Step
from torch_sps.run.record import NOISE, RUNNING, STALLED, Record

#: The iterations between two reviews of the steps and of the error.
_REVIEW = 10
#: The metric is measured ever more rarely, and when the Lipschitz estimate has changed this much.
_LONGEST_WAIT, _STALE = 640, 30.0
#: A search ends after so many trials, or when the steps have shrunk by this factor.
_MOST_TRIALS, _HOPELESS = 60, 1e15
#: The trials outside the loss's domain that are allowed, if there is a point to retreat to, or not.
_FEW_MISSES, _MOST_MISSES = 6, 40
#: What two evaluations of one problem may differ by.
_ULPS = 100


class Run:
    """What the optimizer derives from its layout and options, for the parameters in `scales`."""

    def __init__(
        self,
        layout: Layout,
        scales: Mapping[Slot, Step],
        groups: list[dict[str, Any]],
        control: Control,
    ) -> None:
        slots, options = list(scales), groups[0]
        self.accelerates = options["accelerate"]
        self.space = space = Space(slots, choose_merged(slots, scales) if self.accelerates else [])
        self.memory = memory = Memory(space, self.accelerates)
        signs = [-1.0 if groups[slot.group]["maximize"] else 1.0 for slot in slots]
        self.signs = space.filled(signs, space.primal) if -1.0 in signs else None
        self.whole = Whole(space, layout, self.signs if 1.0 in signs else None)
        given = [options[name] for name in ("rho", "tau", "dual_scale")]
        self._adapts_rho = options["rho"] is None
        self.rule: AutomaticSteps = (
            GivenSteps(space, memory, scales, given)
            if any(given)
            else AutomaticSteps(space, memory, scales, self.signs, self.whole)
        )
        #: What the memory and the control are good for.
        self.form = [
            [slot.position for slot in slots],
            len(space.places),
            len(space.split),
            any(given),
        ]
        self.is_resumed = control.form == self.form and control.has_trial and memory.read_state()
        self.undo(control)
        #: What the last step has to warn of.
        self.warning = ""

    def start_afresh(self, control: Control) -> None:
        """Forget all but the duals."""
        self.memory.start_afresh()
        self.undo(control)

    def has_trial_for_parameters(self) -> bool:
        """Whether the parameters are still where an accelerated step left them."""
        if not (self.accelerates and self.is_resumed):
            return False
        return not self.space.differs(self.space.array(self.space.parameters()), self.memory.z)

    def typical_rho(self) -> float:
        """The geometric mean of the forward steps, over the user's scale."""
        return _metric.level(self.space, self.steps.rho * self.rule.prior)

    def undo(self, control: Control) -> None:
        """Forget a step that raised. It had not yet written to the memory."""
        self.rule.recall()
        self.steps: Steps = self.rule.steps(control)

    def iterate(
        self,
        control: Control,
        record: Record,
        field: Field,
        z: Array,
        g: Array,
        tolerance: float | None,
    ) -> Any:
        """Take a step from z, where B is g, and return the loss where it began.

        With no tolerance, the problem is still changing.
        """
        space, memory, w, loss = self.space, self.memory, self.memory.w, field.loss
        self.warning, is_edited = "", space.differs(z, memory.z)
        (fault,) = space.dots((g * 0, g))
        has_ended = record.status != RUNNING
        if has_ended and not is_edited and self._still_holds(record, field, z, g, tolerance):
            return loss
        if is_edited or tolerance is None or has_ended:
            control.reopen()
            record.reopen()
        can_retreat = control.has_trial and not is_edited
        before = control.lipschitz, control.coupling
        trial = None if math.isnan(fault) else self._search(control, field, z, g, w, can_retreat)
        if trial is None and can_retreat:
            # The iterate need not be feasible, so it can leave the loss's domain.
            control.lipschitz, control.coupling = before
            if not control.is_extrapolated:
                self.rule.shorten(control, math.nan, False)
            control.forget_trials()
            z, w = memory.trial[: space.n] * 1, memory.trial[space.n :] * 1
            g, loss = space.array(field.at(space.tensor(z))), field.loss
            self._renew_steps(control)
            if not math.isnan(fault := space.dots((g * 0, g))[0]):
                trial = self._search(control, field, z, g, w, False)
        if trial is None:
            place = "at" if math.isnan(fault) else "at any step from"
            raise NotFiniteError(
                f"The loss or its gradient is not finite {place} the parameters. Check the data, "
                "and start from a point inside the loss's domain. Nothing was changed."
            )
        found = space.join(trial.terms.x, trial.terms.y)
        if _extrapolation.has_failed(space, memory, control, trial, found):
            control.stored, control.is_extrapolated, control.stride = 0, False, 1.0
            if (control.lipschitz, control.coupling) != before:
                control.lipschitz, control.coupling = before
                self._renew_steps(control)
            self._arrive(control, memory.fallback)
        else:
            self._conclude(control, record, field, trial, space.join(z, w), tolerance)
        if record.status != RUNNING:
            there = space.array(field.at(space.tensor(memory.z)))
            record.end(self._fingerprint(memory.z, there))
            record.options = hash(tolerance or 0.0)
        return loss

    def _search(
        self, control: Control, field: Field, z: Array, g: Array, w: Array, can_retreat: bool
    ) -> Trial | None:
        """Shorten the steps until a trial passes, or nothing more can be hoped for."""
        space, rule, misses = self.space, self.rule, 0
        is_new_metric = not control.is_extrapolated and control.iteration >= control.metric_due
        if is_new_metric:
            rule.measure(control, field, space.tensor(z), space.tensor(g))
            wait = min(max(3 * control.iteration, _REVIEW), _LONGEST_WAIT)
            control.metric_due = control.iteration + wait
            self._renew_steps(control)
        for attempt in range(_MOST_TRIALS):
            trial = try_steps(space, field, rule, self.steps, z, g, w)
            if not trial.is_finite:
                refuse_bad_prox(space, trial.terms)
                misses += 1
                if misses >= (_FEW_MISSES if can_retreat else _MOST_MISSES):
                    return None
            elif self._accepts(trial) or control.lipschitz > _HOPELESS * control.metric_lipschitz:
                break
            rule.shorten(control, trial.lipschitz, attempt > 1)
            self._renew_steps(control)
        if is_new_metric:
            control.metric_lipschitz = control.lipschitz
        if misses and not (trial.is_finite and space.differs(trial.terms.x, z)):
            return None
        return trial

    def _accepts(self, trial: Trial) -> bool:
        return trial.passes and (trial.is_straight or not self._adapts_rho)

    def _conclude(
        self,
        control: Control,
        record: Record,
        field: Field,
        trial: Trial,
        point: Array,
        tolerance: float | None,
    ) -> None:
        space, memory, found = self.space, self.memory, self.space.join(*trial.terms[:2])
        control.seen_lipschitz = max(control.seen_lipschitz, trial.lipschitz)
        control.seen_coupling = max(control.seen_coupling, trial.coupling)
        if control.iteration > control.opened_at and 0 < control.last_square < math.inf:
            control.level = (control.level or 1.0) * math.sqrt(trial.square / control.last_square)
        travel, target, is_stuck = None, None, not self._accepts(trial)
        if control.iteration // _REVIEW > control.reviewed_at // _REVIEW:
            travel, control.reviewed_at = found - memory.mark, control.iteration
        is_due = travel is not None or control.level <= control.check_due
        if tolerance is not None and (is_due or is_stuck or control.is_closing):
            known = (space, memory, control, record, field, self.steps, trial, self.rule.curvature)
            target = self._judge(Ending(self.whole, *known), point, found, tolerance, is_stuck)

        # Nothing below calls the user's code.
        if not control.has_trial:
            memory.mark[:] = found
        if target is None:
            target = self._advance(control, trial, point, found)
        else:
            control.forget_trials()
        memory.trial[:], memory.residual[:] = found, trial.terms.residual
        control.has_trial, control.last_square = True, trial.square
        if record.status == RUNNING:
            self._adapt(control, trial, found, travel)
        self._show_duals(trial, target)
        self._arrive(control, target)

    def _judge(
        self, ending: Ending, point: Array, found: Array, tolerance: float, is_stuck: bool
    ) -> Array | None:
        """Set the status. Return where to go, if that is not on."""
        control, record, memory = ending.control, ending.record, self.memory
        ending.conclude(tolerance, is_stuck)
        memory.peak[: self.space.n] = ending.peak
        is_best = control.level <= 2 * control.best_level or not self.accelerates
        control.best_level = min(control.best_level, control.level)
        if record.status in (STALLED, NOISE):
            if not (is_best or control.is_closing):
                record.status, control.is_closing = RUNNING, True
                return memory.best
            self.warning = ending.warning(tolerance)
        if is_best:
            memory.best[:] = point
        return found if record.status != RUNNING and self.accelerates else None

    def _still_holds(
        self, record: Record, field: Field, z: Array, g: Array, tolerance: float | None
    ) -> bool:
        """Whether a run that has ended still has the same problem."""
        space = self.space
        if record.status == NOISE:
            return space.differs(space.array(field.at(space.tensor(z))), g)
        fingerprint = self._fingerprint(z, g)
        slack = [_ULPS * space.eps * abs(value) for value in fingerprint]
        record.begin(fingerprint, slack, hash(tolerance or 0.0))
        return bool(record.status != RUNNING)

    def _fingerprint(self, z: Array, g: Array) -> list[float]:
        image = self.space.image(self.space.tensor(z))
        g = self.space.tensor(g)
        return self.space.dots((g, g), (g, self.space.tensor(z)), dual=[(image, image)])

    def _advance(self, control: Control, trial: Trial, point: Array, found: Array) -> Array:
        """The projection onto the hyperplane, or an extrapolation with that to fall back on."""
        space, memory, ascent, square = self.space, self.memory, trial.ascent, trial.square
        if self.rule.is_given and not self.accelerates:
            ascent = centered_ascent(space, trial)
            (square,) = space.dots((ascent, trial.terms.residual))
        alpha = max(trial.separation, 0.0) / square if square else 0.0
        plain = space.subtract(point, ascent, alpha, out=memory.fallback)
        if not self.accelerates:
            return plain
        further = _extrapolation.extrapolate(space, memory, control, self.steps, trial, found)
        # The metric is measured at an iterate that can be trusted.
        control.is_extrapolated = further is not None and control.iteration + 1 < control.metric_due
        return further if further is not None and control.is_extrapolated else plain

    def _adapt(self, control: Control, trial: Trial, found: Array, travel: Array | None) -> None:
        if travel is not None:
            self.rule.review(control)
            is_due = 3 * (control.iteration - control.marked_at) >= control.iteration
            if self.rule.rebalance(control, self.space.tensor(travel), is_due):
                self.memory.mark[:] = found
                control.marked_at = control.iteration
            if not 1 / _STALE < control.lipschitz / control.metric_lipschitz < _STALE:
                control.metric_due = min(control.metric_due, control.iteration + 2)
        elif trial.coupling > 2 * control.coupling:
            control.coupling = trial.coupling
        else:
            return
        self._renew_steps(control)

    def _renew_steps(self, control: Control) -> None:
        self.steps = self.rule.steps(control)
        _extrapolation.renew_norms(self.space, self.memory, control, self.steps)

    def _show_duals(self, trial: Trial, target: Array) -> None:
        """Put in the state the duals that `solution()` is to read."""
        space = self.space
        if space.m:
            duals = space.views(
                space.tensor(trial.terms.y if self.accelerates else target[space.n :]), space.dual
            )
            for block, dual in zip(space.dual, duals, strict=True):
                shards.local(block.slot.state[block.key]).copy_(dual)
        normals = (
            space.views(space.tensor(trial.terms.normal), space.primal) if space.merged else []
        )
        for term in space.merged:
            for slot, key, place in zip(term.slots, term.keys, space.places[term], strict=True):
                shards.local(slot.state[key]).copy_(normals[place])

    def _arrive(self, control: Control, target: Array) -> None:
        space, memory = self.space, self.memory
        memory.point[:] = target
        space.move_to(space.tensor(memory.z))
        if not space.is_uniform:
            memory.z[:] = space.array(space.parameters())
        self.rule.keep()
        memory.enter_state()
        control.iteration += 1
