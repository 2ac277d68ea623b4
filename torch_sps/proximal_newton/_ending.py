"""What a proximal Newton step tells the record: its error, its progress, and why it stalled."""

import math

import torch
from torch import Tensor

from torch_sps.linalg.spectral import Subspace
from torch_sps.linalg.vectors import dot, norm
from torch_sps.objective.smooth import Point
from torch_sps.objective.terms import Block
from torch_sps.prox.builtin import is_built_in
from torch_sps.run.check import ULPS, Candidate, Error, Typical, first_order
from torch_sps.run.record import NOISE, STALLED, Record

from ._jacobians import envelope_hessian
from ._model import TOLERANCE
from ._multipliers import FORCING
from ._step import SLIGHT_DAMPING, ProximalStep, Report

#: Steps in a row without progress.
_PATIENCE = 10
#: The model's error up to which its solution counts as feasible.
_SOLVED = 1e-9
#: The share of the objective that may be hidden in directions whose curvature rounding hides.
_HIDDEN = 1e-4
#: An objective of this share of the largest that the run has seen is zero.
_NOTHING = 1e-36
#: In the search for a saddle point: the products, the penalty that stands for the constraints, the
#: curvature in the metric that is clearly negative, and the move away, as a share of x's size.
_PRODUCTS, _PENALTY, _NEGATIVE, _NUDGE = 30, 1e6, -1e-3, 1e-2


def conclude(
    step: ProximalStep, report: Report, record: Record, tolerance_grad: float | None
) -> tuple[Point, str | None]:
    """Set the status. Return where the step ends, and a warning if that is short of a solution."""
    state, (model, answer, move, predicted, share, end) = step.state, report
    taken, gradient = end.x.double() - step.x, end.gradient.double()
    pull, metric = step.terms.matrix.adjoint(answer.y), answer.scales.metric
    # The decrement is pᵀBp, plus the square of what the model did not foresee. A step that is short
    # because it was damped proves nothing.
    surprise = gradient - step.gradient - model.system.hessian.times(taken)
    unforeseen = dot(surprise, surprise / metric) if share == 1 else dot(move, metric * move)
    decrement = (predicted + unforeseen) * max(1.0, state.damping / SLIGHT_DAMPING)
    # The error that a rough solution leaves may be what keeps the decrement up.
    state.ceiling = 1.0 if decrement < state.decrement / 2 else answer.error / 10
    if max(state.error, answer.error) <= FORCING:  # an infeasible point's objective says nothing
        state.level += end.loss - step.start.loss + dot(pull, taken)
    state.decrement, state.error = decrement, answer.error
    state.extent = max(state.extent, step.scales.share, answer.scales.share)

    natural = answer.scales.share * len(move)
    objective = abs(end.loss) + dot(answer.y.abs(), answer.points.abs())
    objective += dot(gradient.abs(), end.x.double().abs())
    noise = 2 * ULPS * model.epsilon * (objective + 2 * ULPS * model.epsilon * natural)
    size = min(objective, natural) + TOLERANCE**2 * natural + _NOTHING * state.extent
    error = Error(math.sqrt(decrement / size), math.sqrt(max(decrement - noise, 0.0) / size))
    # Where only the damping has stopped the move, a move as long as x might gain this much.
    is_flat = dot((model.damping * answer.move).abs(), step.x.abs()) > _HIDDEN * size + noise
    if is_flat:
        error = error.worse(Error(*[_HIDDEN**0.5] * 2))
    # Along a direction that the precision cannot resolve, the objective may creep down for ever.
    creeps = is_flat and state.damping <= ULPS * model.epsilon
    measures = [math.inf if creeps else state.level, decrement, max(answer.error, _SOLVED)]
    record.note(measures, [noise + TOLERANCE * decrement, *measures[1:]])
    may_end = error.value <= TOLERANCE or (record.idle and error.beyond_rounding <= TOLERANCE)
    if may_end:
        state.ceiling, x = 0.0, end.x.double()
        sizes = answer.scales.typical(x, state.extent)
        curvature, usual = (model.system.hessian.row_squares(v * v).sqrt() for v in (x, sizes))
        # The method knows a user's prox by differences, which costs a third of its digits.
        users = [
            torch.finfo(b.dtype).eps ** (2 / 3) for b in step.terms.blocks if not is_built_in(b.op)
        ]
        candidate = Candidate(x, answer.y, gradient, curvature, max([model.epsilon, *users]))
        error = error.worse(first_order(step.terms, candidate, Typical(sizes, usual)))
    if tolerance_grad is not None:
        is_met = (
            share == 1 and norm(gradient + pull) <= tolerance_grad and answer.error <= TOLERANCE
        )
        error = error._replace(value=0.0 if is_met else max(error.value, 2 * TOLERANCE))
    elif may_end and (away := _from_saddle(step, report)) is not None:
        error, end = Error(math.inf, math.inf), away
    record.judge(error, TOLERANCE, record.idle >= _PATIENCE)
    step.adapt_damping(report)
    if record.status == NOISE:
        return end, (
            "The closure's loss changes from step to step, and has stopped falling. Use the same "
            "data in every step, or use SPSAdam for minibatches."
        )
    if record.status != STALLED:
        return end, None
    return end, f"The run stalled short of a solution, at an error of {error.value:.0e}. " + (
        "The loss does not follow its derivatives, or is too ill-conditioned. If it has a kink "
        '(abs, max, a norm), make that term a regularizer, with a "map" if need be. Otherwise use '
        "float64, centre the data and drop redundant features."
        if step.diagnose(model, move) and answer.error <= max(_SOLVED, model.epsilon)
        else "Check that the constraints leave some room and that your own operators are convex. "
        'A large problem may need solver="cholesky", or ProjectiveSplitting.'
    )


def _from_saddle(step: ProximalStep, report: Report) -> Point | None:
    """A point nearby, if the loss curves down in a direction that no regularizer holds."""
    model, (_, y, points, _, scales) = report.model, report.answer
    if bool((model.damping <= SLIGHT_DAMPING * scales.metric).all()):
        return None
    mu, x = scales.steps_under(_PENALTY), report.end.x.double()
    # A bound that has no force on it holds nothing, so such a row is moved inside.
    v = step.terms.each(_inside, points + mu * y, y)
    parts, lengths = envelope_hessian(step.terms, v, mu, scales.rows), scales.metric.rsqrt()

    def multiply(vector: Tensor) -> Tensor:
        move = lengths * vector
        return lengths * sum((part.times(move) for part in parts), model.system.hessian.times(move))

    direction = Subspace(multiply, x, min(_PRODUCTS, len(x))).negative_direction()
    if direction is None or dot(direction, multiply(direction)) > _NEGATIVE:
        return None
    move = _NUDGE * scales.sizes * direction
    ends = [step.objective.evaluate(step.admitted(x + sign * move)) for sign in (1, -1)]
    pull = step.terms.matrix.adjoint(y)
    lagrangian = [point.loss + dot(pull, point.x.double() - x) for point in ends]
    lower = [end for end, value in zip(ends, lagrangian, strict=True) if value < report.end.loss]
    return min(lower, key=lambda point: point.loss, default=None)


def _inside(block: Block, v: Tensor, y: Tensor) -> Tensor:
    if block.kinks is None:
        return v
    left, right = block.kinks.left, block.kinks.right
    return torch.where(y == 0, v.clamp(left.nextafter(right), right.nextafter(left)), v)
