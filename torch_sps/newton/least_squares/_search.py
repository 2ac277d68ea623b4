"""The Levenberg–Marquardt step: damp each fit's step until it brings what it promises."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._jacobians import Jacobian, Solver
from ._record import PerFit, Record
from ._residuals import Residuals, Space
from ._scale import MOST_SCALE, is_network

#: A step is refused if the correction for its curvature is longer than this share of it.
_MOST_BEND = 0.5
_MOST_CORRECTIONS = 8
#: Once most fits have found their step, the others go on searching in the next.
_TRIALS_FOR_A_FEW = 3
_TRIALS = 100


@dataclasses.dataclass
class Start(PerFit):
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

    def blur(self, epsilon: float, noise: Tensor | None = None) -> Tensor:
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
    #: The fits for which the damped step promised next to nothing.
    quiet: Tensor
    trials: int


def squares(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()


def search(problem: Problem, start: Start, record: Record, scales: Tensor) -> Outcome:
    """Step where a step can be found, and update the record's loss, damping and promise."""
    x, blur = start.x.clone(), record.blur
    quiet, pending = torch.zeros_like(start.free[:, 0]), torch.ones_like(start.free[:, 0])
    floor, enough = start.noise.square() / 4, problem.tolerance**2 * start.loss
    for trial in range(_TRIALS):
        here, rows = start[pending], pending.nonzero()[:, 0]
        damping, scale = record.damping[rows], scales[rows]
        end, promise, solve = _propose(problem.space, here, scale, damping)
        # A gain that the loss cannot confirm is trusted while it shrinks and the step is short.
        blind, last = promise.abs() <= blur[rows], promise.abs() <= enough[rows]
        long = squares((end - here.x) * scale) > 1e-4 * squares(here.x * scale)
        idle = blind & ((promise > 0.9 * record.promise[rows]) | (trial > 0))
        idle |= (promise.abs() <= floor[rows]) | ((blind | last) & long)
        idle |= promise.isfinite() & (end == here.x).all(1)
        last |= idle
        quiet[rows[last]], pending[rows[last]] = True, False
        if idle.all():
            break
        end, loss, ratio = _attempt(problem, here, end, solve, scale, blur[rows], ~idle)
        taken = (ratio >= 1e-3) & ~idle
        done = rows[taken]
        x[done], record.loss[done], record.promise[done] = end[taken], loss[taken], promise[taken]
        pending[done] = False
        relief = (1 - (2 * ratio - 1) ** 3).clamp(min=0.1)
        factor = torch.where(taken, relief, torch.where(idle, 1.0, min(2.0 ** (trial + 1), 16.0)))
        record.damping[rows] = (damping * factor).clamp(min=(problem.epsilon / MOST_SCALE) ** 2)
        left = int(pending.sum())
        if not left or (trial + 1 >= _TRIALS_FOR_A_FEW and 2 * left < len(x)):
            break
    else:
        quiet |= pending
    return Outcome(x, quiet, trial + 1)


def _propose(
    space: Space, here: Start, scale: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor, Solver]:
    """The end of the damped step, the decrease that it promises, and the solver that gave it."""
    x, jacobian = here.x, here.jacobian
    weights = torch.where(here.free & (scale > 0), 1 / scale, 0.0)
    solve = jacobian.solver(weights, damping)
    step = solve(here.residuals)
    end, promise = x + step, -(step * here.gradient).sum(1)
    # An entry that would cross its bound stops there, and the others make up for it.
    for _ in range(0 if space.bounds is None else 4):
        inside = space.clamp(end, here.fits)
        crossed = (inside - end).abs() > 0
        if not crossed.any():
            break
        weights = weights.masked_fill(crossed, 0.0)
        base = torch.where(weights == 0, inside, x)
        solve = jacobian.solver(weights, damping)
        end = base + solve(here.residuals + jacobian.push(base - x))
    return here.admit(space, end), promise, solve


def _attempt(
    problem: Problem,
    here: Start,
    end: Tensor,
    solve: Solver,
    scale: Tensor,
    blur: Tensor,
    wanted: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Bend a step along the valley. Return its end, the loss there, and actual ÷ expected gain.

    What the residuals do beyond the linear model is solved for with the same factor. The first
    such correction is the geodesic acceleration, with the step itself as the difference.
    """
    step = end - here.x
    linear = here.jacobian.push(step)
    expected = -2 * (step * here.gradient).sum(1) - squares(linear)

    def probe(point: Tensor) -> tuple[Tensor, Tensor]:
        """The loss at a point, and the linear model's error there."""
        found = problem.residuals.evaluate(point, here.fits)
        foreseen = linear if point is end else here.jacobian.push(point - here.x)
        error = (found - here.residuals).sub_(foreseen)
        return squares(found).nan_to_num(math.inf, math.inf), error

    best, (loss, error) = end, probe(end)
    correction = solve(error)
    length, bend = squares(step * scale), squares(correction * scale)
    straight = torch.ones_like(wanted)
    if not is_network(problem.space):  # there, no single weight is worth protecting
        straight = (bend <= _MOST_BEND**2 * length) | (here.loss - loss + blur >= 0.9 * expected)
        # Widths and rates have a pole at zero, and a step across it may land well by chance.
        crosses = (end * here.x < 0).any(1)
        straight &= ~crosses | (squares(error) <= 0.01 * squares(linear) + blur)
        # A leap may end on a plateau, where all looks straight. Its first part shows the bend.
        leap = (length > squares(here.x * scale)) & (bend > 1e-6 * length)
        if (leap & wanted & straight).any():
            early = solve(probe(here.admit(problem.space, here.x + step / 50))[1]) * 50**2
            straight &= ~leap | (squares(early * scale) <= _MOST_BEND**2 * length)

    aim, misses = here.loss - expected, torch.zeros_like(loss)
    points, targets = [end], [end + correction]
    for _ in range(_MOST_CORRECTIONS):
        wanted = wanted & straight & (loss - aim > 0.05 * expected + blur) & (misses < 2)
        if 2 * int(wanted.sum()) < len(end):  # a few fits are not worth a call for all
            break
        points.append(here.admit(problem.space, _extrapolate(points, targets, scale)))
        lower, error = probe(points[-1])
        targets.append(end + solve(error))
        misses += ~(lower - aim < 0.9 * (loss - aim))
        better = wanted & (lower < loss)
        best = torch.where(better[:, None], points[-1], best)
        loss = torch.where(better, lower, loss)
    ratio = (here.loss - loss + blur) / (expected + blur)
    return best, loss, torch.where(straight & (expected > 0), ratio, -math.inf)


def _extrapolate(points: list[Tensor], targets: list[Tensor], scale: Tensor) -> Tensor:
    """Anderson's mixing: the blend of the targets whose gaps from their points cancel best."""
    if len(points) == 1:
        return targets[-1]
    goals = torch.stack(targets, 1)
    gaps = (goals - torch.stack(points, 1)) * scale[:, None]
    changes = gaps[:, :-1] - gaps[:, -1:]
    gram = changes @ changes.mT
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-10)
    shares = torch.linalg.solve_ex(gram, -changes @ gaps[:, -1, :, None]).result
    return targets[-1] + (shares.mT @ (goals[:, :-1] - goals[:, -1:]))[:, 0]
