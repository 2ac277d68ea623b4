"""What follows a rule's step: note its progress, check its end, and leave or stall."""

import math

import torch

from torch_sps.objective.smooth import Point
from torch_sps.objective.terms import Terms
from torch_sps.run.certificates import Field, is_ray, unbounded
from torch_sps.run.check import UNKNOWN, Error
from torch_sps.run.record import NOISE, RUNNING, STALLED, Record

from ._ending import NEAR, TOLERANCE, advice, error_at, is_stationary
from ._escapes import off_plateau, past_singularity
from ._iteration import Iteration, Outcome
from ._quasi_newton import MOST_ITERATIONS
from ._state import State
from ._units import BY_CURVATURE

#: Steps that together gain less than the share `_GAIN` of the loss, and do not halve the gradient.
_PATIENCE, _GAIN = 50, 1e-5
#: A step counts as one more for so many quasi-Newton iterations.
_ITERATIONS_A_STEP = 20
#: A step that gains nothing at all uses up a quarter of the patience.
_FUTILE = _PATIENCE / 4
#: A gradient that keeps this share of its norm has not improved.
_SAME = 0.99
#: A ray is followed when the loss has fallen by so many times its first size.
_PLUNGE = 1e6

_NOISY = (
    "has stopped gaining, because the closure gives another loss each time. Use all of the data in "
    "every step, with model.eval() and no random numbers; for minibatches use ProxAdamW or SPSAdam."
)


def conclude(
    iteration: Iteration,
    outcome: Outcome,
    state: State,
    record: Record,
    tolerance_grad: float | None,
    has_search: bool,
    adapts_units: bool,
) -> tuple[Point, str | None]:
    """Set the status. Return where the step ends, in the user's units, and any warning."""
    start, point, outward = iteration.start, outcome.point, iteration.objective.outward
    end, noise = outward(point), iteration.known_noise(point)
    if has_search:
        _follow_a_plunge(iteration, end)
    elif end.loss <= (state.best[1] if state.best else start.loss):
        state.best = None
    elif state.best is None:
        state.best = start.x.tolist(), start.loss

    is_futile = (
        point.loss >= start.loss - noise and point.gradient_norm > _SAME * start.gradient_norm
    )
    effort = 1.0 + outcome.iterations // _ITERATIONS_A_STEP if has_search else 0.5
    if outcome.held_back and not record.idle:  # λ is coming down from afar
        effort = 0.0
    elif is_futile and (has_search or is_stationary(iteration, start)):
        effort = _FUTILE
    gain = max(_GAIN * iteration.size(end.loss), noise)
    record.note([end.loss, end.gradient_norm], [gain, end.gradient_norm], effort)
    is_stuck = (point is start and not outcome.held_back) or record.idle >= _PATIENCE
    # Towards a degenerate minimum of zero, the loss would go on falling by factors for ever.
    has_vanished = abs(end.loss) < TOLERANCE**2 * iteration.first_loss
    is_endless = has_vanished and outcome.iterations == MOST_ITERATIONS
    is_stuck |= is_endless

    if tolerance_grad is not None and end.gradient_norm <= tolerance_grad:
        return end, None  # the next step says so, unless it can leave a saddle point
    is_at_rest = is_futile or is_stuck or outcome.spent
    error = UNKNOWN
    if is_at_rest or tolerance_grad is None:
        error = error_at(iteration, point, is_at_rest)
    if is_futile and error.value == error.beyond_rounding == math.inf and point is not start:
        point, error = start, error_at(iteration, start, is_at_rest)
    if tolerance_grad is not None:
        error = Error(max(error.value, 2 * TOLERANCE), error.beyond_rounding)
    lower = past_singularity(iteration, point) if error.beyond_rounding <= TOLERANCE else None
    if error.beyond_rounding <= TOLERANCE or is_stuck:
        lower = lower or off_plateau(iteration, point)
    if lower is not None:
        state.units = None
        record.reopen()
        return outward(lower), None
    is_stuck |= is_at_rest and error.beyond_rounding <= TOLERANCE
    may_retry = adapts_units and state.scaling != BY_CURVATURE and not is_endless
    if record.judge(error, TOLERANCE, is_stuck, may_retry):
        state.scaling, state.next_strength = BY_CURVATURE, 0.0
    if record.status == STALLED:
        return _stall(iteration, outward(point), state, record, has_search)
    end = end if record.status == RUNNING else outward(point)
    return end, _NOISY if record.status == NOISE else None


def _stall(
    iteration: Iteration, end: Point, state: State, record: Record, has_search: bool
) -> tuple[Point, str]:
    start = iteration.start
    again = iteration.objective.evaluate(start.x)
    if abs(again.loss - start.loss) > math.sqrt(iteration.epsilon) * abs(start.loss):
        record.status = NOISE
        return end, _NOISY
    if state.best is not None and not is_stationary(iteration, start):
        end = iteration.objective.evaluate(start.x.new_tensor(state.best[0]), beside=start)
    return end, (
        f"has stalled at a loss of {end.loss:.6g}, not known to be a minimum. "
        + advice(iteration, has_search)
    )


def _follow_a_plunge(iteration: Iteration, end: Point) -> None:
    """Raise if the loss falls without end along the step."""
    objective = iteration.objective
    start = objective.outward(iteration.start)
    x, move = start.x.double(), (end.x - start.x).double()
    has_run_off = move.abs().max() > torch.finfo(end.x.dtype).max ** 0.25
    falls = end.loss < min(start.loss - NEAR * abs(start.loss), 0.0)
    if falls and (end.loss < -_PLUNGE * abs(iteration.first_loss) or has_run_off):

        def gradient_at(point: torch.Tensor) -> torch.Tensor:
            return objective.outward(objective.at(point.to(end.x))).gradient.double()

        field = Field(gradient_at, start.loss, end.x.dtype, iteration.epsilon)
        if is_ray(Terms([], x), field, x, move, x.abs() + (x == 0), x[:0]):
            raise unbounded(field)
