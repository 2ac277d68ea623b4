"""The linear model of the residuals at a point, with J in its cheapest form."""

from typing import NamedTuple

from torch import Tensor

from torch_sps.foundation.memory import refuse_unless_it_fits
from torch_sps.linalg.bordered import Patterns
from torch_sps.objective.residuals import Residuals
from torch_sps.run.check import rounding_effect

from ._jacobians import MOST_ENTRIES, Gram, Jacobian, Matrix, Products, fits_in_memory
from ._search import Problem, Start, squares
from ._sparse import Sparse, sparse_entries

#: Up to this many passes, a matrix is built without trying conjugate gradients first.
_CHEAP = 256


class Options(NamedTuple):
    solver: str
    tolerance: float
    tolerance_grad: float | None
    #: The most passes through the graph that conjugate gradients have needed in a step.
    passes: int
    patterns: Patterns


def linear_model(
    problem: Problem,
    x: Tensor,
    fits: Tensor,
    values: Tensor,
    options: Options,
    first_residual: Tensor | float = 0.0,
) -> Start:
    """At the point that the residuals were last expanded at."""
    residuals, space = problem.residuals, problem.space
    jacobian = (
        Matrix(residuals.columns()) if space.count > 1 else _single(residuals, x, values, options)
    )
    gradient = jacobian.vjp(values)
    return Start(
        fits=fits,
        rows=space.every_fit[: len(fits)],
        x=x,
        residuals=values,
        loss=squares(values),
        jacobian=jacobian,
        gradient=gradient,
        free=~space.held(x, gradient, fits),
        noise=problem.epsilon * rounding_effect(jacobian.norms * x, first_residual),
    )


def _single(residuals: Residuals, x: Tensor, values: Tensor, options: Options) -> Jacobian:
    n, m, solver = x.shape[1], values.shape[1], options.solver
    if solver != "cg" and (entries := sparse_entries(residuals, x, values, options.patterns)):
        sparse = Sparse(entries, residuals.epsilon(), options.patterns)
        if sparse.is_factored or solver == "auto":
            return sparse
    if solver == "cg" or (solver == "auto" and residuals.cost() > max(_CHEAP, options.passes)):
        return Products(residuals, values)
    if fits_in_memory(n, m):
        return Matrix(residuals.columns())
    if solver == "auto":
        is_small = n <= m and n * n <= MOST_ENTRIES
        return Gram(residuals, values) if is_small else Products(residuals, values)
    what, remedy = f"The dense system of {n} parameters", 'Use solver="auto" or "cg".'
    refuse_unless_it_fits(what, n * min(n, m), x.dtype, x.device, remedy)
    return Gram(residuals, values) if n <= m else Matrix(residuals.columns())
