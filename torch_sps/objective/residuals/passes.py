"""Products of the Jacobian and its transpose with vectors, from the graph of the residuals."""

import functools

import torch
from torch import Tensor

from torch_sps.foundation.closures import has_custom_function
from torch_sps.linalg.probing import each
from torch_sps.linalg.vectors import Operator, dot, norm, random_signs
from torch_sps.objective.closure import graph_entries
from torch_sps.objective.hessians import CHUNK_BYTES
from torch_sps.objective.parameters import FlatParameters


class Passes:
    """Works on flat vectors. The parameters must hold the point at which the graph was recorded."""

    def __init__(self, residuals: Tensor, params: FlatParameters) -> None:
        self._residuals, self._params = residuals, params

    def vjp(self, weights: Tensor, *, trace: bool = False) -> Tensor:
        """Jᵀu, by a backward pass."""
        with torch.set_grad_enabled(trace):
            return self._backward(self._residuals, weights, trace)

    @functools.cached_property
    def jvp(self) -> Operator | None:
        """v ↦ Jv, or None if the graph has no second derivatives.

        Jᵀu is linear in u, so a backward pass through it is a forward derivative. Unlike torch's
        forward mode, that needs no function of the parameters, and does not run the closure again.
        """
        custom = has_custom_function([self._residuals])
        weights = (random_signs if custom else torch.ones_like)(self._residuals).requires_grad_()
        try:
            pulled = self.vjp(weights, trace=True)

            def jvp(vector: Tensor) -> Tensor:
                return torch.autograd.grad(pulled, weights, vector, retain_graph=True)[0]

            if not pulled.requires_grad:
                return None
            # A custom function may leave its part out without a word.
            if custom:
                image = jvp(pulled.detach())
                error = abs(dot(image, weights.detach()) - norm(pulled.detach()) ** 2)
                return jvp if error <= self._params.epsilon**0.5 * norm(image) else None
        except RuntimeError:  # torch has no one error for a missing derivative
            return None
        return jvp

    def curvature(self) -> Operator:
        """The product with half the Hessian of the sum of squares, second derivatives included."""
        gradient = self.vjp(self._residuals, trace=True)
        return lambda vector: self._backward(gradient, vector, trace=False)

    @functools.cached_property
    def chunk(self) -> int:
        """How many vectors one pass can carry within the bound on memory."""
        entries = graph_entries(self._residuals)
        return max(CHUNK_BYTES // (2 * entries * self._residuals.element_size()), 1)

    def each(self, product: Operator, vectors: Tensor) -> Tensor:
        """The product with each row, in one pass where that pays."""
        return each(product, vectors, self._params.epsilon)

    def _backward(self, outputs: Tensor, weights: Tensor, trace: bool) -> Tensor:
        pieces = torch.autograd.grad(
            outputs,
            self._params.tensors,
            weights.to(outputs),
            retain_graph=True,
            create_graph=trace,
            allow_unused=True,
        )
        return self._params.join(pieces)
