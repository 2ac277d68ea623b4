"""AdaN, the method to start with."""

from typing import Unpack

from torch.optim.optimizer import ParamsT

from torch_sps.regularizers.groups import Regularizers

from ._iteration import Iteration, Outcome, Trial, bounded
from ._kinks import meets_kink, search_along_kinks
from ._options import SharedOptions
from ._progress import Progress
from ._vectors import norm
from .multipliers import WithRegularizers

#: The most that AdaN's own estimate moves H from one trial to the next.
_LEAP = 64.0


class AdaN(WithRegularizers):
    """Mishchenko's adaptive regularized Newton method: from any start, with nothing to tune.

    It doubles H, with λ = √(H‖g‖), p = −(∇²f + λI)⁻¹g and r = ‖p‖, until

        ‖∇f(x + p)‖ ≤ 2λr   and   f(x + p) ≤ f(x) − ⅔λr².

    One Hessian serves all trials. Where ∇²f + λI is not positive definite, the trial is the cubic
    step for the same H, which follows the negative curvature, and must bring a tenth of the
    decrease that its model predicts.

    Args:
        H: With a number, the method as published: the first trial has 2H, and each later step
            starts from half the last accepted H. With None it takes far fewer steps. H is
            estimated at the start, and then moves by as much as each trial shows that it can; a
            trial that halves ‖g‖, or brings half of the predicted decrease, is excused from the
            first test; and at a kink the run turns to a search that learns from rejected trials.
        regularizers: Convex penalties and constraints, as groups, with or without a `"map"`. A
            step then minimizes the damped quadratic model plus the regularizers, and leaves exact
            zeros and bounds in the parameters. The closure returns the smooth part alone, is never
            called outside the bounds, and can be left out if there is no smooth part.

    See `NewtonMethod` for the other options.
    """

    _adaptive = ("H",)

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

    def _advance(self, iteration: Iteration, progress: Progress) -> Outcome:
        given = self._option("H")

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
            progress.kinked = progress.kinked or meets_kink(iteration, trial)
            return min(max(_misfit(trial), 2.0), _LEAP)

        def relief(trial: Trial) -> float:
            if given:
                return 0.5
            if halves_gradient(trial) and not progress.kinked:
                return 1 / _LEAP
            return min(max(_misfit(trial) ** 2, 1 / _LEAP), 0.25 if progress.kinked else 0.5)

        first = progress.next_strength or (2 * given if given else iteration.first_H())
        if progress.kinked:
            trial, H = search_along_kinks(iteration, first)
        else:
            trial, H = iteration.search(first, iteration.regularized_step, accept, growth)
        if trial is not None:
            progress.H, progress.next_strength = H, bounded(H * relief(trial))
        return iteration.outcome(trial, relaxing=progress.next_strength < H)


def _misfit(trial: Trial) -> float:
    """The error of the model's gradient at the trial point, over the λr that AdaN allows for it."""
    step = trial.step
    allowed = step.shift * norm(step.vector)
    if not trial.point.finite:
        return float("inf")
    if not trial.change.any() or allowed == 0:
        return 0.0
    error = norm(trial.point.gradient + step.shift * step.vector) - step.residual
    return min(max(error, 0.0) / allowed, 1e100)
