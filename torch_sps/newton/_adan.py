"""AdaN, the method to start with."""

from collections.abc import Callable

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torch_sps.regularizers.groups import Regularizers

from ._derivatives import ClosureObjective, Point
from ._derivatives.units import AS_GIVEN, BY_CURVATURE, BY_SIZE
from ._iteration import Iteration, Outcome, Trial, bounded
from ._moves import make_moves
from ._options import SharedOptions
from ._progress import Progress
from ._solvers import Bowl, SecantInverse, Step
from ._solvers.krylov import Operator
from ._vectors import dot, norm
from ._verdict import ACCURACY, CLEAR, underflow, yardstick
from .multipliers import WithRegularizers

#: The most that AdaN's own estimate moves H from one trial to the next.
_LEAP = 64.0
#: The quasi-Newton moves that a step is allowed: at least, beside a dear Hessian, and at most.
_FEWEST_MOVES, _DEAR_MOVES, _MOST_MOVES = 2, 24, 512
#: Moves on an outdated Hessian stop at this share of the loss. A fresh one then ends the run.
_ROUGH = CLEAR / 10


class AdaN(WithRegularizers):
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
            as each trial shows that it can. After the Newton step come quasi-Newton (BFGS) moves,
            which update the Hessian from gradients; where a Hessian is dear, they open the run.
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

    def _adapts_units(self) -> bool:
        return self._option("H") is None

    def _first_scaling(self) -> int:
        return BY_SIZE if self._adapts_units() else AS_GIVEN

    def _leaves_stationary_point(self, iteration: Iteration) -> bool:
        return self._option("tolerance_grad") is None and iteration.bowl.curves_down

    def _opens(self, local: ClosureObjective, progress: Progress) -> bool:
        return not progress.moves and self._option("solver") == "auto" and local.is_dear()

    def _advance(self, iteration: Iteration, progress: Progress) -> Outcome:
        if progress.scaling == AS_GIVEN or self._option("H"):
            return self._newton_step(iteration, progress)
        opens = self._opens(iteration.local, progress)
        if opens and (outcome := self._open(iteration, progress)).point is not iteration.start:
            return outcome
        return self._follow_up(iteration, progress, self._newton_step(iteration, progress))

    def _open(self, iteration: Iteration, progress: Progress) -> Outcome:
        """Moves alone. Far from a minimum, a dear Hessian is soon out of date."""
        start = iteration.start
        progress.moves = budget = _DEAR_MOVES * (4 if iteration.system.dense else 1)
        if start.gradient_norm == 0:
            return Outcome(start)
        inverse = SecantInverse(None, start.x, budget)
        will_do = self._end_of_moves(iteration, progress, _ROUGH)
        return make_moves(iteration, start, inverse, budget, will_do)._replace(spent=False)

    def _follow_up(self, iteration: Iteration, progress: Progress, newton: Outcome) -> Outcome:
        """Moves from the end of a Newton step, for as long as they are worth more than another."""
        start, point = iteration.start, newton.point
        if not iteration.system.is_finite() and progress.scaling != BY_CURVATURE:
            return newton  # there is no Hessian to update, so moves wait until the run stalls
        gain, small = start.loss - point.loss, CLEAR * yardstick(point.loss, progress.first_loss)
        first, share, fewest = iteration.system.inverse(iteration.shift), _ROUGH, _FEWEST_MOVES
        if gain <= small:
            share = ACCURACY / (4 if iteration.local.is_dear() else 1000)  # spare digits, if cheap
            if first and _is_near_bottom(iteration.bowl, point, 100 * small):
                first, fewest = iteration.bowl.inverse(), _DEAR_MOVES  # it may see the run out
            elif newton.damped:  # the Hessian is no guide here, as at a kink
                first, fewest = None, _DEAR_MOVES
        if iteration.local.is_dear():
            fewest = max(_DEAR_MOVES, iteration.system.iterations or len(start.x) // 4)
        budget = min(max(progress.moves, fewest), _MOST_MOVES)
        inverse = SecantInverse(first, start.x, budget + 1)
        inverse.learn(point.x - start.x, point.gradient - start.gradient)
        will_do = self._end_of_moves(iteration, progress, share, first)
        outcome = make_moves(iteration, point, inverse, budget, will_do)
        # A loss on its way to zero falls by factors, and the moves come second.
        handicap = point.loss / start.loss if outcome.point.loss > 0 else 1.0
        paid = point.loss - outcome.point.loss > handicap * gain
        progress.moves = 2 * budget if paid else budget // 2
        return outcome._replace(held_back=newton.held_back and not paid)

    def _end_of_moves(
        self, iteration: Iteration, progress: Progress, share: float, first: Operator | None = None
    ) -> Callable[[Point, float], bool]:
        tolerance = self._option("tolerance_grad")

        def will_do(point: Point, gap: float) -> bool:
            if tolerance and iteration.objective.outward(point).gradient_norm <= tolerance:
                return True
            if first and share < ACCURACY:
                gap = min(gap, dot(point.gradient, first(point.gradient)) / 2)
            return gap <= share * yardstick(point.loss, progress.first_loss) + underflow(iteration)

        return will_do

    def _newton_step(self, iteration: Iteration, progress: Progress) -> Outcome:
        given, start = self._option("H"), iteration.start
        # The gradient need not lead to the direction that curves down, so then it is sought.
        sought = start.gradient_norm == 0 or (
            progress.scaling == BY_CURVATURE and iteration.bowl.curves_down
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

        first = progress.next_strength or (2 * given if given else iteration.first_H())
        trial, H = iteration.search(first, propose, accept, growth)
        if trial is not None:
            progress.H, progress.next_strength = H, bounded(H * relief(trial))
        return iteration.outcome(trial, relaxing=progress.next_strength < H)


def _is_near_bottom(bowl: Bowl, point: Point, gap: float) -> bool:
    return not bowl.curves_down and bowl.gap(point.loss, point.gradient).decrement <= gap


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
