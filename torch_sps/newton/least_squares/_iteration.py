"""One step of every fit that is still running."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.endings import NotFiniteError

from .._base import RUNNING, STALLED, TOLERANCE
from ._jacobians import Matrix, linearize
from ._record import PATIENCE, Record
from ._residuals import Residuals, Space
from ._scale import choose_scale, first_damping, remember_sizes
from ._search import Problem, Start, search, squares
from ._verdict import MOST_PARAMETERS, NOT_FINITE, SLOW, judge, redundancy


class Options(NamedTuple):
    solver: str
    tolerance: float
    tolerance_grad: float | None
    #: The most passes through the graph that conjugate gradients have needed in a step.
    passes: int


class Result(NamedTuple):
    x: Tensor
    record: Record
    #: The sum over the fits that are finite, at the start of the step.
    loss: float
    gradient_norm: float = 0.0
    trials: int = 0
    passes: int = 0


def iterate(
    residuals: Residuals,
    space: Space,
    record: Record,
    options: Options,
    check: Callable[[Tensor], None] | None,
) -> Result:
    """Take the step, and bring `record` up to date. `check` is shown the Jacobian."""
    x = space.start.clone()
    if not (record.status == RUNNING).any():
        _reopen_changed(residuals, space, record, x, record.status != RUNNING)
    running = record.status == RUNNING
    if not running.any():
        return Result(x, record, _total(record.loss))
    fits, own = space.every_fit[running], record[running]
    if x.shape[1] <= MOST_PARAMETERS and (singular := (own.age == 1) & (own.redundant > 0)).any():
        tamer = _least_redundancy(residuals, space, x[fits[singular]], fits[singular], options)
        own.redundant[singular] = own.redundant[singular].minimum(tamer)
    values = residuals.expand(x[fits], fits)
    if not values.shape[1]:
        raise ValueError("The closure returned no residuals: all its tensors are empty.")
    own.begin(squares(values))
    loss = _total(record.loss[~running]) + _total(own.loss)
    problem = Problem(residuals, space, residuals.epsilon(), options.tolerance)
    start = _linear_model(problem, x[fits], fits, values, options)
    if check is not None and isinstance(start.jacobian, Matrix):
        check(start.jacobian.columns)

    finite = (start.loss + start.jacobian.norms.sum(1)).isfinite()
    if len(fits) == space.count and not finite.any():
        raise NotFiniteError(
            "At the current parameters the residuals or their derivatives are not finite. Nothing "
            "was changed. Check the data for NaN, and start inside the model's domain."
        )
    own.status[~finite], own.cause[~finite] = STALLED, NOT_FINITE
    slopes = 2 * squares(start.gradient * start.free).sqrt()
    if options.tolerance_grad is not None:
        own.status[finite & (slopes <= options.tolerance_grad)] = TOLERANCE
    own.blur = start.blur(problem.epsilon).nan_to_num(0, 0)
    going, trials = own.status == RUNNING, 0
    if going.any():
        part = own[going]
        x[fits[going]], trials = _advance(problem, start[going], part)
        own.put(going, part)
    record.put(running, own)
    if len(fits) < space.count and not (record.status == RUNNING).any():
        _reopen_changed(residuals, space, record, x, ~running)
    return Result(x, record, loss, _total(slopes.square()) ** 0.5, trials, start.jacobian.passes)


def _linear_model(
    problem: Problem, x: Tensor, fits: Tensor, values: Tensor, options: Options
) -> Start:
    solver = "cholesky" if problem.space.count > 1 else options.solver
    jacobian = linearize(problem.residuals, x, values, solver, options.passes)
    gradient = jacobian.pull(values)
    return Start(
        fits=fits,
        rows=problem.space.every_fit[: len(fits)],
        x=x,
        residuals=values,
        loss=squares(values),
        jacobian=jacobian,
        gradient=gradient,
        free=~problem.space.held(x, gradient, fits),
        noise=problem.epsilon * squares(jacobian.norms * x).sqrt(),
    )


def _least_redundancy(
    residuals: Residuals, space: Space, x: Tensor, fits: Tensor, options: Options
) -> Tensor:
    """Redundant parameters are so everywhere. A model that is only saturated is not, nearer 0."""
    least = torch.full_like(x[:, 0], x.shape[1])
    for point in (space.admit(x / divisor, fits) for divisor in (2, 8, 64)):
        if (usable := squares(residuals.evaluate(point, fits)).isfinite()).any():
            values = residuals.expand(point[usable], fits[usable])
            problem = Problem(residuals, space, residuals.epsilon(), options.tolerance)
            there = _linear_model(problem, point[usable], fits[usable], values, options)
            norms = there.jacobian.norms
            sound = (norms.isfinite() & (norms > 0)).all(1)
            least[usable] = least[usable].minimum(
                redundancy(problem, there).where(sound, x.shape[1])
            )
    return least


def _advance(problem: Problem, start: Start, record: Record) -> tuple[Tensor, int]:
    norms, new = start.jacobian.norms, record.damping == 0
    record.sizes = remember_sizes(record.sizes, start.x, norms, start.loss)
    scale = choose_scale(problem.space, norms, record.sizes)
    # A start may be special, as one with an amplitude of zero is.
    if (early := (record.redundant > 0) & (record.age < 8)).any():
        record.redundant[early] = record.redundant[early].minimum(redundancy(problem, start[early]))
    if new.any():
        record.damping[new] = first_damping(problem.space, norms, scale)[new]
    # The columns' own norms hold no parameter back more than another.
    scale = torch.where(record.retried[:, None] > 0, norms, scale)
    x, quiet, trials = search(problem, start, record, scale)
    record.note_progress()
    quiet |= record.idle_steps >= PATIENCE
    if quiet.any():
        verdict = judge(problem, start[quiet], record.retried[quiet] > 0, record.redundant[quiet])
        record.status[quiet], record.cause[quiet] = verdict.status, verdict.cause
        escaped = verdict.loss < start.loss[quiet]
        rows = quiet.nonzero()[escaped, 0]
        x[rows], record.loss[rows] = verdict.x[escaped], verdict.loss[escaped]
        record.retry(quiet & (record.status == RUNNING), problem.epsilon**2)
    if problem.space.count > 1:  # one fit that runs off must not keep all the others waiting
        late = (record.status == RUNNING) & (record.age >= PATIENCE * (x.shape[1] + 1))
        record.status[late], record.cause[late] = STALLED, SLOW
    return x, trials


def _reopen_changed(
    residuals: Residuals, space: Space, record: Record, x: Tensor, ended: Tensor
) -> None:
    """A fit that `ended` before this step starts anew if its data or parameters were changed."""
    loss = squares(residuals.expand(x, space.every_fit))
    changed = ended & record.differs(loss)
    # Among all fits, rounding may differ from that among a few.
    record.loss = torch.where(ended, record.loss, loss)
    record.put(changed, Record.fresh(x[changed]))


def _total(losses: Tensor) -> float:
    return float(losses.nan_to_num(0, 0).sum())
