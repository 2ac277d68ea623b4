"""Whether a fit that can go no further is solved. No test here depends on any unit."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import NOISE, ROUNDING, RUNNING, STALLED, TOLERANCE
from .._vectors import random_signs
from ._record import REAL_GAIN, Record
from ._search import Problem, Start, squares

CAUSES = (
    "No step lowers the loss as its Jacobian promises. Look for a kink (abs, relu, clamp) or a "
    "detach() in the residuals, or a parameter that runs off to infinity or to the edge of the "
    "model's domain. Start nearer the solution, set bounds, or use float64.",
    "Some parameters have lost their own effect on the residuals, as on a plateau or where two "
    "terms have merged. Start nearer the solution, set bounds, or use float64 or a simpler model.",
    "This is a saddle point, as when two like terms start alike. Start them at different values.",
    "The residuals or their derivatives are not finite. Check the data for NaN, and start inside "
    "the model's domain.",
    "The loss still falls after hundreds of steps, so a parameter may be running off to infinity. "
    "Start nearer the solution, or set bounds.",
)
STUCK, PLATEAU, SADDLE, NOT_FINITE, SLOW = range(len(CAUSES))

#: With more parameters than this, neither second derivatives nor the first rank are consulted.
MOST_PARAMETERS = 64


class Verdict(NamedTuple):
    status: Tensor
    cause: Tensor
    #: Where each fit was, unless a way down from a saddle point was found; and the loss there.
    x: Tensor
    loss: Tensor


def redundancy(problem: Problem, here: Start) -> Tensor:
    """How many combinations of the parameters have no effect. At the end it must be no more."""
    if here.x.shape[1] > MOST_PARAMETERS:
        return torch.full_like(here.loss, here.x.shape[1])
    return here.jacobian.outlook(here.residuals, torch.ones_like(here.free), problem.epsilon)[1]


def judge(problem: Problem, here: Start, final: Tensor, redundant: Tensor) -> Verdict:
    """A fit is left running if it is unsolved and this is not `final`, or if it has a way down.

    The measure is what an undamped step would gain, ‖Pr‖² with P the projection on J's columns.
    """
    gain, nullity, fading = here.jacobian.outlook(here.residuals, here.free, problem.epsilon)
    singular, small = nullity > 0, here.x.shape[1] <= MOST_PARAMETERS
    noise, enough = here.noise, problem.tolerance**2 * here.loss
    close = gain <= enough
    solved = close | (gain <= noise.square())
    if (final & ~solved).any():
        noise = torch.where(final, torch.fmax(noise, _measured_noise(problem, here)), noise)
        solved |= final & (gain <= 8 * here.blur(problem.epsilon, noise))
    blur = here.blur(problem.epsilon, noise)
    cause = torch.full_like(gain, STUCK)

    # A zero loss is the minimum. Anywhere else, J speaks only for the directions that it sees.
    suspect = solved & (here.loss > 16 * noise.square())
    dead = suspect & (here.free & (here.jacobian.norms == 0)).any(1)
    lost = dead & _is_plateau(problem, here) if dead.any() else dead
    lost |= suspect & (fading | (nullity > redundant)) & here.free.all(1)
    if small:
        effects = (here.jacobian.norms * here.x).square()
        unseen = (effects > 0) & (effects <= 8 * blur[:, None])  # as little as a gain may be
        lost |= suspect & (here.free & unseen).any(1)
    doubtful = lost | (suspect & singular) | (final & ~solved)
    solved &= ~lost
    cause[lost] = PLATEAU
    x, loss = here.x.clone(), here.loss.clone()
    if small and doubtful.any():
        curvature, slack = _Curvature(problem, here[doubtful]), enough + 8 * blur
        saddle = curvature.least < -(problem.epsilon**0.25)
        cause[doubtful] = torch.where(saddle & solved[doubtful], SADDLE, cause[doubtful])
        solved[doubtful] = curvature.is_minimum(slack[doubtful]) | (solved[doubtful] & ~saddle)
        x[doubtful], loss[doubtful] = curvature.descend()
        moves = loss < here.loss * (1 - REAL_GAIN * final) - slack
        x, loss = torch.where(moves[:, None], x, here.x), torch.where(moves, loss, here.loss)
        solved, final = solved & ~moves, final & ~moves
    success = torch.where(close & ~singular, TOLERANCE, ROUNDING)
    status = torch.where(solved, success, torch.where(final, STALLED, RUNNING))
    return Verdict(status.to(gain), cause, x, loss)


def complaint(record: Record) -> str:
    """The warning for a run that has ended with fits unsolved."""
    stalled, noisy = record.status == STALLED, record.status == NOISE
    reason = (
        CAUSES[int(record.cause[stalled].long().bincount().argmax())]
        if stalled.any()
        else "The closure changes from step to step, and the loss has stopped falling. Give every "
        "step the same data, without dropout."
    )
    if len(stalled) == 1:
        return f"GaussNewton has stopped short of a solution. {reason}"
    unsolved = (stalled | noisy).nonzero()[:, 0].tolist()
    listed = ", ".join(map(str, unsolved[:5])) + ", …" * (len(unsolved) > 5)
    return (
        f"{len(unsolved)} of {len(stalled)} fits have stopped short of a solution ({listed}), and "
        f"optimizer.solved is False for them. The commonest cause: {reason}"
    )


def _measured_noise(problem: Problem, here: Start) -> Tensor:
    """The rounding inside the closure, from a third difference over a very short distance.

    It lies to one side of x, so that a kink at x is not taken for noise.
    """
    stride = problem.epsilon ** (2 / 3) * here.x * random_signs(here.x[0]) * here.free
    ends = [problem.space.admit(here.x + k * stride, here.fits) for k in (1, 2, 3)]
    first, second, third = (problem.residuals.evaluate(end, here.fits) for end in ends)
    uneven = here.jacobian.push(ends[2] - here.x - 3 * (ends[1] - ends[0]))
    difference = third - here.residuals - 3 * (second - first) - uneven
    # More than this is a jump or a pole.
    return (squares(difference) / 20).sqrt().nan_to_num(0, 0).minimum(1000 * here.noise)


def _is_plateau(problem: Problem, here: Start) -> Tensor:
    """Whether parameters that have no effect here have one elsewhere, unlike unused ones."""
    x, dead = here.x, here.free & (here.jacobian.norms == 0)
    matters = torch.zeros_like(dead[:, 0])
    for elsewhere in (x / 1000, x + x.abs() + 1, torch.zeros_like(x), torch.ones_like(x)):
        end = problem.space.admit(torch.where(dead, elsewhere, x), here.fits)
        change = squares(problem.residuals.evaluate(end, here.fits) - here.residuals)
        # A bound that holds a term's amplitude at zero leaves 0/0 at some of these points.
        matters |= (change > here.blur(problem.epsilon)) | (change.isnan() & here.free.all(1))
    return matters


class _Curvature:
    """The true Hessian of some fits. JᵀJ leaves out what the residuals' own curvature adds."""

    def __init__(self, problem: Problem, here: Start) -> None:
        self._problem, self._here = problem, here
        hessian = problem.residuals.hessian()[here.rows]
        size = torch.maximum(hessian.diagonal(dim1=1, dim2=2).abs().sqrt(), here.jacobian.norms)
        weights = (here.free / torch.where(size > 0, size, 1.0)).nan_to_num(0, 0)
        scaled = (hessian * weights[:, None] * weights[..., None]).nan_to_num(0, 0, 0)
        self._values, vectors = torch.linalg.eigh(scaled + torch.diag_embed((~here.free).to(size)))
        self._directions = weights[..., None] * vectors
        #: Zero where the Hessian is not known.
        self.least = self._values[:, 0] * hessian.isfinite().all(2).all(1)

    def is_minimum(self, slack: Tensor) -> Tensor:
        """Which fits are at a strict minimum, to within `slack` of its loss."""
        here, values = self._here, self._values
        along = (here.gradient[:, None] @ self._directions)[:, 0]
        minimum = self.least > 64 * self._problem.epsilon
        minimum &= (along.square() / values).sum(1) <= slack
        # A loss that levels off towards infinity passes those tests, but rises on one side only.
        rise = 100 * slack
        offset = (self._directions @ (rise[:, None] / values).sqrt()[..., None])[..., 0]
        for sign in (1, -1) if minimum.any() else ():
            ratio = (self._move(sign * offset, minimum)[1] - here.loss) / (rise * here.free.sum(1))
            minimum &= (ratio > 0.5) & (ratio < 2)
        return minimum

    def descend(self) -> tuple[Tensor, Tensor]:
        """The best of some points along the direction of negative curvature, and its loss."""
        x, loss, negative = self._here.x, self._here.loss, self.least < 0
        offset = self._directions[..., 0] * (loss / -self.least).sqrt()[:, None]
        for power in range(10 if negative.any() else 0):
            end, lower = self._move(offset / (-2) ** power, negative)
            x, loss = torch.where((lower < loss)[:, None], end, x), torch.fmin(lower, loss)
        return x, loss

    def _move(self, offset: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        here = self._here
        end = here.admit(self._problem.space, here.x + offset.masked_fill(~chosen[:, None], 0.0))
        return end, squares(self._problem.residuals.evaluate(end, here.fits))
