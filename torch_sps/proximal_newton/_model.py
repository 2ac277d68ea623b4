"""The problem that one step solves: a quadratic model of the loss, plus the regularizers."""

from typing import NamedTuple

from torch import Tensor

from torch_sps.objective.terms import Terms

from ._scales import Scales
from ._system import System

#: The default tolerance of the check. Its square is the share of the objective left to gain.
TOLERANCE = 1e-7
#: The least λ that a first model gets. A move beyond its reciprocal waits for the next step.
FIRST_DAMPING = 1e-10


class Model(NamedTuple):
    """gᵀp + pᵀ(H + diag(damping))p/2 + Σ g_i(G_i·(centre + p) + offset_i), as a function of p."""

    centre: Tensor
    gradient: Tensor
    system: System
    damping: Tensor
    terms: Terms
    #: The relative rounding error of the data.
    epsilon: float
    #: The loss at the centre.
    loss: float = 0.0

    @property
    def finest(self) -> float:
        """The error below which nothing is asked for: 1e-13 in float64, and 1e-10 otherwise."""
        return min(max(1e-13, self.epsilon / 1000), 1e-10)

    @property
    def least_conflict(self) -> float:
        """Constraints that miss each other by this share of their size may do so by rounding."""
        return min(max(TOLERANCE, 16 * self.epsilon), 100 * TOLERANCE)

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
