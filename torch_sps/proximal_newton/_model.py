"""The problem that one step solves: a quadratic model of the loss, plus the regularizers."""

from typing import NamedTuple

from torch import Tensor

from torch_sps.objective.terms import Terms
from torch_sps.run.check import ULPS

from ._scales import Scales
from ._system import System

#: The default tolerance of the check. Its square is the share of the objective left to gain.
TOLERANCE = 1e-7
#: The first λ: so slight that a quadratic program is all but solved by its first model.
FIRST_DAMPING = 1e-10
#: What the model's float64 arithmetic can reach, and what is well beyond float32's data.
_FINEST, _FINEST_IN_FLOAT32 = 1e-13, 1e-10


class Model(NamedTuple):
    """gᵀp + pᵀ(H + diag(damping))p/2 + Σ g_i(G_i·(centre + p) + offset_i), as a function of p."""

    centre: Tensor
    gradient: Tensor
    system: System
    damping: Tensor
    terms: Terms
    #: The relative rounding error of the data.
    epsilon: float

    @property
    def finest(self) -> float:
        """The error below which nothing is asked for."""
        return _FINEST if self.epsilon < _FINEST else _FINEST_IN_FLOAT32

    @property
    def least_conflict(self) -> float:
        """Constraints that miss each other by this share of their size may do so by rounding."""
        return min(max(TOLERANCE, 2 * ULPS * self.epsilon), 100 * TOLERANCE)

    def curved(self, move: Tensor) -> Tensor:
        return self.system.hessian.times(move) + self.damping * move


class Answer(NamedTuple):
    move: Tensor
    y: Tensor
    #: The outputs of the proxes, which the maps' values should equal.
    points: Tensor
    #: The largest residual of a row or a force, relative to its size.
    error: float
    scales: Scales
