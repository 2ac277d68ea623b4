"""Steps from an eigendecomposition: for any symmetric matrix, and for the cubic model.

The cubic step minimizes gᵀp + ½pᵀAp + ⅓H‖p‖³. It solves (A + λI)p = −g with λ = H‖p‖ and
A + λI positive semidefinite.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .krylov import Accuracy, Solution
from .vectors import Operator, norm, random_normal

#: A λ within this share of its bound from the least eigenvalue is the hard case. The second number
#: keeps that share from underflowing.
_HARD_CASE, _LEAST_SHIFT = 1e-40, 1e-250


class Spectrum:
    """A dense symmetric matrix and a right-hand side, in the basis of eigenvectors."""

    def __init__(self, matrix: Tensor, rhs: Tensor) -> None:
        values, self.vectors = torch.linalg.eigh(matrix)
        # Rounding must not move an entry that the loss does not depend on.
        self.vectors[~matrix.any(dim=1) & (rhs == 0)] = 0
        self._noise = 4 * torch.finfo(matrix.dtype).eps * float(values.abs().max())
        self.values = torch.where(values < -self._noise, values, values.clamp(min=0))
        self._rhs = rhs @ self.vectors

    def solve(self, shift: float) -> Solution:
        """The shortest least-squares solution of (A + shift·I)x = rhs."""
        shifted = self.values + shift
        solvable = (shifted.abs() > self._noise) | ((self.values >= 0) & (shift > 0))
        x = self.vectors @ torch.where(solvable, self._rhs / shifted, 0.0)
        return Solution(
            x, norm(self._rhs * ~solvable), definite=bool(shifted[0] > 0 and solvable[0])
        )

    def cubic(self, H: float) -> tuple[Tensor, float]:
        """The cubic step for g = −rhs, and its λ."""
        values, rhs = (t.cpu().double().numpy() for t in (self.values, self._rhs))
        least = max(-float(values[0]), 0.0)
        # λ = least + excess. Seeking the excess keeps its digits when it is far the smaller.
        gaps = values + least
        high = max(math.sqrt(H) * math.sqrt(norm(self._rhs)), _LEAST_SHIFT)
        low = _HARD_CASE * high

        def too_long(excess: float) -> bool:
            return bool(np.linalg.norm(rhs / (gaps + excess)) > (least + excess) / H)

        with np.errstate(over="ignore"):
            hard = not too_long(low)
            while not hard:
                middle = math.sqrt(low) * math.sqrt(high)
                if not low < middle < high:
                    break
                low, high = (middle, high) if too_long(middle) else (low, middle)
            step = rhs / (gaps + low)
            if hard and least > 0:
                # g has no part along the lowest eigenvector, which makes up the missing length.
                step[0] = np.sqrt(max(np.square(least / H) - step[1:] @ step[1:], 0.0))
        return self.vectors @ torch.from_numpy(step).to(self.vectors), least + low


class Subspace:
    """A growing orthonormal basis on which a matrix known only by its products is dense."""

    def __init__(self, multiply: Operator, rhs: Tensor, capacity: int) -> None:
        self._multiply, self._rhs = multiply, rhs
        self._basis, self._images = rhs.new_empty(2, capacity, len(rhs))
        self._projected = rhs.new_zeros(capacity, capacity)
        self._size = 0

    def add(self, vector: Tensor) -> bool:
        """Extend the basis, unless it is full or spans the vector already."""
        size, length = self._size, norm(vector)
        if size == len(self._basis) or not 0 < length < math.inf:
            return False
        vector, basis = vector / length, self._basis[:size]
        for _ in range(2):  # once is not enough after cancellation
            vector = vector - (basis @ vector) @ basis
        if (length := norm(vector)) < 100 * torch.finfo(vector.dtype).eps:
            return False
        self._basis[size] = vector / length
        self._images[size] = self._multiply(self._basis[size])
        column = self._basis[: size + 1] @ self._images[size]
        self._projected[size, : size + 1] = self._projected[: size + 1, size] = column
        self._size += 1
        return True

    def _spectrum(self) -> Spectrum:
        size = self._size
        return Spectrum(self._projected[:size, :size], self._basis[:size] @ self._rhs)

    def negative_direction(self) -> Tensor | None:
        """Fill the basis by Lanczos, and return its lowest direction if that curves down."""
        # One product first, so that the basis stays off the entries that the matrix ignores.
        start = self._multiply(random_normal(self._rhs))
        while self.add(start):
            start = self._images[self._size - 1]
        if self._size == 0 or (spectrum := self._spectrum()).values[0] >= 0:
            return None
        return spectrum.vectors[:, 0] @ self._basis[: self._size]

    def cubic(
        self, H: float, precondition: Operator, accurate: Accuracy
    ) -> tuple[Tensor, float, float]:
        """The cubic step, its λ and its residual. The basis grows by residuals until it will do."""
        self.add(self._rhs)
        while True:
            weights, shift = self._spectrum().cubic(H)
            step = weights @ self._basis[: self._size]
            residual = self._rhs - weights @ self._images[: self._size] - shift * step
            remaining = norm(residual)
            if accurate(remaining, step) or not self.add(precondition(residual)):
                return step, shift, remaining
