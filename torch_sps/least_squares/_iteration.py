"""One step of every fit that is still running."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.endings import NotFiniteError
from torch_sps.objective.residuals import Residuals, Space
from torch_sps.run.check import Error
from torch_sps.run.record import RUNNING, Record

from ._ending import NOT_FINITE, SLOW, check, redundancy
from ._escapes import MOST_PARAMETERS, lower_point
from ._jacobians import Matrix
from ._linearization import Options, linear_model
from ._scale import choose_scale, first_damping, have_like_units, remember_sizes
from ._search import Problem, Start, search, squares
from ._sparse import Sparse
from ._state import State
from ._watchdog import undamped_run

#: Steps in a row that gain less than the share `_GAIN` of the loss, and leave as far to go.
_PATIENCE, _GAIN = 50, 1e-4
#: The first steps, in which the Jacobian's rank is taken as the model's own.
_EARLY = 8
#: The fractions of the start at which that rank is looked at too.
_TAMER = (1 / 2, 1 / 8, 1 / 64)


class Result(NamedTuple):
    x: Tensor
    state: State
    record: Record
    #: The sum over the fits that are finite, at the start of the step.
    loss: float
    gradient_norm: float = 0.0
    trials: int = 0
    passes: int = 0


def iterate(
    residuals: Residuals,
    space: Space,
    state: State,
    record: Record,
    options: Options,
    inspect: Callable[[Tensor], None] | None,
) -> Result:
    """Take the step, and bring `state` and `record` up to date. `inspect` is shown the Jacobian."""
    x = space.start.clone()
    if not np.any(record.status == RUNNING):
        _begin(state, record, squares(residuals.expand(x, space.every_fit)))
    running = _tensor(record.status == RUNNING, x)
    if not running.any():
        return Result(x, state, record, _total(state.loss))
    fits = space.every_fit[running]
    problem = Problem(residuals, space, space.params.epsilon, options.tolerance)
    singular = running & (state.age == 1) & (state.redundant > 0)
    if x.shape[1] <= MOST_PARAMETERS and singular.any():
        tamer = _least_redundancy(problem, x[singular], space.every_fit[singular], options)
        state.redundant[singular] = state.redundant[singular].minimum(tamer)
    values = residuals.expand(x[fits], fits)
    if not values.shape[1]:
        raise ValueError("The closure returned no residuals: all its tensors are empty.")
    _begin(state, record, state.loss.index_copy(0, fits, squares(values)))
    loss, problem = _total(state.loss), problem._replace(epsilon=residuals.epsilon())
    first_loss = x.new_tensor(record.first_loss).expand(len(x))[fits]
    start = linear_model(problem, x[fits], fits, values, options, first_loss.sqrt()[:, None])
    if inspect is not None and isinstance(start.jacobian, Matrix):
        inspect(start.jacobian.columns)

    finite = (start.loss + start.jacobian.norms.sum(1)).isfinite()
    if len(fits) == space.count and not finite.any():
        raise NotFiniteError(
            "At the current parameters the residuals or their derivatives are not finite. Nothing "
            "was changed. Check the data for NaN, and start inside the model's domain."
        )
    noise = state.noise[fits] = start.loss_noise(problem.epsilon).nan_to_num(0, 0)
    state.cause[fits[~finite]] = NOT_FINITE
    slopes = 2 * squares(start.gradient * start.free).sqrt()
    enough = -1.0 if options.tolerance_grad is None else options.tolerance_grad
    is_done = finite & (slopes <= enough)
    # For each fit: both errors, and whether it is stuck and may retry.
    found = x.new_zeros(4, len(x))
    found[:2], found[2, fits[~finite]] = torch.inf, 1
    found[:2, fits[is_done]], going, trials = 0, finite & ~is_done, 0
    may_leap = isinstance(start.jacobian, Sparse) and start.jacobian.is_factored and going.all()
    if may_leap and state.damping == 0 and (leap := undamped_run(problem, start, options)):
        x, state.loss = leap
        state.damping[:], trials = problem.epsilon**2, 1
    elif going.any():
        chosen = running.index_put((fits,), going)
        x[chosen], found[:, chosen], trials = _advance(problem, start[going], state, record, chosen)
    value, beyond, is_stuck, may_retry = found.cpu().numpy()
    retries = record.judge(Error(value, beyond), options.tolerance, is_stuck > 0, may_retry > 0)
    if retries.any():  # old scales or too much damping may be all that holds these fits back
        state.damping[_tensor(retries, x)] = problem.epsilon**2
        state.predicted[_tensor(retries, x)] = torch.inf
    record.end(state.loss.cpu()[None].clone())
    if len(fits) < space.count and not np.any(record.status == RUNNING):
        # The fits that ended earlier may have had their data changed since.
        state.noise[fits] = torch.inf  # among all fits, rounding may differ from that among a few
        _begin(state, record, squares(residuals.expand(x, space.every_fit)))
        state.noise[fits] = noise
    gradient_norm = _total(slopes.square()) ** 0.5
    return Result(x, state, record, loss, gradient_norm, trials, start.jacobian.passes)


def _begin(state: State, record: Record, loss: Tensor) -> None:
    ended = record.status != RUNNING
    changed = record.begin(loss.cpu()[None].clone(), state.noise.cpu().numpy(), record.options)
    if changed.any():
        anew = _tensor(changed & ended, loss)
        state.put(anew, State.of(0 * state.sizes[anew], {}))
        state.predicted[_tensor(changed, loss)], state.age[_tensor(changed, loss)] = torch.inf, 0
    state.loss = loss


def _least_redundancy(problem: Problem, x: Tensor, fits: Tensor, options: Options) -> Tensor:
    """Redundant parameters are so everywhere. A model that is only saturated is not, nearer 0."""
    least, residuals = torch.full_like(x[:, 0], x.shape[1]), problem.residuals
    for point in (problem.space.admit(x * fraction, fits) for fraction in _TAMER):
        if (usable := squares(residuals.evaluate(point, fits)).isfinite()).any():
            values = residuals.expand(point[usable], fits[usable])
            problem = problem._replace(epsilon=residuals.epsilon())
            there = linear_model(problem, point[usable], fits[usable], values, options)
            norms = there.jacobian.norms
            sound = (norms.isfinite() & (norms > 0)).all(1)
            least[usable] = least[usable].minimum(
                redundancy(problem, there).where(sound, x.shape[1])
            )
    return least


def _advance(
    problem: Problem, start: Start, whole: State, record: Record, chosen: Tensor
) -> tuple[Tensor, Tensor, int]:
    """Step the chosen fits. Return their ends, what the record is to judge, and the trials."""
    state, retried = whole[chosen], _tensor(record.retried, chosen)[chosen]
    norms, new = start.jacobian.norms, state.damping == 0
    state.sizes = remember_sizes(state.sizes, start.x, norms, start.loss)
    if (unknown := state.alike.isnan()).any():
        state.alike[unknown] = have_like_units(start.jacobian, state.sizes)[unknown].to(norms)
    scale = choose_scale(norms, state.sizes, state.alike > 0)
    # A start may be special, as one with an amplitude of zero is.
    if (early := (state.redundant > 0) & (state.age < _EARLY)).any():
        state.redundant[early] = state.redundant[early].minimum(redundancy(problem, start[early]))
    if new.any():
        state.damping[new] = first_damping(norms, scale, state.alike > 0)[new]
    # The columns' own norms hold no parameter back more than another.
    x, is_due, is_stuck, trials = search(
        problem, start, state, scale.where(~retried[:, None], norms)
    )
    state.age += 1
    whole.put(chosen, state)
    # Progress is a lower loss, or, where that hardly moves any more, a shorter way to go.
    loss, noise, predicted = (t.cpu().numpy() for t in (whole.loss, whole.noise, whole.predicted))
    predicted = np.where(record.retried, np.inf, predicted)
    record.note([loss, predicted], [_GAIN * loss + noise, 3 * predicted])
    is_stuck |= _tensor(record.idle >= _PATIENCE, chosen)[chosen]
    is_due |= is_stuck
    errors = x.new_full((2, len(x)), torch.inf)
    if is_due.any():
        here, final = start[is_due], (retried & is_stuck)[is_due]
        error, state.cause[is_due], is_doubtful = check(
            problem, here, final, state.redundant[is_due]
        )
        errors[:, is_due] = torch.stack(error)
        if is_doubtful.any():
            rows = is_due.nonzero()[is_doubtful, 0]
            end, lower = lower_point(problem, here[is_doubtful], _GAIN * final[is_doubtful])
            escaped = lower < start.loss[rows]
            rows, end, lower = rows[escaped], end[escaped], lower[escaped]
            x[rows], state.loss[rows], errors[:, rows], is_stuck[rows] = (
                end,
                lower,
                torch.inf,
                False,
            )
            state.predicted[rows], state.damping[rows] = torch.inf, 0
    may_retry = ~retried
    if problem.space.count > 1:  # one fit that runs off must not keep all the others waiting
        late = ~is_stuck & (state.age >= _PATIENCE * (x.shape[1] + 1))
        state.cause[late], is_stuck[late], may_retry[late] = SLOW, True, False
    whole.put(chosen, state)
    return x, torch.cat([errors, torch.stack([is_stuck, may_retry])]), trials


def _tensor(values: object, like: Tensor) -> Tensor:
    """One of the record's fields, for every fit."""
    return torch.tensor(np.asarray(values), device=like.device).expand(len(like))


def _total(losses: Tensor) -> float:
    return float(losses.nan_to_num(0, 0).sum())
