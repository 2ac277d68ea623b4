"""What a step rule works with: the point, its linear systems, trial steps and a search."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.endings import NotFiniteError
from torch_sps.linalg.vectors import dot, norm, random_signs
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.smooth import ClosureObjective, Point

from ._model import QuadraticModel
from ._system import NewtonSystem, Step
from ._units import Rescaled

#: H and λ stay between the reciprocal of this and this.
EXTREME = 1e300
#: A search doubles this many times, and then strides, so that it crosses the whole range.
PATIENT_TRIALS, _STRIDE = 64, 2.0**16
#: The first H is measured over this share of `radius`, and keeps a step within its reciprocal root.
_NEARBY = 0.01


class Trial(NamedTuple):
    step: Step
    point: Point
    #: How far the parameters really moved, after rounding.
    change: Tensor


class Outcome(NamedTuple):
    point: Point
    #: Whether the rule chose a short step, so that a lack of progress is no sign of the end.
    held_back: bool = False
    #: Whether λ, more than the Hessian, decided the step.
    damped: bool = False
    #: The quasi-Newton iterations that followed, and whether they went on until none was possible.
    iterations: int = 0
    spent: bool = False


class Iteration:
    """One step's view of the objective, in the units that λ damps in. Nothing here outlives it."""

    def __init__(
        self,
        objective: Rescaled,
        local: ClosureObjective,
        params: FlatParameters,
        system: NewtonSystem,
        first_loss: float,
    ) -> None:
        self.first_loss = first_loss
        self.objective, self.local, self.params = objective, local, params
        self.start, self.system, self.epsilon = objective.start, system, local.epsilon()
        #: A distance that is large for these parameters.
        self.radius = max(norm(self.start.x), 1.0)
        self.trials = 0
        self.shift = 0.0
        self._finite_trials = 0
        self._noise, self._noisy_loss = 0.0, math.nan

    @functools.cached_property
    def model(self) -> QuadraticModel:
        """The model at the start, for judging whether it is near a minimum."""
        return QuadraticModel(self.system, self.start.x, self.local.hessian_error(), self.epsilon)

    def size(self, loss: float) -> float:
        """Of a loss. Its fall bounds that where a large constant has been added to it."""
        fall = max(self.first_loss - loss, 0.0)
        limits = torch.finfo(self.start.x.dtype)
        # Where the loss and x both tend to zero, as for x⁴, nothing else sets a scale.
        return min(abs(loss), fall) + limits.eps**3 * fall + limits.tiny / limits.eps

    def neighbours(self, point: Point) -> list[Point]:
        """Points that differ from this one in their last digits."""
        nudges = (3 * random_signs(point.x), -5 * random_signs(point.x, 1))
        near = (
            self.objective.evaluate(point.x + self.epsilon * n * point.x, beside=point)
            for n in nudges
        )
        return [other for other in near if other.finite]

    def noise(self, point: Point) -> float:
        """How far rounding moves the loss near a point.

        It is far more than the last digit of the loss where terms cancel, as model and data do.
        """
        if not math.isclose(point.loss, self._noisy_loss, rel_tol=0.5):
            errors = [
                abs(point.loss - other.loss - _fall_by_slopes(point, other))
                for other in self.neighbours(point)
            ]
            self._noise = 4 * max([4 * self.epsilon * abs(point.loss), *errors])
            self._noisy_loss = point.loss
        return self._noise

    def known_noise(self, point: Point) -> float:
        """`noise` if it has been measured, and otherwise zero."""
        return self._noise if math.isclose(point.loss, self._noisy_loss, rel_tol=0.5) else 0.0

    def shift_for(self, H: float) -> float:
        """λ = √(H‖g‖)."""
        return math.sqrt(H) * math.sqrt(self.start.gradient_norm)

    def regularized_step(self, H: float) -> Step:
        """The step with λ = √(H‖g‖), or the cubic step where that λ leaves negative curvature."""
        return self.system.solve(self.shift_for(H), definite_only=True) or self.system.cubic(H)

    def attempt(self, step: Step) -> Trial:
        """Evaluate at the end of a step. One that is lost in rounding gives `start` itself."""
        point = self.objective.evaluate(self.start.x + step.vector, beside=self.start)
        self.shift = step.shift
        if point is not self.start:
            self.trials += 1
            self._finite_trials += point.finite
        return Trial(step, point, point.x - self.start.x)

    def search(
        self,
        damping: float,
        propose: Callable[[float], Step | None],
        accept: Callable[[Trial], bool],
        growth: Callable[[Trial | None], float] = lambda trial: 2.0,
    ) -> tuple[Trial | None, float]:
        """Raise `damping` until its step is finite and accepted, and return both.

        `growth` gives the factor after a rejection. The trial is None if the steps shrank to
        nothing first.
        """
        for count in range(3 * PATIENT_TRIALS):
            trial = None
            if (step := propose(damping)) is not None:
                trial = self.attempt(step)
                if trial.point is self.start:
                    if self.trials == 0:
                        return trial, damping
                    break
                if trial.point.finite and accept(trial):
                    return trial, damping
            damping *= growth(trial) if count < PATIENT_TRIALS else _STRIDE
            if damping > EXTREME:
                break
        if self.trials and not self._finite_trials:
            raise NotFiniteError(
                f"The loss or its gradient was not finite at any of {self.trials} trial points, "
                "however close. Nothing was changed. If the loss has a limited domain, optimize "
                "an unconstrained parameter (such as a logarithm) or start further inside it."
            )
        return None, damping

    def take(self, step: Step | None, factor: Tensor | float = 1.0) -> Trial | None:
        """Take a multiple of a step, halved only as far as needed to reach a finite point.

        Where the Hessian gave no step, go downhill along the gradient, by at most one.
        """
        shift = max(self.start.gradient_norm, 1.0)
        chosen = step or Step(-self.start.gradient / shift, shift)
        return self.search(
            1.0,
            lambda divisor: chosen._replace(vector=chosen.vector * factor / divisor),
            accept=lambda trial: step is not None or self.descends(trial),
        )[0]

    def falls(self, start: Point, end: Point, required: float) -> bool:
        """Whether the loss fell by `required`, as far as rounding lets one tell."""
        fall = start.loss - end.loss
        if fall >= required - 4 * self.epsilon * abs(start.loss):
            return True
        # Where the losses are too close to compare, the gradients still give their difference.
        estimate = _fall_by_slopes(start, end)
        return estimate >= required and (fall == 0 or abs(fall) <= self.noise(start))

    def descends(self, trial: Trial, required: float = 0.0) -> bool:
        return self.falls(self.start, trial.point, required)

    def predicted_decrease(self, step: Step) -> float:
        """The decrease of the quadratic model, or of the cubic one for a cubic step."""
        length = norm(step.vector)
        damping = step.shift * length * length
        return -dot(self.start.gradient, step.vector) / 2 + damping / (6 if step.cubic else 2)

    def agrees_with_model(self, trial: Trial, ratio: float = 0.1) -> bool:
        """Whether the loss fell by at least this part of what was predicted."""
        return self.descends(trial, ratio * self.predicted_decrease(trial.step))

    def hessian_change(self, trial: Trial) -> float:
        """M = ‖g⁺ − g − ∇²f·s‖/‖s‖² for a move s: a lower bound on H. Zero if there was none."""
        length = norm(trial.change)
        if length == 0 or not trial.point.finite:
            return 0.0
        surprise = trial.point.gradient - self.start.gradient - self.system.product(trial.change)
        return norm(surprise) / length / length

    def first_H(self) -> float:
        """M towards a nearby point, but enough to keep a step within ten times `radius`."""
        start = self.start
        if start.gradient_norm == 0:  # a cubic step is then as long as the curvature over H
            return bounded(norm(self.system.product(random_signs(start.x))) / self.radius / 10)
        reach = max(_NEARBY, self.epsilon**0.5) * self.radius
        near = self.objective.evaluate(
            start.x - reach * (start.gradient / start.gradient_norm), start
        )
        change = near.x - start.x
        measured = self.hessian_change(Trial(Step(change, 0.0), near, change))
        return bounded(max(measured, _NEARBY * start.gradient_norm / self.radius / self.radius))

    def outcome(self, trial: Trial | None, *, relaxing: bool = False) -> Outcome:
        """Where a trial ends the step. `relaxing` says that the next λ will be smaller."""
        if trial is None:
            return Outcome(self.start, damped=True)
        damping = trial.step.shift * norm(trial.step.vector)
        damped = damping >= 0.5 * self.start.gradient_norm or not trial.step.vector.any()
        return Outcome(trial.point, relaxing and self.trials <= 1 and damped, damped)


def _fall_by_slopes(start: Point, end: Point) -> float:
    """The trapezoid rule, which is exact for a quadratic."""
    return -0.5 * dot(start.gradient + end.gradient, end.x - start.x)


def bounded(damping: float) -> float:
    return min(max(damping, 1 / EXTREME), EXTREME)
