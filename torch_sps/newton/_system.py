"""The systems (∇²f + λI)p = −g of one iteration, and the choice of how to solve them."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torch_sps.foundation.memory import refuse_unless_it_fits
from torch_sps.linalg import krylov
from torch_sps.linalg.bordered import SPARSE_SIZE, Bordered
from torch_sps.linalg.direct import MATRIX_BYTES, cholesky_inverse, cholesky_solve, strassen_solve
from torch_sps.linalg.krylov import Solution
from torch_sps.linalg.matrices import Matrix, Products
from torch_sps.linalg.spectral import Spectrum, Subspace
from torch_sps.linalg.vectors import Operator, is_finite, norm, random_signs

#: A dense solve that costs no more than this many products is not worth trying to beat.
CHEAP_PRODUCTS = 80
#: About how many operations of a factorization take as long as a small Hessian-vector product.
OPERATIONS_PER_PRODUCT = 1e7
#: The most vectors in the search for negative curvature, and in the basis of a cubic step.
_LANCZOS_STEPS, _CUBIC_BASIS = 20, 128
#: The most products in a solve that need not be exact, and in one to the user's tolerance.
_MOST_INEXACT, _MOST_EXACT = 1000, 100_000
#: After so many products in one step, a search for zeros in the Hessian costs little more.
_SPARSE_AFTER = 50
#: The random products that estimate a diagonal.
_PROBES = 8

Result = TypeVar("Result")


class Curvature(Protocol):
    def product(self, vector: Tensor) -> Tensor: ...
    def matrix(self) -> Tensor: ...
    def matrix_cost(self) -> float: ...


class SolverOptions(NamedTuple):
    solver: str
    preconditioner: str | None
    #: The residual at which an iterative solve stops.
    tolerance: float
    #: Whether to stop as soon as the residual is small beside λ‖p‖, too.
    inexact: bool
    #: Whether an earlier iteration found the dense solver to be the cheaper.
    prefer_dense: bool
    #: Whether one found a sparse factorization, and what seeks that.
    prefer_sparse: bool
    find_sparse: Callable[[Matrix], Bordered | None]


class Step(NamedTuple):
    vector: Tensor
    shift: float
    #: ‖(∇²f + λI)p + g‖, where the solve was not exact.
    residual: float = 0.0
    cubic: bool = False


class _NonFiniteError(Exception):
    """The Hessian is of no use at this point."""


class _OverBudgetError(Exception):
    """Products have cost as much as a factorization, which is now to be used."""


class NewtonSystem:
    """One Hessian and gradient, solved for any number of shifts λ.

    A Hessian that is not finite counts as zero, which leaves the gradient step −g/λ.
    """

    def __init__(self, curvature: Curvature, gradient: Tensor, options: SolverOptions) -> None:
        self._curvature, self._options = curvature, options
        self._rhs, self._rhs_norm = -gradient, norm(gradient)
        size = len(gradient)
        self._bytes = size * size * gradient.element_size()
        cost = curvature.matrix_cost() + size**3 / 3 / OPERATIONS_PER_PRODUCT
        fits = self._bytes <= MATRIX_BYTES
        self._cheap = fits and (cost <= CHEAP_PRODUCTS or curvature.matrix_cost() == 0)
        # `auto` spends on products what a dense solve would cost, and then changes over. That is
        # never more than twice the better choice, and needs no clock, so runs repeat exactly.
        free = options.solver == "auto" and options.preconditioner is None and fits
        self._budget = cost if free else math.inf
        self.dense = options.solver in ("cholesky", "strassen") or (
            free and (self._cheap or options.prefer_dense)
        )
        #: Products taken by the iterative solvers.
        self.iterations = 0
        self._flat = False
        self._matrix: Tensor | None = None
        self._diagonal: Tensor | None = None
        self._spectrum: Spectrum | None = None
        self._subspace: Subspace | None = None
        #: The Hessian as its non-zeros, once they have been found.
        self.sparse: Bordered | None = None
        self._factor: tuple[float, Operator | None] = math.nan, None
        is_auto = options.solver == "auto" and options.preconditioner is None
        self._may_be_sparse = is_auto and not self.dense and size >= SPARSE_SIZE and gradient.is_cpu
        if options.prefer_sparse:
            self._guarded(self._seek_sparse)

    def solve(self, shift: float, *, definite_only: bool = False) -> Step | None:
        """The step for λ = `shift`, in the least-squares sense if the system is singular.

        None if no step reduces the residual, or, with `definite_only`, if ∇²f + λI turns out not
        to be positive definite.
        """

        def attempt() -> Solution:
            if self.dense:
                return self._solve_dense(shift)
            if self.sparse and (solve := self._sparse_inverse(shift)):
                return Solution(solve(self._rhs), 0.0, definite=True)
            if self.sparse and definite_only:
                return Solution(self._rhs, math.inf, definite=False)
            return self._solve_iteratively(shift, definite_only)

        overflows = shift > torch.finfo(self._rhs.dtype).max ** 0.9
        found = None if overflows else self._guarded(attempt)
        if found is None:
            return Step(self._rhs / shift, shift) if shift > 0 else None
        if not found.definite and (definite_only or found.residual >= 0.999 * self._rhs_norm):
            return None
        return Step(found.x, shift, found.residual) if is_finite(found.x) else None

    def cubic(self, H: float, *, probe: bool = False) -> Step:
        """The step with λ = H‖p‖ and ∇²f + λI positive semidefinite.

        With `probe`, an iterative solver also looks for negative curvature that the gradient does
        not lead to. The dense ones always find it.
        """
        if (step := self._guarded(lambda: self._cubic(H, probe))) is not None:
            return step
        shift = math.sqrt(H) * math.sqrt(self._rhs_norm)
        return Step(self._rhs / shift if shift else self._rhs, shift, cubic=True)

    def curves_down(self) -> bool:
        """Whether a direction of clearly negative curvature can be found."""

        def look() -> bool:
            if not self.dense:
                return self._negative_direction() is not None
            values = self._eigen().values
            return bool(values[0] < -(torch.finfo(values.dtype).eps ** 0.5) * values.abs().max())

        return bool(self._guarded(look))

    def is_finite(self) -> bool:
        """Whether the Hessian has been finite so far."""
        return not self._flat

    def product(self, vector: Tensor) -> Tensor:
        """The Hessian that the steps were computed with, times a vector."""
        result = self._guarded(
            lambda: self._dense_matrix() @ vector if self.dense else self._multiply(vector)
        )
        return torch.zeros_like(vector) if result is None else result

    def matrix(self) -> Tensor | None:
        """The dense Hessian, if it is at hand or cheap, and finite."""
        return self._guarded(self._dense_matrix) if self.dense or self._cheap else None

    def inverse(self, shift: float) -> Operator | None:
        """A positive definite stand-in for (∇²f + λI)⁻¹, if the solver is direct."""
        if self.sparse:
            return self._sparse_inverse(shift, may_raise_shift=True)
        if not self.dense or self._flat:
            return None
        if self._spectrum is None and (solve := cholesky_inverse(self._shifted(shift))):
            return solve
        vectors, sizes = self._eigen().vectors, self._eigen().values.abs() + shift
        return lambda vector: vectors @ (vector @ vectors / sizes)

    def _guarded(self, compute: Callable[[], Result]) -> Result | None:
        """Start again if the solver changes over. None if the Hessian is not finite."""
        while not self._flat:
            try:
                return compute()
            except _OverBudgetError:
                self.dense = self.sparse is None
            except _NonFiniteError:
                self._flat = True
        return None

    def _multiply(self, vector: Tensor) -> Tensor:
        if self.sparse:
            return self.sparse.hessian.times(vector.double()).to(vector)
        if self.iterations >= self._budget or (
            self.iterations >= _SPARSE_AFTER and self._seek_sparse()
        ):
            raise _OverBudgetError
        self.iterations += 1
        return self._product(vector) if self._matrix is None else self._matrix @ vector

    def _seek_sparse(self) -> bool:
        def product(vector: Tensor) -> Tensor:
            return self._product(vector.to(self._rhs)).double()

        if self._may_be_sparse:
            self._may_be_sparse, size = False, len(self._rhs)
            self.sparse = self._options.find_sparse(Products(product, product, (size, size)))
        return self.sparse is not None

    def _sparse_inverse(self, shift: float, may_raise_shift: bool = False) -> Operator | None:
        assert self.sparse is not None
        ones = torch.ones_like(self._rhs, dtype=torch.float64)
        if self._factor[0] != shift:
            self._factor = shift, self.sparse.factor(shift * ones)
        solve, values = self._factor[1], self.sparse.hessian.values
        while solve is None and may_raise_shift and shift < math.inf:
            shift = max(4 * shift, torch.finfo(values.dtype).eps * norm(values)) or 1.0
            solve = self.sparse.factor(shift * ones)
        return solve

    def _product(self, vector: Tensor) -> Tensor:
        result = self._curvature.product(vector)
        if not is_finite(result):
            raise _NonFiniteError
        return result

    def _dense_matrix(self) -> Tensor:
        if self._matrix is None:
            size, remedy = len(self._rhs), 'Use solver="auto" or "cg", without "ssor".'
            what = f"A dense Hessian of {size} parameters"
            refuse_unless_it_fits(what, size**2, self._rhs.dtype, self._rhs.device, remedy)
            matrix = self._curvature.matrix()
            if not is_finite(matrix):
                raise _NonFiniteError
            self._matrix = torch.lerp(matrix, matrix.mT, 0.5)
        return self._matrix

    def _shifted(self, shift: float) -> Tensor:
        matrix = self._dense_matrix().clone()
        matrix.diagonal().add_(shift)
        return matrix

    def _eigen(self) -> Spectrum:
        self._spectrum = self._spectrum or Spectrum(self._dense_matrix(), self._rhs)
        return self._spectrum

    def _solve_dense(self, shift: float) -> Solution:
        if self._spectrum is None:
            solve = strassen_solve if self._options.solver == "strassen" else cholesky_solve
            if (x := solve(self._shifted(shift), self._rhs)) is not None:
                return Solution(x, 0.0, definite=True)
        return self._eigen().solve(shift)

    def _solve_iteratively(self, shift: float, definite_only: bool) -> Solution:
        options, scale = self._options, self._rhs_norm  # a unit right-hand side cannot overflow

        def multiply(vector: Tensor) -> Tensor:
            return self._multiply(vector).add(vector, alpha=shift)

        def accurate(residual: float, x: Tensor) -> bool:
            return residual <= epsilon or self._will_do(scale * residual, scale * shift * norm(x))

        epsilon = torch.finfo(self._rhs.dtype).eps
        limit = min(10 * len(self._rhs) + 20, _MOST_INEXACT if options.inexact else _MOST_EXACT)
        problem = multiply, self._rhs / scale, self._preconditioner(shift), accurate, limit
        found = None if options.solver == "minres" else krylov.conjugate_gradients(*problem)
        if found is None or not (found.definite or definite_only):
            floor = 10 * epsilon if shift > 0 else math.sqrt(epsilon)
            found = krylov.minres(*problem, definite_only=definite_only, singular_below=floor)
        return Solution(scale * found.x, scale * found.residual, found.definite)

    def _will_do(self, residual: float, damping: float) -> bool:
        """Whether a residual is small enough, beside the error λ‖p‖ that the step has anyway."""
        if not self._options.inexact:
            return residual <= self._options.tolerance
        return residual <= max(self._options.tolerance, damping / 4)

    def _preconditioner(self, shift: float) -> Operator:
        if self._options.preconditioner is None:
            return (self.sparse and self.inverse(shift)) or krylov.identity
        if self._options.preconditioner == "ssor":
            return krylov.ssor(self._shifted(shift))
        if self._diagonal is None and self._cheap:
            self._diagonal = self._dense_matrix().diagonal()
        elif self._diagonal is None:
            # The rows' norms stand in for the diagonal: a few probes give them, and never below 0.
            probes = (self._multiply(random_signs(self._rhs, seed)) for seed in range(_PROBES))
            self._diagonal = torch.stack(list(probes)).square().mean(dim=0).sqrt()
        return krylov.jacobi(self._diagonal + shift)

    def _new_subspace(self, most: int) -> Subspace:
        room = MATRIX_BYTES // (len(self._rhs) * self._rhs.element_size())
        return Subspace(self._multiply, self._rhs, min(most, max(room, 4), len(self._rhs)))

    def _negative_direction(self) -> Tensor | None:
        return self._new_subspace(_LANCZOS_STEPS).negative_direction()

    def _cubic(self, H: float, probe: bool) -> Step:
        if self.dense:
            return Step(*self._eigen().cubic(H), cubic=True)
        if self._subspace is None:
            self._subspace = self._new_subspace(_CUBIC_BASIS)
            if probe and (direction := self._negative_direction()) is not None:
                self._subspace.add(direction)

        def accurate(residual: float, step: Tensor) -> bool:
            length = norm(step)
            return self._will_do(residual, H * length * length)

        precondition = self._preconditioner(math.sqrt(H) * math.sqrt(self._rhs_norm))
        return Step(*self._subspace.cubic(H, precondition, accurate), cubic=True)
