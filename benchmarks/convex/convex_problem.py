"""What a problem of the convex benchmark consists of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps import AdaN


@dataclass
class Problem:
    """One problem, written three times: for this library, for CVXPY and for a specialist."""

    #: The first values of the variables.
    start: Sequence[np.ndarray]
    #: Takes the variables, and returns the smooth part. None if there is none.
    loss: Callable[..., Tensor] | None
    #: Regularizer groups, whose "params" are positions among the variables.
    regularizers: list[Any]
    #: Takes a CVXPY variable for each of ours, and returns the objective and then any constraints.
    model: Callable[..., Any]
    #: The specialist's name, and a function that returns its values of the variables.
    specialist: tuple[str, Callable[[], Sequence[Any]]] | None = None

    @property
    def size(self) -> int:
        return sum(values.size for values in self.start)

    def optimizer(
        self, method: Any = AdaN, values: Sequence[Any] | None = None, **options: Any
    ) -> tuple[Any, Callable[[], Tensor] | None]:
        """A new optimizer, at the start or at `values`, and its closure."""
        pairs = zip(self.start if values is None else values, self.start, strict=True)
        params = [torch.tensor(np.reshape(v, like.shape), requires_grad=True) for v, like in pairs]
        groups = [
            {**group, "params": [params[i] for i in group.get("params", range(len(params)))]}
            for group in self.regularizers
        ]
        loss = self.loss
        return method(params, regularizers=groups, **options), loss and (lambda: loss(*params))

    def judge(self, values: Sequence[Any]) -> tuple[float, float]:
        """The objective and the violation at anyone's answer."""
        optimizer, closure = self.optimizer(values=[np.array(v, dtype=float) for v in values])
        with torch.no_grad():
            smooth = float(closure()) if closure else 0.0
        return smooth + optimizer.penalty(), optimizer.violation()

    def solve_by_cvxpy(self, **options: Any) -> tuple[list[Any], float]:
        """CVXPY's values of the variables, and of the objective."""
        import cvxpy as cp

        variables = [cp.Variable(values.shape) for values in self.start]
        written = self.model(*variables)
        objective, *constraints = written if isinstance(written, tuple) else (written,)
        value = cp.Problem(cp.Minimize(objective), constraints).solve(**options)
        return [variable.value for variable in variables], float(value)


def values_of(optimizer: Any) -> list[np.ndarray]:
    with optimizer.solution():
        return [param.detach().numpy().copy() for param in optimizer.param_groups[0]["params"]]
