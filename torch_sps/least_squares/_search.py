"""The Levenberg–Marquardt step: damp each fit's step until it brings what it predicts."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.objective.residuals import Residuals, Space

from ._jacobians import Jacobian, Solver
from ._scale import MOST_SCALE
from ._state import Rows, State

#: A step is refused if the correction for its curvature is longer than this share of it.
_MOST_BEND = 0.5
_MOST_CORRECTIONS = 8
#: Once most fits have found their step, the others go on searching in the next.
_TRIALS_FOR_A_FEW = 3
_TRIALS = 100
#: The actual over the predicted reduction: to accept a step, and to excuse its bend.
_ACCEPTED, _AS_PREDICTED = 1e-3, 0.9
#: The limits on the factor for λ after a success (Nielsen's rule) and after a refusal.
_MOST_RELIEF, _MOST_GROWTH = 0.1, 16.0
#: A reduction that the loss cannot confirm is trusted while it shrinks by this factor, and the step
#: is at most this share of x.
_SHRINKS, _SHORT = 0.9, 0.01
#: The linear model's relative error: across zero, and below which a long step needs no probe.
_STRAIGHT, _LINEAR = 0.1, 1e-3
#: The share of a long step at which its bend is probed.
_EARLY = 1 / 50
#: Corrections go on while this share of the predicted reduction is missing.
_WORTH_CORRECTING = 0.05
#: How often the rest of a step is solved again after entries have stopped at their bounds.
_BOUND_ROUNDS = 4
#: Keeps Anderson's normal equations regular.
_RIDGE = 1e-10


@dataclasses.dataclass
class Start(Rows):
    """The linear model of some fits, at the point where their step begins."""

    fits: Tensor
    #: Their places among the fits whose derivatives were taken.
    rows: Tensor
    x: Tensor
    residuals: Tensor
    loss: Tensor
    jacobian: Jacobian
    #: Jᵀr.
    gradient: Tensor
    #: The entries that no bound holds.
    free: Tensor
    #: How far the residuals move when the parameters are rounded.
    noise: Tensor

    def admit(self, space: Space, x: Tensor) -> Tensor:
        """A point to evaluate. A fit whose point is not finite stays, and so gains nothing."""
        x = space.admit(x, self.fits)
        return torch.where(x.isfinite().all(1, keepdim=True), x, self.x)

    def loss_noise(self, epsilon: float, noise: Tensor | None = None) -> Tensor:
        """The change in the loss that rounding may account for."""
        noise = self.noise if noise is None else noise
        # Errors of random sign mostly miss the direction of the residuals.
        aligned = 4 * (self.loss / self.residuals.shape[1]).sqrt()
        return noise * (aligned + noise) + 4 * epsilon * self.loss


class Problem(NamedTuple):
    residuals: Residuals
    space: Space
    epsilon: float
    tolerance: float


class Outcome(NamedTuple):
    x: Tensor
    #: The fits whose damped step predicted next to nothing, and those that found no step.
    is_due: Tensor
    is_stuck: Tensor
    trials: int


def squares(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()


def search(problem: Problem, start: Start, state: State, scales: Tensor) -> Outcome:
    """Step where a step can be found, and update the state's loss, damping and predicted."""
    x, noise, alike = start.x.clone(), state.noise, state.alike > 0
    pending = torch.ones_like(start.free[:, 0])
    is_due, is_stuck = ~pending, ~pending
    floor, enough = start.noise.square() / 4, problem.tolerance**2 * start.loss
    for trial in range(_TRIALS):
        here, rows = start[pending], pending.nonzero()[:, 0]
        damping, scale = state.damping[rows], scales[rows]
        end, predicted, solve = propose(problem.space, here, scale, damping)
        blind, last = predicted.abs() <= noise[rows], predicted.abs() <= enough[rows]
        long = squares((end - here.x) * scale) > _SHORT**2 * squares(here.x * scale)
        idle = blind & ((predicted > _SHRINKS * state.predicted[rows]) | (trial > 0))
        idle |= (predicted.abs() <= floor[rows]) | ((blind | last) & long)
        idle |= predicted.isfinite() & (end == here.x).all(1)
        is_due[rows[last]], is_stuck[rows[idle]], pending[rows[last | idle]] = True, True, False
        if idle.all():
            break
        end, loss, ratio = _attempt(
            problem, here, end, solve, scale, noise[rows], ~idle, alike[rows]
        )
        taken = (ratio >= _ACCEPTED) & ~idle
        done = rows[taken]
        x[done], state.loss[done], state.predicted[done] = end[taken], loss[taken], predicted[taken]
        pending[done], is_stuck[rows[last & ~taken]] = False, True
        relief = (1 - (2 * ratio - 1) ** 3).clamp(min=_MOST_RELIEF)
        factor = torch.where(
            taken, relief, torch.where(idle, 1.0, min(2.0 ** (trial + 1), _MOST_GROWTH))
        )
        state.damping[rows] = (damping * factor).clamp(min=(problem.epsilon / MOST_SCALE) ** 2)
        left = int(pending.sum())
        if not left or (trial + 1 >= _TRIALS_FOR_A_FEW and 2 * left < len(x)):
            break
    else:
        is_stuck |= pending
    return Outcome(x, is_due, is_stuck, trial + 1)


def propose(
    space: Space, here: Start, scale: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor, Solver]:
    """The end of the damped step, the decrease that it predicts, and the solver that gave it."""
    x, jacobian = here.x, here.jacobian
    weights = torch.where(here.free & (scale > 0), 1 / scale, 0.0)
    solve = jacobian.solver(weights, damping)
    step = solve(here.residuals)
    end, predicted = x + step, -(step * here.gradient).sum(1)
    # An entry that would cross its bound stops there, and the others make up for it.
    for _ in range(0 if space.bounds is None else _BOUND_ROUNDS):
        inside = space.clamp(end, here.fits)
        crossed = (inside - end).abs() > 0
        if not crossed.any():
            break
        weights = weights.masked_fill(crossed, 0.0)
        base = torch.where(weights == 0, inside, x)
        solve = jacobian.solver(weights, damping)
        end = base + solve(here.residuals + jacobian.jvp(base - x))
    return here.admit(space, end), predicted, solve


def _attempt(
    problem: Problem,
    here: Start,
    end: Tensor,
    solve: Solver,
    scale: Tensor,
    noise: Tensor,
    wanted: Tensor,
    alike: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Bend a step along the valley. Return its end, the loss there, and actual ÷ expected gain.

    What the residuals do beyond the linear model is solved for with the same factor. The first
    such correction is the geodesic acceleration, with the step itself as the difference.
    """
    step = end - here.x
    linear = here.jacobian.jvp(step)
    expected = -2 * (step * here.gradient).sum(1) - squares(linear)

    def probe(point: Tensor) -> tuple[Tensor, Tensor]:
        """The loss at a point, and the linear model's error there."""
        found = problem.residuals.evaluate(point, here.fits)
        foreseen = linear if point is end else here.jacobian.jvp(point - here.x)
        error = (found - here.residuals).sub_(foreseen)
        return squares(found).nan_to_num(math.inf, math.inf), error

    best, (loss, error) = end, probe(end)
    correction = solve(error)
    length, bend = squares(step * scale), squares(correction * scale)
    straight = torch.ones_like(wanted)
    if not alike.all():  # among those, no single weight is worth protecting
        straight = (bend <= _MOST_BEND**2 * length) | (
            here.loss - loss + noise >= _AS_PREDICTED * expected
        )
        # Widths and rates have a pole at zero, and a step across it may land well by chance.
        crosses = (end * here.x < 0).any(1)
        straight &= ~crosses | (squares(error) <= _STRAIGHT**2 * squares(linear) + noise)
        # A leap may end on a plateau, where all looks straight. Its first part shows the bend.
        leap = (length > squares(here.x * scale)) & (bend > _LINEAR**2 * length)
        if (leap & wanted & straight).any():
            early = solve(probe(here.admit(problem.space, here.x + step * _EARLY))[1]) / _EARLY**2
            straight &= ~leap | (squares(early * scale) <= _MOST_BEND**2 * length)
        straight |= alike

    aim, misses = here.loss - expected, torch.zeros_like(loss)
    points, targets = [end], [end + correction]
    for _ in range(_MOST_CORRECTIONS):
        wanted = (
            wanted & straight & (loss - aim > _WORTH_CORRECTING * expected + noise) & (misses < 2)
        )
        if 2 * int(wanted.sum()) < len(end):  # a few fits are not worth a call for all
            break
        points.append(here.admit(problem.space, _extrapolate(points, targets, scale)))
        lower, error = probe(points[-1])
        targets.append(end + solve(error))
        misses += ~(lower - aim < _SHRINKS * (loss - aim))
        better = wanted & (lower < loss)
        best = torch.where(better[:, None], points[-1], best)
        loss = torch.where(better, lower, loss)
    ratio = (here.loss - loss + noise) / (expected + noise)
    return best, loss, torch.where(straight & (expected > 0), ratio, -math.inf)


def _extrapolate(points: list[Tensor], targets: list[Tensor], scale: Tensor) -> Tensor:
    """Anderson's mixing: the blend of the targets whose gaps from their points cancel best."""
    if len(points) == 1:
        return targets[-1]
    goals = torch.stack(targets, 1)
    gaps = (goals - torch.stack(points, 1)) * scale[:, None]
    changes = gaps[:, :-1] - gaps[:, -1:]
    gram = changes @ changes.mT
    gram.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE)
    shares = torch.linalg.solve_ex(gram, -changes @ gaps[:, -1, :, None]).result
    return targets[-1] + (shares.mT @ (goals[:, :-1] - goals[:, -1:]))[:, 0]
