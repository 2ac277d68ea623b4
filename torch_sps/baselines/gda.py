"""Simultaneous gradient descent and ascent."""

from typing import Any

from torch.optim.optimizer import ParamsT

from torch_sps.baselines._core import ProductSpaceOptimizer
from torch_sps.baselines._oracle import Oracle
from torch_sps.baselines._space import descend
from torch_sps.foundation.closures import Closure
from torch_sps.regularizers.groups import Regularizers
from torch_sps.solution.optimizer import SplittingOptimizer


class GDA(ProductSpaceOptimizer):
    """Simultaneous descent and ascent: what SGD does to a game. It diverges on bilinear ones.

        q ← J(q − lr · 𝓑q)

    It works in the plain loop, with no closure. `residual()` is `SPS.residual()` with τ = 1.
    """

    _can_pause = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        scale: float = 1.0,
        maximize: bool = False,
        regularizers: Regularizers = (),
        **neutral: Any,
    ) -> None:
        defaults = {"lr": lr, "scale": scale, "maximize": maximize}
        super().__init__(params, defaults, regularizers, **neutral)

    def step(self, closure: Closure | None = None) -> Any:
        """Consume one gradient: the closure's if there is one, or else that in `.grad`."""
        return self._run(self._iterate, closure)

    def _iterate(self, oracle: Oracle, closure: Closure | None) -> Any:
        space, q, field = self._begin_afresh(oracle, closure)
        steps = space.steps(self._rates())
        self._commit(oracle, space, space.resolve(descend(q, field, steps), steps)[0])
        return oracle.loss

    def _residual(self, oracle: Oracle, closure: Closure | None) -> float:
        oracle.call(closure)
        return SplittingOptimizer.residual(self)
