"""AdaN, the method to start with."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torch_sps.linalg.vectors import norm
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.smooth import ClosureObjective
from torch_sps.regularizers.groups import Regularizers

from ._core import NewtonMethod
from ._iteration import Iteration, Outcome, Trial, bounded
from ._quasi_newton import follow_up, opening
from ._state import SharedOptions, State
from ._system import Step
from ._units import AS_GIVEN, BY_CURVATURE, BY_SIZE

#: The most that AdaN's own estimate moves H from one trial to the next.
_LEAP = 64.0


class AdaN(NewtonMethod):
    """Mishchenko's adaptive regularized Newton method: from any start, with nothing to tune.

    It doubles H, with λ = √(H‖g‖), p = −(∇²f + λI)⁻¹g and r = ‖p‖, until

        ‖∇f(x + p)‖ ≤ 2λr   and   f(x + p) ≤ f(x) − ⅔λr².

    One Hessian serves all trials. Where ∇²f + λI is not positive definite, the trial is the cubic
    step for the same H, which follows the negative curvature, and must bring a tenth of the
    decrease that its model predicts.

    Args:
        H: With a number, the method as published: the first trial has 2H, and each later step
            starts from half the last accepted H. With None it is far quicker. λ then damps each
            parameter in units of its own size. H is estimated at the start, and moves by as much
            as each trial shows that it can. After the Newton step come L-BFGS iterations,
            which update the Hessian from gradients; where that is expensive, they open the run.
        regularizers: Convex penalties and constraints, as groups, with or without a `"map"`. A
            step then minimizes the damped quadratic model plus the regularizers, and leaves exact
            zeros and bounds in the parameters. The closure returns the smooth part alone, is never
            called outside the bounds, and can be left out if there is no smooth part.

    See `NewtonMethod` for the other options.
    """

    _adaptive = ("H",)
    _takes_regularizers = True

    def __init__(
        self,
        params: ParamsT,
        H: float | None = None,
        *,
        regularizers: Regularizers | None = None,
        **options: Unpack[SharedOptions],
    ) -> None:
        super().__init__(params, {"H": H}, regularizers=regularizers, **options)

    def _descends(self) -> bool:
        return True

    def _adapts_units(self) -> bool:
        return self._option("H") is None

    def _first_scaling(self) -> int:
        return BY_SIZE if self._adapts_units() else AS_GIVEN

    def _leaves_stationary_point(self, iteration: Iteration) -> bool:
        return self._option("tolerance_grad") is None and iteration.model.curves_down

    def _opens(self, local: ClosureObjective, state: State) -> bool:
        is_first = not state.next_strength and not state.H and state.step == 1
        return is_first and self._option("solver") == "auto" and local.is_expensive()

    def _step(self, closure: Callable[[], Any], params: FlatParameters) -> Tensor:
        if not self._regularizers:
            return super()._step(closure, params)
        for option in ("H", "preconditioner", "tolerance_solver"):
            if self._option(option) is not None:
                raise ValueError(f"{option}= has no meaning with regularizers. Leave it out.")
        return self._proximal_step(closure, params)

    def _statistics(self) -> dict[str, float]:
        return self._proximal_statistics() if self._regularizers else super()._statistics()

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        """A Newton step, and then L-BFGS iterations that start from its Hessian."""
        tolerance = self._option("tolerance_grad")
        if state.scaling == AS_GIVEN or self._option("H"):
            return self._newton_step(iteration, state)
        if self._opens(iteration.local, state) and iteration.start.gradient_norm > 0:
            outcome = opening(iteration, tolerance)
            if outcome.point is not iteration.start:
                return outcome
        newton = self._newton_step(iteration, state)
        if not iteration.system.is_finite() and state.scaling != BY_CURVATURE:
            return newton  # there is no Hessian to update, so L-BFGS waits until the run stalls
        return follow_up(iteration, newton, tolerance)

    def _newton_step(self, iteration: Iteration, state: State) -> Outcome:
        given, start = self._option("H"), iteration.start
        # The gradient need not lead to the direction that curves down, so then it is sought.
        sought = start.gradient_norm == 0 or (
            state.scaling == BY_CURVATURE and iteration.model.curves_down
        )

        def propose(H: float) -> Step:
            return (
                iteration.system.cubic(H, probe=True) if sought else iteration.regularized_step(H)
            )

        def halves_gradient(trial: Trial) -> bool:
            return trial.point.gradient_norm <= iteration.start.gradient_norm / 2

        def accept(trial: Trial) -> bool:
            step = trial.step
            if step.cubic:
                return iteration.agrees_with_model(trial)
            r = norm(step.vector)
            foreseen = trial.point.gradient_norm <= 2 * step.shift * r + step.residual
            falls = iteration.descends(trial, 2 / 3 * step.shift * r * r)
            # In a curved valley the first test alone would allow only very short steps.
            excused = halves_gradient(trial) or iteration.agrees_with_model(trial, 0.5)
            return falls and (foreseen or (excused and not given))

        def growth(trial: Trial | None) -> float:
            if given or trial is None:
                return 2.0
            return min(max(_misfit(trial), 2.0), _LEAP)

        def relief(trial: Trial) -> float:
            if given:
                return 0.5
            if halves_gradient(trial):
                return 1 / _LEAP
            return min(max(_misfit(trial) ** 2, 1 / _LEAP), 0.5)

        first = state.next_strength or (2 * given if given else iteration.first_H())
        trial, H = iteration.search(first, propose, accept, growth)
        if trial is not None:
            state.H, state.next_strength = H, bounded(H * relief(trial))
        return iteration.outcome(trial, relaxing=state.next_strength < H)


def _misfit(trial: Trial) -> float:
    """The error of the model's gradient at the trial point, over the λr that AdaN allows for it."""
    step = trial.step
    allowed = step.shift * norm(step.vector)
    if not trial.point.finite:
        return float("inf")
    if not trial.change.any() or allowed == 0:
        return 0.0
    error = norm(trial.point.gradient + step.shift * step.vector) - step.residual
    return min(max(error, 0.0) / allowed, _LEAP)
