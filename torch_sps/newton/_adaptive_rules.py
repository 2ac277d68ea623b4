"""The step rules that find their own regularization."""

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from ._core import NewtonMethod
from ._iteration import Iteration, Outcome, bounded
from ._state import SharedOptions, State


class AdaNPlus(NewtonMethod):
    """AdaN without the search: one solve and one trial a step, but no guarantee.

    It steps with λ = √(H‖g‖), and after a move s sets H ← max(M, H/2), where

        M = ‖∇f(x + s) − ∇f(x) − ∇²f(x)·s‖ / ‖s‖².

    Where ∇²f + λI is not positive definite, λ is doubled until it is, and then once more.

    Args:
        H: That of the first step. With None it is M towards a nearby point.

    See `NewtonMethod` for the other options.
    """

    _adaptive = ("H",)

    def __init__(
        self, params: ParamsT, H: float | None = None, **options: Unpack[SharedOptions]
    ) -> None:
        super().__init__(params, {"H": H}, **options)

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        H = state.H = state.next_strength or self._option("H") or iteration.first_H()
        system, shift = iteration.system, bounded(iteration.shift_for(H))
        step = system.solve(shift, definite_only=True)
        while step is None:
            shift *= 2
            step = system.solve(shift, definite_only=True) and system.solve(2 * shift)
        trial = iteration.take(step)
        measured = 0.0 if trial is None else iteration.hessian_change(trial)
        state.next_strength = bounded(max(measured, H / 2))
        return iteration.outcome(trial, relaxing=state.next_strength < H)


class LevenbergMarquardt(NewtonMethod):
    """Newton's method with damping, p = −(∇²f + λI)⁻¹g, on the full Hessian of any loss.

    Args:
        damping: A fixed λ. With None, λ follows the ratio of the actual to the predicted
            decrease. It is quadrupled until ∇²f + λI is positive definite and the ratio is at
            least 0.1. The next step starts from λ/4 if the ratio was 0.75 or more.

    See `NewtonMethod` for the other options.
    """

    _adaptive = ("damping",)

    def __init__(
        self, params: ParamsT, damping: float | None = None, **options: Unpack[SharedOptions]
    ) -> None:
        super().__init__(params, {"damping": damping}, **options)

    def _descends(self) -> bool:
        return self._option("damping") is None

    def _adapts_units(self) -> bool:
        return self._descends()

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        if (fixed := self._option("damping")) is not None:
            return iteration.outcome(iteration.take(iteration.system.solve(fixed)))

        trial, shift = iteration.search(
            state.next_strength or iteration.start.gradient_norm / iteration.radius / 10,
            lambda shift: iteration.system.solve(shift, definite_only=True),
            accept=iteration.agrees_with_model,
            growth=lambda trial: 4.0,
        )
        if trial is not None:
            trusted = trial.point is iteration.start or iteration.agrees_with_model(trial, 0.75)
            state.next_strength = bounded(shift / 4 if trusted else shift)
        return iteration.outcome(trial, relaxing=state.next_strength < shift)
