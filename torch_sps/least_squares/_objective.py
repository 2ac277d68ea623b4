"""The sum of squares as the Newton family's objective, with 2JᵀJ for its Hessian."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_sps.objective.residuals import ClosureResiduals, Loss, Space
from torch_sps.objective.smooth import Point

from ._jacobians import fits_in_memory


class SumOfSquares:
    """What proximal Newton steps minimize, beside regularizers that are more than bounds."""

    def __init__(
        self, closure: Callable[..., Any], space: Space, loss: Loss, weight: float
    ) -> None:
        self._space, self._weight = space, weight
        self._centre = ClosureResiduals(closure, space, loss)
        self._trial = ClosureResiduals(closure, space, loss)
        self._count = 0
        self.first_loss = space.params.start.new_zeros(())

    def expand(self, x: Tensor) -> Point:
        return self._point(self._centre, x)

    def evaluate(self, x: Tensor) -> Point:
        return self._point(self._trial, x)

    def product(self, vector: Tensor) -> Tensor:
        image = self._centre.vjp(self._centre.jvp(self._space.table(vector)))
        return self._space.flat(2 * self._weight * image)

    def matrix(self) -> Tensor:
        if fits_in_memory(self._space.start.shape[1], self._count):
            columns = self._centre.columns()
            gram = columns @ columns.mT
        else:
            gram = self._centre.gram()
        return (2 * self._weight * gram[0]).to(self._space.params.dtype)

    def matrix_cost(self) -> float:
        return self._centre.cost() / 4

    def epsilon(self) -> float:
        return self._centre.epsilon()

    def close(self) -> None:
        self._trial.close()
        self._centre.close()

    def _point(self, residuals: ClosureResiduals, x: Tensor) -> Point:
        values = residuals.expand(self._space.table(x), self._space.every_fit)
        self._count = values.shape[1]
        gradient = self._space.flat(2 * self._weight * residuals.vjp(values))
        return Point.of(x, self._weight * values.square().sum(), gradient)
