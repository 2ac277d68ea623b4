"""Conjugate gradients, MINRES and their preconditioners, for symmetric systems Ax = b."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .vectors import Operator, dot, norm

#: Says from the norm of the residual, and x, whether x will do.
Accuracy = Callable[[float, Tensor], bool]


class Solution(NamedTuple):
    x: Tensor
    residual: float
    #: False if a direction without positive curvature came up.
    definite: bool


def identity(vector: Tensor) -> Tensor:
    return vector


def _positive(diagonal: Tensor) -> Tensor:
    """A preconditioner has to be positive definite even where the matrix is not."""
    size = diagonal.abs()
    return torch.where(size > torch.finfo(size.dtype).tiny, size, 1.0)


def jacobi(diagonal: Tensor) -> Operator:
    scale = _positive(diagonal)
    return lambda vector: vector / scale


def ssor(matrix: Tensor) -> Operator:
    """Inverts (D + L) D⁻¹ (D + L)ᵀ, which is SSOR with ω = 1."""
    scale = _positive(matrix.diagonal())
    # The bound holds in every definite matrix, and keeps the sweeps of others from overflowing.
    bound = torch.outer(scale.sqrt(), scale.sqrt())
    lower = matrix.tril().clamp_(-bound, bound)
    lower.diagonal().copy_(scale)

    def apply(vector: Tensor) -> Tensor:
        swept = torch.linalg.solve_triangular(lower, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(lower.mT, scale[:, None] * swept, upper=True)[:, 0]

    return apply


def conjugate_gradients(
    multiply: Operator, rhs: Tensor, precondition: Operator, accurate: Accuracy | float, limit: int
) -> Solution:
    """Stops at the first direction whose curvature is not positive.

    A number for `accurate` is the share of the residual that may be left. That is measured in the
    preconditioner's norm, which is free of units.
    """
    epsilon = torch.finfo(rhs.dtype).eps
    x, residual = torch.zeros_like(rhs), rhs
    direction = precondition(residual)
    weight, shortest = dot(residual, direction), math.inf
    enough = 0.0 if callable(accurate) else accurate**2 * weight
    for _ in range(limit):
        if not enough < weight < math.inf:
            break
        image = multiply(direction)
        curvature = dot(direction, image)
        # Step lengths lie between the reciprocals of the extreme eigenvalues.
        if not curvature > 0 or epsilon * weight / curvature > shortest:
            return Solution(x, norm(residual), definite=False)
        length = weight / curvature
        shortest = min(shortest, length)
        x, residual = x.add(direction, alpha=length), residual.sub(image, alpha=length)
        if callable(accurate) and accurate(norm(residual), x):
            break
        smoothed = precondition(residual)
        previous, weight = weight, dot(residual, smoothed)
        direction = smoothed.add(direction, alpha=weight / previous)
    return Solution(x, norm(residual), definite=True)


def minres(
    multiply: Operator,
    rhs: Tensor,
    precondition: Operator,
    accurate: Accuracy,
    limit: int,
    *,
    definite_only: bool = False,
    singular_below: float = 0.0,
) -> Solution:
    """Minimizes the residual over a Krylov space, so A may be indefinite or singular.

    Lanczos makes A tridiagonal, with `alpha` on the diagonal and `beta` beside it, and Givens
    rotations keep that matrix triangular. It stops at a least-squares solution once
    ‖Ar‖ ≤ `singular_below`·‖A‖‖r‖.
    """
    zero = torch.zeros_like(rhs)
    x, residual, remaining = zero, rhs, norm(rhs)
    lanczos, earlier, smoothed = rhs, zero, precondition(rhs)
    beta = unsolved = math.sqrt(max(dot(lanczos, smoothed), 0.0))
    cosine, sine, near, far = -1.0, 0.0, 0.0, 0.0
    # The last two search directions, each stacked on its image under A.
    last = second_last = torch.stack([zero, zero])
    pivot, size, definite = math.inf, 0.0, True
    for _ in range(limit):
        if not 0 < beta < math.inf:
            break
        basis, current = smoothed / beta, lanczos / beta
        image = multiply(basis)
        lanczos = image - beta * earlier
        alpha = dot(basis, lanczos)
        lanczos, earlier = lanczos - alpha * current, current
        if definite:
            pivot = alpha - beta * (beta / pivot)
            definite = pivot > 0
        smoothed = precondition(lanczos)
        beta = math.sqrt(max(dot(lanczos, smoothed), 0.0))
        size = max(size, math.hypot(alpha, beta))

        above, diagonal = cosine * near + sine * alpha, sine * near - cosine * alpha
        two_above, far, near = far, sine * beta, -cosine * beta
        if (definite_only and not definite) or math.hypot(diagonal, near) <= singular_below * size:
            break
        gamma = math.hypot(diagonal, beta)
        cosine, sine = diagonal / gamma, beta / gamma
        length, unsolved = cosine * unsolved, sine * unsolved
        newest = (torch.stack([basis, image]) - above * last - two_above * second_last) / gamma
        last, second_last = newest, last
        x, residual = x + length * newest[0], residual - length * newest[1]
        remaining = norm(residual)
        if accurate(remaining, x):
            break
    return Solution(x, remaining, definite)
