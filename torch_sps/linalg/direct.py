"""Factorizations of a symmetric matrix. Each gives None unless it is positive definite."""

import torch
from torch import Tensor

from .vectors import Operator

#: The largest matrix or basis that is built unasked. Solving takes about four times as much.
MATRIX_BYTES = 256 * 2**20
#: In Strassen's recursion, blocks up to these sizes go to LAPACK and BLAS.
INVERSE_LEAF = 32
PRODUCT_LEAF = 512


def cholesky(matrix: Tensor, least: float | None = None) -> tuple[Tensor, Tensor]:
    """The factor of each matrix, and whether all its pivots exceed `least` times their diagonal."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if least == 0:
        return factor, failed == 0
    pivots = factor.diagonal(dim1=-2, dim2=-1).square()
    return factor, (failed == 0) & (pivots > _pivot_floor(matrix, least)).all(-1)


def _pivot_floor(matrix: Tensor, least: float | None = None) -> Tensor:
    if least is None:  # what rounding leaves of the zero pivots of a singular matrix
        least = 4 * matrix.shape[-1] ** 0.5 * torch.finfo(matrix.dtype).eps
    return matrix.diagonal(dim1=-2, dim2=-1) * least


def substitute(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve with a Cholesky factor, which `torch.cholesky_solve` would copy."""
    half = torch.linalg.solve_triangular(factor, rhs[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]


def cholesky_inverse(matrix: Tensor, least: float | None = None) -> Operator | None:
    factor, is_definite = cholesky(matrix, least)
    return (lambda rhs: substitute(factor, rhs)) if is_definite else None


def cholesky_solve(matrix: Tensor, rhs: Tensor) -> Tensor | None:
    solve = cholesky_inverse(matrix)
    return None if solve is None else solve(rhs)


def banded_inverse(band: Tensor) -> Operator | None:
    """For the matrix with entry (j + d, j) in band[d, j]. Only a diagonal may be off the CPU."""
    if len(band) == 1:
        return (lambda rhs: rhs / band[0]) if bool((band > 0).all()) else None
    from scipy.linalg.lapack import dpbtrf, dpbtrs  # training never pays for this import

    factor, failed = dpbtrf(band.numpy(), lower=True)
    if failed:
        return None
    return lambda rhs: torch.from_numpy(dpbtrs(factor, rhs.numpy(), lower=True)[0])


def strassen_solve(matrix: Tensor, rhs: Tensor) -> Tensor | None:
    inverse = strassen_inverse(matrix, _pivot_floor(matrix))
    if inverse is None:
        return None
    solution = inverse @ rhs
    # The recursion is less stable than a factorization; one refinement wins the digits back.
    return solution + inverse @ (rhs - matrix @ solution)


def strassen_inverse(matrix: Tensor, floor: Tensor) -> Tensor | None:
    """Invert by halves, through the Schur complement, in O(n^2.81) operations."""
    if len(matrix) <= INVERSE_LEAF:
        factor, is_definite = cholesky(matrix, 0.0)
        is_definite &= (factor.diagonal().square() > floor).all()
        return torch.cholesky_inverse(factor) if is_definite else None
    half = len(matrix) // 2
    corner, side = matrix[:half, :half], matrix[:half, half:]
    top = strassen_inverse(corner, floor[:half])
    if top is None:
        return None
    solved = strassen_product(top, side)
    # The Schur complement would magnify the error of an explicit inverse, so refine first.
    solved += strassen_product(top, side - strassen_product(corner, solved))
    schur = matrix[half:, half:] - strassen_product(side.mT, solved)
    bottom = strassen_inverse(schur, floor[half:])
    if bottom is None:
        return None
    across = -strassen_product(solved, bottom)
    return _blocks(top - strassen_product(across, solved.mT), across, across.mT, bottom)


def strassen_product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply with seven products of half the size in place of eight."""
    if min(*left.shape, *right.shape) <= PRODUCT_LEAF:
        return left @ right
    a, b, c, d = _quarters(left)
    e, f, g, h = _quarters(right)
    m1 = strassen_product(a + d, e + h)
    m2 = strassen_product(c + d, e)
    m3 = strassen_product(a, f - h)
    m4 = strassen_product(d, g - e)
    m5 = strassen_product(a + b, h)
    m6 = strassen_product(c - a, e + f)
    m7 = strassen_product(b - d, g + h)
    product = _blocks(m1 + m4 - m5 + m7, m3 + m5, m2 + m4, m1 - m2 + m3 + m6)
    return product[: left.shape[0], : right.shape[1]]


def _quarters(matrix: Tensor) -> list[Tensor]:
    rows, columns = matrix.shape
    if rows % 2 or columns % 2:
        matrix = torch.nn.functional.pad(matrix, (0, columns % 2, 0, rows % 2))
    return [block for band in matrix.chunk(2) for block in band.chunk(2, dim=1)]


def _blocks(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return torch.cat([torch.cat([a, b], dim=1), torch.cat([c, d], dim=1)])
