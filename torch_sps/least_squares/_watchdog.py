"""Undamped steps on trial: Chamberlain's watchdog.

In a long chain of unknowns, as in a pose graph, the moves that matter most have the least singular
values, and any damping stops them. Plain Gauss–Newton steps make them, but by way of a far higher
loss. So a few such steps are taken, and kept only if they settle at a lower one.
"""

from torch import Tensor

from ._jacobians import unit_weights
from ._linearization import Options, linear_model
from ._search import Problem, Start, propose, squares

#: The most steps, and the most in a row that reach no lower loss than any before.
_MOST_STEPS, _PATIENCE = 20, 6
#: They have settled once a step predicts this share of the loss, or only that share of it is left.
_SETTLED, _VANISHED = 1e-3, 1e-12
#: A column that keeps less than this share of its norm has landed on a plateau.
_FADED = 1e-3


def undamped_run(problem: Problem, start: Start, options: Options) -> tuple[Tensor, Tensor] | None:
    """The end and its loss, for a single fit. None if the steps are not to be kept."""
    here, least, idle = start, start.loss, 0
    for _ in range(_MOST_STEPS):
        scale = unit_weights(here.jacobian.norms, here.free).reciprocal().nan_to_num_(0, 0)
        end, predicted, _ = propose(problem.space, here, scale, 0 * here.loss)
        loss = squares(problem.residuals.evaluate(end, here.fits))
        idle, least = (0, loss) if loss < least else (idle + 1, least)
        if not loss.isfinite() or idle == _PATIENCE:
            return None
        if predicted <= _SETTLED * here.loss or loss <= _VANISHED * start.loss:
            return (end, loss) if loss <= (1 + _SETTLED) * least and loss < start.loss else None
        values = problem.residuals.expand(end, here.fits)
        here = linear_model(problem, end, here.fits, values, options)
        if not (here.jacobian.norms >= _FADED * start.jacobian.norms).all():
            return None
    return None
