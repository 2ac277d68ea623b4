"""When a trial is checked, what is asked of a run that gets nowhere, and what the user is told."""

import math

import torch
from torch import Tensor

from torch_sps.projective._control import Control, Memory
from torch_sps.projective._field import Field
from torch_sps.projective._space import Space
from torch_sps.projective._steps import Steps
from torch_sps.projective._trial import Terms, Trial
from torch_sps.projective._whole import Whole, whole_of
from torch_sps.regularizers.layout import Slot
from torch_sps.run.check import Error
from torch_sps.run.record import NOISE, RUNNING, STALLED, Record

#: A run has stalled when its residual has not halved in so many iterations.
PATIENCE = 1500
#: After so many, and an eighth of the run, it first asks whether rounding or noise is the cause.
_FIRST_INQUIRY = 30
#: The next check comes when the residual has fallen as far as the error must, within these limits.
_SOONEST, _LATEST = 0.5, 1e-3
#: An estimate of more ulps than this is not rounding, so the check is spared.
_NEAR_ROUNDING = 1e5
#: An iterate mixes several trials, and has about so many times the rounding error of one.
_MAGNIFIED = 4
#: From this error on, rounding is a large part of some entry's terms.
_HIDES_SLOPE = 1e-3
#: A residual that pushes x further out must be this many times below the tolerance.
_ON_A_RAY = 100
#: Once the parameters have grown so many times, a ray is sought without waiting.
_RUNAWAY = 1e6

NOISY = (
    "ProjectiveSplitting ended as 'noise': the closure gives another gradient at each call. It "
    "must be deterministic, so switch off dropout, and use SPS for minibatches."
)


class Ending:
    """Looks at one trial. It may call the closure, and changes `control` and `record` alone."""

    def __init__(
        self,
        whole: Whole,
        space: Space,
        memory: Memory,
        control: Control,
        record: Record,
        field: Field,
        steps: Steps,
        trial: Trial,
        curvature: Tensor,
    ) -> None:
        self.whole, self.space, self.control, self.record = whole, space, control, record
        self.field, self.steps, self.trial = field, steps, trial.terms.tensors(space)
        self.square, self.curvature = trial.square, curvature * trial.lipschitz
        self.peak = memory.peak[: space.n].maximum(self.trial.x.abs())

    def conclude(self, tolerance: float, is_stuck: bool) -> None:
        """Set the status, or raise if there is no solution."""
        control, record = self.control, self.record
        record.note([control.level], [control.level], control.iteration - control.noted_at)
        control.noted_at, idle = control.iteration, float(record.idle)
        if not idle:
            control.inquiry_due = control.iteration + _FIRST_INQUIRY + control.iteration // 8
        is_stuck = is_stuck or control.is_closing or idle >= PATIENCE
        is_inquiry = is_stuck or control.iteration >= control.inquiry_due
        extent = math.sqrt(self.space.dots((self.trial.x, self.trial.x))[0])
        control.tested_extent = control.tested_extent or extent
        growth = extent / (control.tested_extent or 1.0)
        runs_off = growth > _RUNAWAY or (is_inquiry and growth > 2 and self._seems_unbounded())
        if runs_off or (is_inquiry and not control.is_feasible and self._seems_infeasible()):
            control.tested_extent = max(control.tested_extent, extent)
            control.is_feasible = self.whole.refuse_unsolvable(
                self.field, self.trial.x, self.trial.x if runs_off else None, self.curvature
            )
        if is_inquiry:
            control.inquiry_due = control.iteration + max(int(idle) // 2, _FIRST_INQUIRY)
            control.metric_due = min(control.metric_due, control.iteration + 2)
        if is_inquiry or control.level <= control.check_due:
            error = self._estimate()
            if is_stuck or error <= max(tolerance, _NEAR_ROUNDING * self.space.eps * is_inquiry):
                error = self._judge(tolerance, is_inquiry, is_stuck)
            record.error = error
            control.check_due = control.level * min(
                max(tolerance / (error or 1), _LATEST), _SOONEST
            )
        if is_inquiry and record.status in (RUNNING, STALLED) and self._is_noisy():
            record.status = NOISE

    def _estimate(self) -> float:
        """The error in norms, which is cheap and no larger than entry by entry."""
        trial, steps = self.trial, self.steps
        forces = trial.field.abs() + trial.normal.abs() + trial.pull.abs()
        forces += self.curvature * (trial.x.abs() + math.sqrt(self.space.eps) * self.peak)
        sizes = self.space.dots(
            *((forces, forces * steps.rho), (self.peak, self.peak / steps.rho)),
            dual=[(trial.image, trial.image / steps.tau)],
        )
        return math.sqrt(self.square / (sum(sizes) or 1.0))

    def _judge(self, tolerance: float, is_inquiry: bool, is_stuck: bool) -> float:
        trial, metric = self.trial, (self.steps.rho, self.peak, _MAGNIFIED)
        value, beyond = self.whole.error(self.field, trial.x, trial.field, self._duals(), *metric)
        # The extrapolation's normal equations cost a third of the digits.
        is_rounding = is_inquiry and beyond <= max(tolerance, self.space.eps ** (2 / 3))
        # Far along a ray, the terms and their rounding grow until they hide the slope.
        is_due = tolerance / _ON_A_RAY < value <= tolerance or (
            is_rounding and value > _HIDES_SLOPE
        )
        if is_due and self._seems_unbounded():
            value, is_rounding = max(value, 2 * tolerance), False
        self.record.judge(Error(value, 0.0 if is_rounding else math.inf), tolerance, is_stuck)
        return value

    def _duals(self) -> dict[tuple[Slot, str], Tensor]:
        space = self.space
        split = zip(
            space.dual, space.parts(self.trial.y, space.dual) if space.m else (), strict=True
        )
        duals = {(block.slot, block.key): whole_of(part, block) for block, part in split}
        normals = space.parts(self.trial.normal, space.primal)
        for term in space.merged:
            for slot, key, place in zip(term.slots, term.keys, space.places[term], strict=True):
                duals[slot, key] = whole_of(normals[place], space.primal[place])
        return duals

    def _is_noisy(self) -> bool:
        """Whether a second call at the same point changes B by a third of the residual."""
        change = self.field.at(self.trial.x) - self.trial.field
        return self.space.dots((change, change * self.steps.rho))[0] > self.square / 9

    def _seems_unbounded(self) -> bool:
        """Whether much of the residual pushes x further out, and would at twice the distance."""
        x, residual, rho = self.trial.x, self.trial.residual[: self.space.n], self.steps.rho
        slope, force, size = self.space.dots(
            (x, residual), (residual, residual * rho), (x, x / rho)
        )
        if not -slope > math.sqrt(force * size) / 4:
            return False
        return self.space.dots((x, self.field.at(2 * x) - self.trial.field))[0] < -slope

    def _seems_infeasible(self) -> bool:
        """Whether the run's own duals put every feasible point further away than x is large."""
        trial: Terms = self.trial
        net, steps = trial.normal + trial.pull, self.steps
        force, size, gap, values = self.space.dots(
            *((net, net * steps.rho), (trial.x, trial.x / steps.rho)),
            dual=[(trial.y, trial.image - trial.points), (trial.points, trial.points / steps.tau)],
        )
        return gap > math.sqrt(force * (size + values))

    def warning(self, tolerance: float) -> str:
        """For a run that has just ended short of a solution."""
        if self.record.status == NOISE:
            return NOISY
        assert self.record.status != RUNNING
        if not self.control.is_feasible and self._seems_infeasible():
            cause = "No feasible point is near: check that the constraints can all be met."
        elif self.whole.is_game:
            cause = (
                "If the players have unlike units, as a Lagrangian's multipliers may, give one of "
                'their groups a "scale". Take any large constant out of the payoffs, and check '
                "that the game is convex-concave and has an equilibrium."
            )
        else:
            cause = (
                "If the problem is ill-conditioned, use AdaN, which takes the same regularizers. "
                "If the loss has kinks, move its non-smooth terms into `regularizers`."
            )
        if self.space.eps > torch.finfo(torch.float64).eps:
            cause += " float64 may get further."
        return (
            "ProjectiveSplitting ended as 'stalled' at its best point, with an error of "
            f"{float(self.record.error):.0e} where the tolerance is {tolerance:.0e}. {cause}"
        )
