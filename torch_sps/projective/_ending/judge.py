"""Decides whether a run has ended, and how."""

import math

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.endings import InfeasibleError, Status, UnboundedError
from torch_sps.projective._control import Control, Memory
from torch_sps.projective._ending import accuracy, certificates
from torch_sps.projective._field import Field
from torch_sps.projective._space import Space
from torch_sps.projective._steps import Steps
from torch_sps.projective._trial import Trial

#: A run has stalled when its error has not halved in so many iterations.
_PATIENCE = 1500
#: After so many, and an eighth of the run, it first asks whether rounding or noise is the cause.
_FIRST_INQUIRY = 30
#: A ray is followed once the parameters have grown so many times and have had so long to settle,
#: or else before they overflow.
_GROWTH, _SETTLING, _RUNAWAY = 30.0, 100, 1e10
#: The iterations that the search for a certificate may take, beyond half of the run's.
_SEARCH = 200

NOISE = (
    "ProjectiveSplitting ended as 'noise': the closure gives another gradient at each call. It "
    "must be deterministic, so switch off dropout, and use SPS for minibatches."
)


class Judge:
    """Looks at one trial. It may call the closure, and changes `control` but not the memory."""

    def __init__(
        self,
        space: Space,
        memory: Memory,
        control: Control,
        field: Field,
        steps: Steps,
        trial: Trial,
        curvature: Tensor,
        tolerance: float,
        start: Tensor,
    ) -> None:
        self.space, self.memory, self.control, self.field = space, memory, control, field
        self.steps, self.trial, self.square = steps, trial.terms.tensors(space), trial.square
        self.curvature, self.tolerance = curvature * trial.stiffness, tolerance
        self.sizes = accuracy.sizes_of_terms(self.trial)
        sizes = self.sizes.clone()
        if control.iteration == control.opened_at:
            # The first step may solve the problem, and leave no gradient. From an infeasible
            # start, its normals are as large as the steps are short.
            sizes[: space.n] = start.abs().maximum(self.trial.field.abs())
        self.peak = memory.peak.maximum(sizes)
        self.error = self._error(self.trial.residual.abs())

    def _error(self, residual: Tensor) -> float:
        known = (self.space, self.control, self.steps, self.trial, residual, self.sizes, self.peak)
        return accuracy.relative_error(*known, self.curvature, self.tolerance)

    def still_holds(self) -> bool:
        """Whether the ending does. An unchanged problem has the same error at the same point."""
        status, before = self.control.status, self.control.error
        if status == "tolerance":
            return self.error <= self.tolerance
        if status == "stalled" and self.error < before / 2:
            return False
        return status == "noise" or self.tolerance < self.error <= 2 * before

    def verdict(self, is_stuck: bool) -> Status:
        """The status of a run that was running. Raises if there is no solution."""
        control, error = self.control, self.error
        control.error, control.judged_square = error, self.square
        control.best_error = min(control.best_error, error)
        if error <= self.tolerance:
            return "tolerance"
        if error < control.milestone / 2:
            control.milestone, control.milestone_at = error, control.iteration
            control.inquiry_due = control.iteration + _FIRST_INQUIRY + control.iteration // 8
        idle = control.iteration - control.milestone_at
        is_over = is_stuck or control.is_closing or idle >= _PATIENCE
        is_runaway = control.extent > _RUNAWAY * max(control.first_extent, control.tested_extent)
        if not (is_over or is_runaway) and control.iteration < control.inquiry_due:
            return "running"
        control.inquiry_due = control.iteration + max(idle // 2, _FIRST_INQUIRY)
        control.metric_due = min(control.metric_due, control.iteration + 2)
        if self._is_rounding():
            if error > self.space.eps ** (1 / 3):  # so much is forgiven that a runaway could hide
                self._refuse_unsolvable(True)
            return "rounding"
        if self._is_noisy():
            return "noise"
        self._refuse_unsolvable(is_over or is_runaway)
        return "stalled" if is_over else "running"

    def _is_rounding(self) -> bool:
        """Whether rounding explains the residual."""
        space, control, residual = self.space, self.control, self.trial.residual
        # Far enough out it explains any, so a run that has travelled must have something to show.
        left, start = space.dots(
            *((v[: space.n], v[: space.n] * self.steps.rho) for v in (residual, self.peak))
        )
        if left > space.eps * start and control.extent > 4 * control.first_extent:
            return False
        # Large forces can make it explain even operators that never came closer to agreeing.
        if self.error > 0.1 and space.split and self._never_agreed():
            return False
        compliance = self.steps.rho * (self.memory.metric[: space.n] > 0)
        floor = accuracy.rounding_floor(space, self.field, self.trial, compliance)
        unexplained = self._error((residual.abs() - floor).clamp_(min=0))
        return unexplained <= max(self.tolerance, space.eps ** (2 / 3))

    def _never_agreed(self) -> bool:
        """Whether some x_i is still off by half of the most that its entry has ever been."""
        space = self.space
        apart = 2 * self.trial.residual[space.n :].abs() > self.peak[space.n :]
        apart = apart.to(self.peak)
        return space.dots(dual=[(apart, apart)])[0] > 0

    def _is_noisy(self) -> bool:
        """Whether a second call at the same point changes B by as much as the residual."""
        change = self.field.at(self.trial.x) - self.trial.field
        return self.space.dots((change, change * self.steps.rho))[0] > self.square / 10

    def _refuse_unsolvable(self, is_urgent: bool) -> None:
        space, control, steps, trial = self.space, self.control, self.steps, self.trial
        patience = _SEARCH + control.iteration // 2
        if certificates.seems_infeasible(space, steps, trial) and certificates.is_infeasible(
            space, steps, trial, patience
        ):
            raise InfeasibleError(
                "The problem is infeasible: its constraints have no point in common within "
                f"{certificates.beyond_reach(space):.0e} times the size of the parameters. Check "
                "that the constraints can all be met. This step changed nothing."
            )
        is_due = control.iteration >= _SETTLING and control.extent > 2 * control.tested_extent
        if control.extent <= _GROWTH * control.first_extent:
            return
        if not (is_urgent or (is_due and certificates.seems_unbounded(space, steps, trial))):
            return
        control.tested_extent = control.extent
        if certificates.is_unbounded(space, self.field, steps, trial, self.peak, patience):
            raise UnboundedError(
                "The problem is unbounded: the parameters grow without bound, and the objective "
                "falls all the way. Check the signs in the loss, or add the constraint that is "
                "missing: logdet, for one, is finite for some matrices that are not positive "
                "definite. This step changed nothing."
            )

    def why_stalled(self) -> str:
        control = self.control
        if certificates.seems_infeasible(self.space, self.steps, self.trial):
            cause = "No feasible point is near: check that the constraints can all be met."
        elif control.error > 1e-3 and control.extent > _GROWTH**3 * control.first_extent:
            cause = "The parameters keep growing: the problem may be unbounded."
        else:
            cause = (
                "If the problem is ill-conditioned, use AdaN, which takes the same regularizers. "
                "If the loss has kinks, move its non-smooth terms into `regularizers`."
            )
        if any(isinstance(term.op, prox.AffineSet | prox.HalfSpace) for term in self.space.places):
            cause += ' Write a linear constraint on entries in unlike units as a Box with a "map".'
        if self.space.eps > torch.finfo(torch.float64).eps:
            cause += " float64 may get further."
        error = f"{control.error:.0e}" if math.isfinite(control.error) else "infinity"
        return (
            f"ProjectiveSplitting ended as 'stalled' at its best point, with a relative error of "
            f"{error} where the tolerance is {self.tolerance:.0e}. {cause}"
        )
