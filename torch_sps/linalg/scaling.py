"""Equilibration: units in which the entries of a matrix are of about one size."""

import torch
from torch import Tensor

from .krylov import conjugate_gradients, jacobi
from .matrices import Dense, Matrix, Sparse, Stacked
from .vectors import inverse, random_signs

#: Each of Ruiz's rounds halves the logarithm of what is left to do.
_ROUNDS = 8
#: Scales need to be right only to a factor of two or so, and these limits on CG leave them so.
_LOG_TOLERANCE, _LOG_ITERATIONS = 0.003, 60
#: A right side whose logarithm is this far off stands for zero or for infinity.
_STRAY = 7.0
#: The entries that it takes to compare two variances.
_MANY = 32


def equilibrate(matrix: Matrix, like: Tensor) -> Tensor:
    """For a symmetric A, the s that makes the largest A_jk/(s_j·s_k) of each row about one.

    If A is definite that is √diag(A). It is zero for a row of zeros.
    """
    if not isinstance(matrix, Dense | Sparse):
        return _by_probes(matrix, like)
    diagonal = matrix.diagonal().abs()
    squares = diagonal.where(diagonal > 0, 1.0)
    for _ in range(_ROUNDS):
        rows = _row_largest(matrix, squares.rsqrt()).square()  # at most the diagonal, if definite
        if bool((rows <= 2 * diagonal).all()):
            return diagonal.sqrt()
        squares = diagonal.maximum(squares.sqrt() * rows.sqrt()).where(rows > 0, squares)
    return (squares * ((rows > 0) | (diagonal > 0))).sqrt()


def _row_largest(matrix: Dense | Sparse, weights: Tensor) -> Tensor:
    if isinstance(matrix, Dense):
        return (matrix.entries * weights).abs_().amax(1)
    entries = matrix.values.abs() * weights[matrix.columns]
    return torch.zeros_like(weights).scatter_reduce_(0, matrix.rows, entries, "amax")


def _by_probes(matrix: Matrix, like: Tensor) -> Tensor:
    """The entries of a product with random numbers are about as large as the rows' norms."""
    scales, is_live = torch.ones_like(like), torch.zeros_like(like, dtype=torch.bool)
    for turn in range(_ROUNDS):
        # Two orthogonal mixtures of signs, in which equal entries of a row do not cancel.
        first, second = (random_signs(like, 2 * turn + seed) / scales for seed in range(2))
        probes = 0.8 * first + 0.3 * second, 0.3 * first - 0.8 * second
        rows = torch.hypot(*map(matrix.times, probes)) / scales
        is_live |= rows > 0
        scales = scales * rows.where(rows > 0, 1.0).sqrt()
    return scales * is_live


def are_alike(norms: Tensor, sizes: Tensor) -> Tensor:
    """Whether unknowns of these sizes, whose columns have these norms, share one unit.

    In unlike units a large unknown has a small column, so the products vary less than the norms.
    """
    is_live = (norms > 0) & (sizes > 0)
    if not (are_many := is_live.sum(-1) > _MANY).any():
        return are_many
    logs = torch.stack([norms, norms * sizes]).log().where(is_live, torch.nan)
    columns, products = (logs - logs.nanmean(-1, keepdim=True)).square().nanmean(-1)
    return are_many & (columns < products)


def column_units(matrix: Matrix, rhs: Tensor, further_rows: Tensor) -> Tensor:
    """Sizes for the unknowns of Gx = rhs that make all terms of a row alike (Curtis and Reid).

    They minimize Σ (log |G_ij| + log u_j − log r_i)² over the non-zeros, with the rows' own sizes
    r. Unlike a few rounds of Ruiz's, that gives the same scaled matrix whatever units it came in.
    `further_rows`, such as a gradient, tie together columns that share no row of G.
    """
    stack = Stacked([matrix, Dense(further_rows)], matrix.shape[1])
    ones = further_rows.new_ones(matrix.shape[1])
    if (found := stack.logarithms()) is None:
        return ones
    pattern, row_logs, column_logs = found
    rhs = torch.nn.functional.pad(rhs.abs().nan_to_num(0.0, 0.0), (0, len(further_rows)))
    lengths, counts = pattern.times(ones), pattern.adjoint(torch.ones_like(rhs))

    def fit(rhs: Tensor) -> tuple[Tensor, Tensor]:
        """log u, and how far each entry of the right side is from its row's size."""
        rhs_logs, shares = rhs.log().nan_to_num_(neginf=0.0), inverse(lengths + (rhs > 0))

        def multiply(logs: Tensor) -> Tensor:  # the normal equations, with r eliminated
            return counts * logs - pattern.adjoint(shares * pattern.times(logs))

        right = pattern.adjoint(shares * (row_logs + rhs_logs)) - column_logs
        logs = conjugate_gradients(
            multiply, right, jacobi(counts), _LOG_TOLERANCE, _LOG_ITERATIONS
        ).x
        return logs, (rhs_logs - shares * (row_logs + rhs_logs + pattern.times(logs))) * (rhs > 0)

    logs, misfits = fit(rhs)
    is_stray = misfits.abs() > _STRAY
    return (fit(rhs * ~is_stray)[0] if is_stray.any() else logs).exp()
