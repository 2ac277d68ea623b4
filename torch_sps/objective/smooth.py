"""The function that a step minimizes, as the rest of the package sees it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_sps.linalg.vectors import norm

from .closure import Closure
from .hessians import AutogradHessian, DifferenceHessian, Hessian
from .parameters import FlatParameters
from .supplied import SuppliedHessian

#: Up to this many rows of an expensive Hessian gain little from a batch. Each then costs two or
#: three gradients by autograd, and one by differences.
FEW = 32


class Point(NamedTuple):
    x: Tensor
    loss: float
    gradient: Tensor
    gradient_norm: float

    @classmethod
    def of(cls, x: Tensor, loss: Tensor, gradient: Tensor) -> "Point":
        return cls(x, float(loss), gradient, norm(gradient))

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.gradient_norm)


class Objective(Protocol):
    def expand(self, x: Tensor) -> Point:
        """Evaluate at x, and make it the point that `product` and `matrix` refer to."""

    def evaluate(self, x: Tensor) -> Point:
        """Evaluate at a trial point."""

    def product(self, vector: Tensor) -> Tensor:
        """The Hessian times a vector."""

    def matrix(self) -> Tensor:
        """The dense Hessian."""

    def matrix_cost(self) -> float:
        """About how many products cost as much as `matrix()`."""


class ClosureObjective:
    """The objective that a closure computes on this process, for the length of one step."""

    def __init__(
        self,
        closure: Callable[[], Any],
        params: FlatParameters,
        hessian: Callable[..., Any] | None,
        hvp: Callable[..., Any] | None,
    ) -> None:
        self._closure, self._params = Closure(closure, params), params
        self._supplied = (hessian, hvp)
        self._x = params.start
        self._hessian = Hessian(params, self._x)
        #: The loss where the step starts, in the closure's own precision.
        self.first_loss = params.start.new_zeros(())
        #: Whether differences may stand in for autograd where they are the cheaper.
        self.thrifty = False

    def expand(self, x: Tensor) -> Point:
        closure, params = self._closure, self._params
        supplied = any(function is not None for function in self._supplied)
        params.place(x)
        at = closure.evaluate(trace=not supplied)
        self._x, self.first_loss = x, at.loss
        if supplied:
            self._hessian = SuppliedHessian(params, x, *self._supplied)
        elif at.traced is None:
            self._hessian = DifferenceHessian(params, x, closure, at)
        else:
            self._hessian = AutogradHessian(params, x, closure, at)
            if self.thrifty and len(x) <= FEW and self._hessian.is_expensive():
                self._hessian = DifferenceHessian(params, x, closure, at)
        return Point.of(x, at.loss, at.gradient)

    def evaluate(self, x: Tensor) -> Point:
        self._params.place(x)
        result = self._closure.attempt()
        return Point.of(x, result.loss, result.gradient)

    def product(self, vector: Tensor) -> Tensor:
        self._params.place(self._x)
        return self._hessian.product(vector)

    def matrix(self) -> Tensor:
        self._params.place(self._x)
        return self._hessian.matrix()

    def matrix_cost(self) -> float:
        return self._hessian.row_cost * len(self._x)

    def is_expensive(self) -> bool:
        """Whether the Hessian takes as long as many gradients."""
        return self._hessian.is_expensive()

    def hessian_error(self) -> float:
        """The relative error of the second derivatives computed so far."""
        return max(self._hessian.error(), self.epsilon())

    def epsilon(self) -> float:
        """The relative rounding error of the loss."""
        return max(self._params.epsilon, torch.finfo(self.first_loss.dtype).eps)

    def close(self) -> None:
        """Let go of the graph, and put the parameters back as they were."""
        self._params.place(self._params.start)
        self._hessian = Hessian(self._params, self._x)
        self._closure.release()
