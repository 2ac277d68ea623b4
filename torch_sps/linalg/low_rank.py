"""A positive semidefinite matrix of low rank, such as the Hessian of a loss with few samples."""

import torch
from torch import Tensor

from .direct import cholesky
from .matrices import Matrix
from .vectors import Operator, inverse, random_normal

#: A sketch shows the whole rank if it has so many columns more.
_SPARE = 8
#: The rows that are eliminated together.
_BLOCK = 96
_divide = torch.linalg.solve_triangular


class LowRank(Matrix):
    """FFᵀ."""

    def __init__(self, factor: Tensor) -> None:
        self.factor, self.shape = factor, (len(factor), len(factor))

    @classmethod
    def of(cls, matrix: Matrix, scales: Tensor, rank: int, epsilon: float) -> "LowRank | None":
        """By Nyström's formula, or None if the rank is higher or an eigenvalue negative."""
        probes = random_normal(scales.expand(rank + _SPARE, -1)).T * inverse(scales)[:, None]
        images = matrix.times(probes)
        values, vectors = torch.linalg.eigh(probes.T @ images)
        noise = _SPARE * epsilon * values[-1]
        if not values[:_SPARE].abs().max() <= noise:
            return None
        return cls(images @ (vectors * values.rsqrt())[:, values > noise])

    def times(self, x: Tensor) -> Tensor:
        return self.factor @ (self.factor.T @ x)

    def inverse(self, diagonal: Tensor) -> Operator | None:
        """That of FFᵀ + diag(diagonal), by Cholesky's method in blocks.

        Every Schur complement is F·M·Fᵀ plus the diagonal, with a small M. Woodbury's formula would
        be quicker, but loses all digits where the diagonal is tiny.
        """
        middle, blocks = torch.eye(self.factor.shape[1], device="cpu").to(diagonal), []
        for rows, own in zip(self.factor.split(_BLOCK), diagonal.split(_BLOCK), strict=True):
            product = rows @ middle
            corner, is_definite = cholesky(torch.addmm(own.diag(), product, rows.T), 0.0)
            if not is_definite:
                return None
            side = _divide(corner, product, upper=False)  # the factor has F·sideᵀ below the corner
            middle.addmm_(side.T, side, alpha=-1)
            blocks.append((rows, corner, side))

        def solve(rhs: Tensor) -> Tensor:
            pieces, total = list(rhs[:, None].split(_BLOCK)), rhs.new_zeros(len(middle), 1)
            for i, (rows, corner, side) in enumerate(blocks):
                pieces[i] = _divide(corner, pieces[i] - rows @ total, upper=False)
                total.addmm_(side.T, pieces[i])
            total.zero_()
            for i, (rows, corner, side) in reversed(list(enumerate(blocks))):
                pieces[i] = _divide(corner.T, pieces[i] - side @ total, upper=True)
                total.addmm_(rows.T, pieces[i])
            return torch.cat(pieces)[:, 0]

        return solve
