"""Binary logistic regression, with exact derivatives on dense and sparse data."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_sps.problems._matrix import DesignMatrix, as_design_matrix, as_signs


class LogisticRegression(nn.Module):
    """The loss f(w) of a linear classifier without an intercept, with w in `weight`.

        f(w) = mean log(1 + exp(−y·xᵀw)) + ½·ridge·‖w‖² + nonconvex·Σ αw_j²/(1 + αw_j²)

    The larger of the two labels is y = +1. The first term is the cross-entropy of labels 0 and 1,
    and with `nonconvex` > 0 the last makes it the usual non-convex test problem.

        problem = LogisticRegression(features, labels, ridge=1e-6)
        optimizer = AdaN(problem.parameters(), hessian=problem.hessian, hvp=problem.hvp)
        while not optimizer.converged:
            optimizer.step(problem.loss)

    Args:
        features: One sample a row: a tensor of any layout, an array or a SciPy sparse matrix.
        labels: One for each row, with any two values.
    """

    def __init__(
        self,
        features: Any,
        labels: Any,
        *,
        ridge: float = 0.0,
        nonconvex: float = 0.0,
        alpha: float = 1.0,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        for name, value in (("ridge", ridge), ("nonconvex", nonconvex), ("alpha", alpha)):
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and not negative, but is {value}.")
        self.ridge, self.nonconvex, self.alpha = ridge, nonconvex, alpha
        self._features = as_design_matrix(features, dtype)
        self._signs = as_signs(labels, self._features)
        self.weight = nn.Parameter(self._signs.new_zeros(self._features.shape[1]))
        self._cache: _DataTerm | None = None

    def forward(self, features: Any) -> Tensor:
        """The log-odds of the larger label, for each row."""
        matrix = as_design_matrix(features, self.weight.dtype)
        if matrix.shape[1] != len(self.weight):
            raise ValueError(
                f"The model has {len(self.weight)} features, but these rows have "
                f"{matrix.shape[1]}. Read a test file with load_libsvm(path, like=train)."
            )
        return matrix @ self.weight.to(matrix.device)

    def loss(self) -> Tensor:
        """f at `weight`, which autograd can differentiate twice."""
        squares = self.weight.square()
        loss = _Loss.apply(self.weight, self._data_term()) + self.ridge / 2 * squares.sum()
        if self.nonconvex:
            loss = loss + self.nonconvex * (self.alpha * squares / (1 + self.alpha * squares)).sum()
        return loss

    @torch.no_grad()
    def gradient(self) -> Tensor:
        """∇f at `weight`."""
        bend = 2 * self.nonconvex * self.alpha / (1 + self.alpha * self.weight.square()).square()
        return self._data_term().gradient + (self.ridge + bend) * self.weight

    @torch.no_grad()
    def hessian(self) -> Tensor:
        """∇²f at `weight`, as a dense matrix."""
        matrix = self._features.gram(self._data_term().curvature)
        matrix.diagonal().add_(self._penalty_curvature())
        return matrix

    @torch.no_grad()
    def hvp(self, vector: Tensor) -> Tensor:
        """∇²f at `weight` times a vector, without forming the matrix."""
        vector = torch.as_tensor(vector).to(self.weight)
        if vector.shape != self.weight.shape:
            shapes = f"{tuple(self.weight.shape)}, not {tuple(vector.shape)}"
            raise ValueError(f"hvp() takes a vector of the weight's shape {shapes}.")
        return self._data_term().hvp(vector) + self._penalty_curvature() * vector

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "LogisticRegression":
        # The data is no buffer, which DDP would overwrite with the first rank's.
        self._features = self._features.with_values(fn(self._features.values))
        self._signs, self._cache = fn(self._signs), None
        return super()._apply(fn, recurse)

    def _data_term(self) -> "_DataTerm":
        # An optimizer asks for several things at one point, and starts where its last trial was.
        if self._cache is None or not torch.equal(self._cache.weight, self.weight):
            self._cache = _DataTerm(self._features, self._signs, self.weight.detach().clone())
        return self._cache

    def _penalty_curvature(self) -> Tensor | float:
        if not self.nonconvex:
            return self.ridge
        scaled = self.alpha * self.weight.square()
        return self.ridge + 2 * self.nonconvex * self.alpha * (1 - 3 * scaled) / (1 + scaled) ** 3


class _DataTerm:
    """The mean logistic loss at one point, with each derivative computed once, when asked for."""

    def __init__(self, features: DesignMatrix, signs: Tensor, weight: Tensor) -> None:
        self._features, self._signs, self.weight = features, signs, weight
        self._errors = -signs * features.matvec(weight)
        # Past the threshold, softplus(t) equals t to the last bit.
        self.loss = nn.functional.softplus(self._errors, threshold=40).mean()

    @functools.cached_property
    def gradient(self) -> Tensor:
        return self._features.rmatvec(self._signs * self._errors.sigmoid()) / -len(self._signs)

    @functools.cached_property
    def curvature(self) -> Tensor:
        """σ(1 − σ)/m for each sample."""
        unlikely = torch.sigmoid(-self._errors.abs())  # the one of the two that keeps its digits
        return unlikely * (1 - unlikely) / len(unlikely)

    def hvp(self, vector: Tensor) -> Tensor:
        return self._features.rmatvec(self.curvature * self._features.matvec(vector))


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, term: _DataTerm) -> Tensor:
        ctx.term = term
        ctx.save_for_backward(weight)
        return term.loss.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad * _Gradient.apply(*ctx.saved_tensors, ctx.term), None


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, term: _DataTerm) -> Tensor:
        ctx.term = term
        return term.gradient.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, vector: Tensor) -> tuple[Tensor, None]:
        return ctx.term.hvp(vector), None
