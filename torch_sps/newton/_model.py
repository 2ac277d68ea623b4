"""How much lower the loss can go, by its quadratic model. No answer depends on the units of x.

The Hessian is first scaled so that its rows are of size one. A vector's length then has the units
of √loss, and an eigenvalue says how well the loss determines a direction.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.linalg import krylov
from torch_sps.linalg.bordered import Bordered
from torch_sps.linalg.direct import cholesky_inverse
from torch_sps.linalg.matrices import Dense, Matrix, Products
from torch_sps.linalg.scaling import equilibrate
from torch_sps.linalg.spectral import Subspace
from torch_sps.linalg.vectors import Operator, dot, inverse, norm
from torch_sps.run.check import ULPS

from ._system import NewtonSystem

#: Without a matrix: the products spent on a solve or on the search for negative curvature, and the
#: share of the gradient that the solve may leave.
_PRODUCTS, _INEXACT = 20, 0.01
#: An eigenvalue is clearly negative at so many times the Hessian's error. However large that is, an
#: eigenvalue of the second size counts.
_NEGATIVE, _VISIBLE = 1000, 0.02


class Reduction(NamedTuple):
    #: ½gᵀ(∇²f)⁻¹g, Newton's decrement.
    predicted: float
    #: What a long move might gain in the directions whose curvature rounding hides.
    hidden: float


class QuadraticModel:
    """The model at x, with a Hessian of the relative error `error`."""

    def __init__(self, system: NewtonSystem, x: Tensor, error: float, epsilon: float) -> None:
        self._system, self._error, self._epsilon = system, error, epsilon
        dense = system.matrix()
        self.hessian: Matrix = (
            Products(system.product, system.product, (len(x),) * 2)
            if dense is None
            else Dense(dense)
        )
        #: About √|∇²f_jj|, and zero where the whole row is.
        self.scales = equilibrate(system.sparse.hessian if system.sparse else self.hessian, x).to(x)
        self._lengths, self._extent = inverse(self.scales), norm(self.scales * x)
        self._solve: Operator | None = None
        self._indefinite = False
        #: The eigenvectors whose eigenvalues are lost in rounding, and the least of the others.
        self._flat, self._least = x.new_zeros(len(x), 0), 1.0
        #: In a sparse Hessian, what stands in for those eigenvalues.
        self._ridge = 0.0
        if dense is not None:
            self._factor(self._lengths[:, None] * dense * self._lengths)
        elif system.sparse:
            self._factor_sparse(system.sparse)

    @functools.cached_property
    def curves_down(self) -> bool:
        """Whether the loss clearly curves down in some direction."""
        if self._solve is not None or self._indefinite:
            return self._indefinite
        subspace = Subspace(self._multiply, self._lengths, min(_PRODUCTS, len(self._lengths)))
        if (direction := subspace.negative_direction()) is None:
            return False
        return dot(direction, self._multiply(direction)) < -min(math.sqrt(self._error), _VISIBLE)

    @property
    def has_clear_rank(self) -> bool:
        """Whether flat directions stand well apart from the rest, as redundant parameters do."""
        return self._least >= math.sqrt(self._error)

    def inverse(self) -> Operator | None:
        """Newton's step as a function of −g, if the Hessian has been factorized."""
        solve = self._solve
        return solve and (lambda vector: self._lengths * solve(self._lengths * vector))

    def reduction(self, loss: float, gradient: Tensor) -> Reduction:
        """How far a point close to x is above the minimum."""
        scaled = self._lengths * gradient
        unseen = norm(gradient * (self.scales == 0))  # a slope with no curvature has no bottom
        if unseen > torch.finfo(gradient.dtype).tiny / self._epsilon:
            return Reduction(math.inf, math.inf)
        if (size := norm(scaled)) == 0:
            return Reduction(0.0, 0.0)
        if not self._system.is_finite():
            return Reduction(math.inf, math.inf)
        if self._solve is None:
            problem = self._multiply, scaled / size, krylov.identity, _INEXACT, _PRODUCTS
            step, unsolved, _ = krylov.conjugate_gradients(*problem)
        else:
            step, unsolved = self._solve(scaled / size), norm(scaled / size @ self._flat)
            unsolved += self._ridge * norm(step)
        predicted = dot(scaled / size, step) * size * size / 2
        if self._solve is not None and not (self._flat.numel() or self._ridge):
            return Reduction(predicted, 0.0)
        depth = math.sqrt(abs(loss))
        slope = unsolved * size + self._epsilon * depth  # rounding may hide that much
        # A move may be as long as x. Or the eigenvalues may go on falling as they have so far.
        return Reduction(predicted, slope * max(self._extent, depth, slope / self._least**2))

    def _factor(self, matrix: Tensor) -> None:
        matrix.diagonal().add_(self.scales == 0)
        floor = min(ULPS * self._error, _VISIBLE / 2) * float(matrix.square().sum(1).max().sqrt())
        lowered = matrix.clone()
        lowered.diagonal().sub_(floor)
        if cholesky_inverse(lowered) is not None:  # which saves the eigenvalues
            self._solve = cholesky_inverse(matrix)
            return
        values, vectors = torch.linalg.eigh(matrix)
        clearly = min(_NEGATIVE * self._error, _VISIBLE) * values.abs().max()
        self._indefinite, is_flat = bool(values[0] < -clearly), values < floor
        self._flat, self._least = vectors[:, is_flat], float(values.where(~is_flat, 1.0).min())
        sizes = values.abs().clamp(min=floor)
        self._solve = lambda vector: vectors @ (vector @ vectors / sizes)

    def _factor_sparse(self, system: Bordered) -> None:
        """With no eigenvalues to look at, their signs show in the factors of shifted matrices."""
        squares, floor = self.scales.double().square(), min(ULPS * self._error, _VISIBLE / 2)

        def factor(shift: float) -> Operator | None:
            return system.factor(shift * squares + (squares == 0))

        if factor(-floor) is None:
            self._ridge = min(_NEGATIVE * self._error, _VISIBLE)
        if (solve := factor(self._ridge)) is not None:
            self._solve = lambda vector: self.scales * solve(self.scales * vector)
        self._indefinite = solve is None

    def _multiply(self, vector: Tensor) -> Tensor:
        return self._lengths * self._system.product(self._lengths * vector)
