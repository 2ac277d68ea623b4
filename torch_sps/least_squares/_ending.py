"""The end test of a fit. It only reads, and no part of it depends on any unit.

A fit is solved if each entry of Jᵀr is small beside its terms, and an undamped step would gain next
to nothing: ‖Pr‖², with P the projection on J's columns. J speaks only for the directions that it
sees, so a fit that has lost some is judged by the true Hessian.
"""

import numpy as np
import torch
from torch import Tensor

from torch_sps.linalg.vectors import random_signs
from torch_sps.run.check import ULPS, Error, backward_error
from torch_sps.run.record import NOISE, STALLED, Record

from ._escapes import MOST_PARAMETERS, Curvature
from ._search import Problem, Start, squares

CAUSES = (
    "No step lowers the loss as its Jacobian predicts. Look for a kink (abs, relu, clamp) or a "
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

#: The share of x over which the closure's own rounding is measured. It spans many ulps of a model
#: that runs in float32, and a smooth one's third difference is lost in those of float64.
_STRIDE = 1e-5
#: Rounding is at most so many ulps of the parameters, or a few of float32. More is a jump.
_MOST_ULPS, _SINGLE = 1000, ULPS * torch.finfo(torch.float32).eps


def redundancy(problem: Problem, here: Start) -> Tensor:
    """How many combinations of the parameters have no effect. At the end it must be no more."""
    if here.x.shape[1] > MOST_PARAMETERS:
        return torch.full_like(here.loss, here.x.shape[1])
    return here.jacobian.undamped(here.residuals, torch.ones_like(here.free), problem.epsilon)[1]


def check(
    problem: Problem, here: Start, final: Tensor, redundant: Tensor
) -> tuple[Error, Tensor, Tensor]:
    """Each fit's error, the likely cause if it stalls, and whether a lower point is worth seeking.

    Rounding inside the closure is measured only where this is the `final` attempt.
    """
    gain, nullity, fading = here.jacobian.undamped(here.residuals, here.free, problem.epsilon)
    noise, enough, small = (
        here.noise,
        problem.tolerance**2 * here.loss,
        here.x.shape[1] <= MOST_PARAMETERS,
    )
    floor = noise.square()
    if (final := final & (gain > enough.maximum(floor))).any():
        noise = torch.where(final, torch.fmax(noise, _measured_noise(problem, here)), noise)
        floor = torch.where(final, ULPS * here.loss_noise(problem.epsilon, noise), floor)
    slack = enough + ULPS * here.loss_noise(problem.epsilon, noise)
    error = backward_error(gain.sqrt()[:, None], here.loss.sqrt()[:, None], floor.sqrt()[:, None])
    norms, gradient = here.jacobian.norms, here.gradient * here.free
    terms = here.jacobian.terms(here.residuals) + norms.square() * here.x.abs()
    error = error.worse(backward_error(gradient, terms, norms * floor.sqrt()[:, None]))

    # A zero loss is the minimum. Anywhere else, parameters may have lost their effect.
    suspect = (error.beyond_rounding <= problem.tolerance) & (here.loss > 2 * ULPS * noise.square())
    dead = suspect & (here.free & (norms == 0)).any(1)
    lost = dead & _is_plateau(problem, here) if dead.any() else dead
    lost |= suspect & (fading | (nullity > redundant)) & here.free.all(1)
    if small:
        effects = (norms * here.x).square()
        lost |= suspect & (here.free & (effects > 0) & (effects <= (slack - enough)[:, None])).any(
            1
        )
    cause = torch.where(lost, PLATEAU, STUCK).to(gain)
    unsolved = final & (error.beyond_rounding > problem.tolerance)
    doubtful = (lost | (suspect & (nullity > 0)) | unsolved) & small
    beyond = error.beyond_rounding.masked_fill(lost, torch.inf)
    if doubtful.any():
        curvature = Curvature(problem, here[doubtful])
        saddle = (curvature.least < -(problem.epsilon**0.25)) & suspect[doubtful]
        cause[doubtful] = torch.where(saddle & ~lost[doubtful], SADDLE, cause[doubtful])
        known = beyond[doubtful].masked_fill(saddle, torch.inf)
        beyond[doubtful] = known.masked_fill(curvature.is_minimum(slack[doubtful]), 0.0)
    # A singular J leaves the point undetermined, so its tolerance says too little.
    value = error.value.clamp(min=2 * problem.tolerance * (nullity > 0)).maximum(beyond)
    return Error(value, beyond), cause, doubtful | dead


def complaint(record: Record, causes: Tensor) -> str:
    """The warning for a run that has ended with fits unsolved."""
    stalled, noisy = record.status == STALLED, record.status == NOISE
    reason = (
        CAUSES[np.bincount(causes.cpu().long().numpy()[stalled]).argmax()]
        if stalled.any()
        else "The closure changes from step to step, and the loss has stopped falling. Give every "
        "step the same data, without dropout."
    )
    if len(stalled) == 1:
        return f"GaussNewton has stopped short of a solution. {reason}"
    unsolved = np.flatnonzero(stalled | noisy).tolist()
    listed = ", ".join(map(str, unsolved[:5])) + ", …" * (len(unsolved) > 5)
    return (
        f"{len(unsolved)} of {len(stalled)} fits have stopped short of a solution ({listed}), and "
        f"optimizer.solved is False for them. The commonest cause: {reason}"
    )


def _measured_noise(problem: Problem, here: Start) -> Tensor:
    """The rounding inside the closure, from a third difference over a very short distance.

    It lies to one side of x, so that a kink at x is not taken for noise.
    """
    stride = max(_STRIDE, problem.epsilon ** (2 / 3)) * here.x * random_signs(here.x[0]) * here.free
    ends = [problem.space.admit(here.x + k * stride, here.fits) for k in (1, 2, 3)]
    first, second, third = (problem.residuals.evaluate(end, here.fits) for end in ends)
    uneven = here.jacobian.jvp(ends[2] - here.x - 3 * (ends[1] - ends[0]))
    difference = third - here.residuals - 3 * (second - first) - uneven
    most = here.noise * max(_MOST_ULPS, _SINGLE / problem.epsilon)
    # The coefficients 1, 3, 3, 1 have squares that sum to 20.
    return (squares(difference) / 20).sqrt().nan_to_num(0, 0).minimum(most)


def _is_plateau(problem: Problem, here: Start) -> Tensor:
    """Whether parameters that have no effect here have one elsewhere, unlike unused ones."""
    x, dead = here.x, here.free & (here.jacobian.norms == 0)
    matters = torch.zeros_like(dead[:, 0])
    for elsewhere in (x / 1000, x + x.abs() + 1, torch.zeros_like(x), torch.ones_like(x)):
        end = problem.space.admit(torch.where(dead, elsewhere, x), here.fits)
        change = squares(problem.residuals.evaluate(end, here.fits) - here.residuals)
        # A bound that holds a term's amplitude at zero leaves 0/0 at some of these points.
        matters |= (change > here.loss_noise(problem.epsilon)) | (change.isnan() & here.free.all(1))
    return matters
