"""Where a fit that is about to end may go on: JᵀJ cannot see these lower points."""

import torch
from torch import Tensor

from torch_sps.run.check import ULPS

from ._search import Problem, Start, squares

#: A direction is tried at so many lengths, each half the last and with the other sign.
_LENGTHS = 10
#: With more parameters than this, neither second derivatives nor the first rank are consulted.
MOST_PARAMETERS = 64


def lower_point(problem: Problem, here: Start, gain: Tensor) -> tuple[Tensor, Tensor]:
    """A point whose loss is lower by the share `gain` and beyond rounding, or else the start.

    It tries negative curvature, and the parameters whose columns are zero: autograd gives a norm
    the slope 0 at zero, where it may well matter.
    """
    is_dead = here.free & (here.jacobian.norms == 0)
    offsets = [is_dead * (here.x.abs() + (here.x == 0)) / 2]
    if here.x.shape[1] <= MOST_PARAMETERS:
        offsets.append(Curvature(problem, here).downhill())
    x, loss = here.x, here.loss
    for offset in offsets:
        for power in range(_LENGTHS if offset.any() else 0):
            end, lower = _moved(problem, here, offset / (-2) ** power)
            x, loss = torch.where((lower < loss)[:, None], end, x), torch.fmin(lower, loss)
    needed = (gain + problem.tolerance**2) * here.loss + ULPS * here.loss_noise(problem.epsilon)
    is_lower = loss < here.loss - needed
    return x.where(is_lower[:, None], here.x), loss.where(is_lower, here.loss)


class Curvature:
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
        minimum = self.least > ULPS**2 * self._problem.epsilon
        minimum &= (along.square() / values).sum(1) <= slack
        # A loss that levels off towards infinity passes those tests, but rises on one side only.
        rise = 100 * slack
        offset = (self._directions @ (rise[:, None] / values).sqrt()[..., None])[..., 0]
        for sign in (1, -1) if minimum.any() else ():
            ratio = (
                _moved(self._problem, here, sign * offset * minimum[:, None])[1] - here.loss
            ) / (rise * here.free.sum(1))
            minimum &= (ratio > 0.5) & (ratio < 2)
        return minimum

    def downhill(self) -> Tensor:
        """A move along negative curvature that would use up the whole loss, or zero."""
        length = (self._here.loss / -self.least).sqrt().nan_to_num(0, 0)
        return self._directions[..., 0] * length[:, None]


def _moved(problem: Problem, here: Start, offset: Tensor) -> tuple[Tensor, Tensor]:
    end = here.admit(problem.space, here.x + offset)
    return end, squares(problem.residuals.evaluate(end, here.fits))
