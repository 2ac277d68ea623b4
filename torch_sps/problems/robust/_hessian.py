"""The Newton system of the smoothed problem, in x = (w, b, t)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.linalg.krylov import conjugate_gradients
from torch_sps.problems.robust._problem import RobustProblem

#: Shares of the diagonal that are added to it, in turn, until collinear columns can be factorized.
_RIDGES = (1e-13, 1e-9, 1e-5, 1.0)
#: Conjugate gradients stop at this share of the residual, or near the optimum at less.
_CG_TOLERANCE, _MOST_CG_STEPS = 0.1, 1000


def pull(problem: RobustProblem, each: Tensor) -> Tensor:
    """Aᵀ·each, where a row of A is a sample's features, 1 for the intercept, and 0 for t."""
    total = each.sum(0, keepdim=True) * problem.has_intercept
    return torch.cat([problem.features.rmatvec(each), total, torch.zeros_like(total)])


class Hessian(NamedTuple):
    """Aᵀ diag(weights) A + diag(diagonal) + basisᵀ · mix · basis."""

    problem: RobustProblem
    weights: Tensor
    diagonal: Tensor
    basis: Tensor
    mix: Tensor

    def solve_by_cholesky(self, rhs: Tensor) -> Tensor:
        matrix, border = self.basis.T @ (self.mix @ self.basis), pull(self.problem, self.weights)
        matrix[:-2, :-2] += self.problem.features.gram(self.weights)
        matrix[-2] += border * self.problem.has_intercept  # only the lower triangle is read
        diagonal = _positive(matrix.diagonal() + self.diagonal)
        for ridge in _RIDGES:
            matrix.diagonal().copy_(diagonal * (1 + ridge))
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                break
        return torch.cholesky_solve(rhs[:, None], factor)[:, 0]

    def solve_by_cg(self, rhs: Tensor) -> Tensor:
        features = self.problem.features
        scale = self.diagonal + ((self.mix @ self.basis) * self.basis).sum(0)
        scale[:-2] += features.gram_diagonal(self.weights)
        scale[-2] += self.weights.sum()
        scale = _positive(scale)

        def multiply(direction: Tensor) -> Tensor:
            scores = features.matvec(direction[:-2]).add_(direction[-2])
            image = pull(self.problem, scores.mul_(self.weights)).addcmul_(self.diagonal, direction)
            return image.addmv_(self.basis.T, self.mix @ (self.basis @ direction))

        share = min(_CG_TOLERANCE, float(rhs @ (rhs / scale)) ** 0.5 / _CG_TOLERANCE)
        return conjugate_gradients(multiply, rhs, lambda v: v / scale, share, _MOST_CG_STEPS).x


def _positive(diagonal: Tensor) -> Tensor:
    """A variable that nothing depends on has no gradient either, and stays where it is."""
    return diagonal.where(diagonal > 0, 1.0)
