"""How much lower the loss can go, by its quadratic model. No answer depends on the units of x.

The Hessian is first scaled so that its rows are of size one. A vector's length then has the units
of √loss, and an eigenvalue says how well the loss determines a direction.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._vectors import dot, norm, random_signs
from . import krylov
from .direct import cholesky_inverse
from .spectral import Subspace
from .system import NewtonSystem

#: Without a matrix, the products spent on a solve, and on the search for negative curvature.
_PRODUCTS = 20


class Gap(NamedTuple):
    #: ½gᵀ(∇²f)⁻¹g, what Newton's step would gain.
    decrement: float
    #: What a long move might gain in the directions whose curvature is not known.
    doubt: float


class Bowl:
    """The model at x, with a Hessian of the relative error `error`."""

    def __init__(self, system: NewtonSystem, x: Tensor, error: float, epsilon: float) -> None:
        self._system, self._error, self._epsilon = system, error, epsilon
        matrix = system.matrix()
        #: About √|∇²f_jj|, and zero where the whole row is.
        self.stiffness = _probed_stiffness(system, x) if matrix is None else _stiffness(matrix)
        self._lengths = torch.where(self.stiffness > 0, 1 / self.stiffness, 0.0)
        #: The length of x.
        self.extent = norm(self.stiffness * x)
        #: Whether the directions that look flat stand well apart from the rest, as those of
        #: redundant parameters do. If not, they may only be too weak to show in this precision.
        self.has_clear_rank = True
        self._solve: krylov.Operator | None = None
        self._flat = x.new_zeros(len(x), 0)
        self._indefinite = False
        if matrix is not None:
            self._factor(self._lengths[:, None] * matrix * self._lengths, error)

    @functools.cached_property
    def curves_down(self) -> bool:
        """Whether the loss clearly curves down in some direction."""
        if self._solve is not None:
            return self._indefinite
        like = self._lengths
        subspace = Subspace(self._multiply, like, min(_PRODUCTS, len(like)))
        start = self._multiply(random_signs(like) + 0.3 * random_signs(like, 1))
        if (direction := subspace.negative_direction(start)) is None:
            return False
        return dot(direction, self._multiply(direction)) < -min(math.sqrt(self._error), 0.03)

    def inverse(self) -> krylov.Operator | None:
        """Newton's step as a function of −g, if the Hessian is dense."""
        solve = self._solve
        return solve and (lambda vector: self._lengths * solve(self._lengths * vector))

    def gap(self, loss: float, gradient: Tensor) -> Gap:
        """How far a point close to x is above the bottom."""
        scaled = self._lengths * gradient
        unseen = norm(gradient * (self.stiffness == 0))  # a slope with no curvature has no bottom
        if unseen > torch.finfo(gradient.dtype).tiny / self._epsilon:
            return Gap(math.inf, math.inf)
        if (size := norm(scaled)) == 0:
            return Gap(0.0, 0.0)
        if not self._system.is_finite():
            return Gap(math.inf, math.inf)
        if self._solve is None:
            step, unsolved, _ = krylov.conjugate_gradients(
                self._multiply, scaled / size, krylov.identity, lambda r, _: r < 0.01, _PRODUCTS
            )
        else:
            step, unsolved = self._solve(scaled / size), norm(scaled / size @ self._flat)
        decrement = dot(scaled / size, step) * size * size / 2
        if self._solve is not None and not self._flat.numel():
            return Gap(decrement, 0.0)
        depth = math.sqrt(abs(loss))
        slope = unsolved * size + self._epsilon * depth  # rounding may hide that much
        return Gap(decrement, slope * max(self.extent, depth))

    def _factor(self, matrix: Tensor, error: float) -> None:
        matrix.diagonal().add_(self.stiffness == 0)
        floor = min(8 * error, 0.01) * float(matrix.square().sum(dim=1).max().sqrt())
        lowered = matrix.clone()
        lowered.diagonal().sub_(floor)
        if cholesky_inverse(lowered) is not None:  # which saves the eigenvalues
            self._solve = cholesky_inverse(matrix)
            return
        values, vectors = torch.linalg.eigh(matrix)
        self._indefinite = bool(values[0] < -min(1000 * error, 0.03) * values.abs().max())
        self.has_clear_rank = not ((values >= floor) & (values < error**0.5)).any()
        self._flat, sizes = vectors[:, values < floor], values.abs().clamp(min=floor)
        self._solve = lambda vector: vectors @ (vector @ vectors / sizes)

    def _multiply(self, vector: Tensor) -> Tensor:
        return self._lengths * self._system.product(self._lengths * vector)


def _stiffness(matrix: Tensor) -> Tensor:
    """Ruiz's equilibration, from the diagonal, which is the answer where the matrix is definite."""
    sizes = matrix.abs()
    live = sizes.amax(dim=1) > torch.finfo(matrix.dtype).tiny
    stiffness = torch.where(sizes.diagonal() > 0, sizes.diagonal().sqrt(), 1.0)
    for _ in range(20):
        largest = (sizes / stiffness).amax(dim=1) / stiffness
        largest = torch.where(live, largest, 1.0).clamp(1e-30, 1e30)
        if largest.log2().abs().max() <= 1:
            break
        stiffness = stiffness * largest.sqrt()
    return stiffness * live


def _probed_stiffness(system: NewtonSystem, like: Tensor) -> Tensor:
    """The same from products, whose entries have the rows' norms as their typical sizes."""
    stiffness, live = torch.ones_like(like), torch.zeros_like(like, dtype=torch.bool)
    for first in range(0, 16, 2):  # each round halves the logarithm of what is left to do
        # Unequal sizes, so that equal entries of a row do not cancel.
        signs = [random_signs(like, first + k) for k in range(2)]
        probes = (signs[0] + 0.37 * signs[1], signs[1] - 0.61 * signs[0])
        rows = torch.hypot(*(system.product(probe / stiffness) for probe in probes)) / stiffness
        live |= rows > 0
        stiffness = stiffness * torch.where(rows > 0, rows / 1.5, 1.0).sqrt()
    return stiffness * live
