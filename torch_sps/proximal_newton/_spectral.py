"""Derivatives of the proxes that change a matrix's singular values or eigenvalues.

In the basis of the singular vectors, such a derivative multiplies each entry by a divided
difference of the function that acts on the values. Autograd through an SVD would divide by the gaps
between equal values, which a low rank is full of.
"""

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.precision import svd
from torch_sps.linalg.vectors import Operator

Spectral = prox.Nuclear | prox.NuclearBall | prox.SpectralBall | prox.PSDCone


def spectral_derivative(op: Spectral, x: Tensor, tau: Tensor) -> Operator:
    """Multiplies columns, each a flattened tensor, by the prox's Jacobian at x."""
    axis = (op.dim or 0) % x.dim()
    rows = x.movedim(axis, 0)
    matrix = rows.flatten(1)
    if isinstance(op, prox.PSDCone):
        derivative = _of_eigenvalues(matrix)
    elif matrix.shape[0] <= matrix.shape[1]:
        derivative = _of_singular_values(op, matrix, tau)
    else:
        transposed = _of_singular_values(op, matrix.T, tau)

        def derivative(moves: Tensor) -> Tensor:
            return transposed(moves.mT).mT

    def product(columns: Tensor) -> Tensor:
        moves = columns.T.reshape(-1, *x.shape).movedim(axis + 1, 1).flatten(2)
        return derivative(moves).reshape(-1, *rows.shape).movedim(1, axis + 1).flatten(1).T

    return product


def _divided_differences(before: Tensor, after: Tensor, follows: Tensor) -> Tensor:
    """For a function with the slope one where it `follows` its argument, and zero elsewhere."""
    quotients = (after[:, None] - after) / (before[:, None] - before)
    return torch.where(follows[:, None] == follows, follows.to(before), quotients.clamp(0, 1))


def _of_eigenvalues(matrix: Tensor) -> Operator:
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    factors = _divided_differences(values, values.clamp(min=0), values > 0)
    return lambda moves: (
        vectors @ (factors * (vectors.T @ (moves + moves.mT) @ vectors) / 2) @ vectors.T
    )


def _of_singular_values(op: Spectral, wide: Tensor, tau: Tensor) -> Operator:
    left, before, right = svd(wide)
    after = op._singular_values(before, tau)
    if op.is_constraint and torch.equal(before, after):
        return lambda moves: moves
    follows = after == before if isinstance(op, prox.SpectralBall) else after > 0
    symmetric = _divided_differences(before, after, follows)
    sums = before[:, None] + before
    skew = torch.where(sums > 0, (after[:, None] + after) / sums, symmetric)

    def derivative(moves: Tensor) -> Tensor:
        rotated = left.T @ moves
        core = rotated @ right.T
        inside = (symmetric * (core + core.mT) + skew * (core - core.mT)) / 2
        if isinstance(op, prox.NuclearBall):  # the threshold moves, to keep the sum
            diagonal = inside.diagonal(dim1=1, dim2=2)
            diagonal -= follows * diagonal.sum(1, keepdim=True) / follows.sum().clamp(min=1)
        return left @ (inside @ right + skew.diagonal()[:, None] * (rotated - core @ right))

    return derivative
