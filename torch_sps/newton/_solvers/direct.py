"""Solvers for a dense symmetric matrix. Each returns None unless it is positive definite."""

import torch
from torch import Tensor

from .krylov import Operator

#: Blocks up to these sizes go to LAPACK and BLAS.
INVERSE_LEAF = 32
PRODUCT_LEAF = 512


def _factor(matrix: Tensor, floor: Tensor) -> Tensor | None:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed or (factor.diagonal().square() <= floor).any() else factor


def _pivot_floor(matrix: Tensor) -> Tensor:
    """Pivots this small are what rounding leaves of the zero pivots of a singular matrix."""
    return matrix.diagonal() * (4 * len(matrix) ** 0.5 * torch.finfo(matrix.dtype).eps)


def cholesky_inverse(matrix: Tensor) -> Operator | None:
    factor = _factor(matrix, _pivot_floor(matrix))
    if factor is None:
        return None

    def solve(rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, rhs[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]

    return solve


def cholesky_solve(matrix: Tensor, rhs: Tensor) -> Tensor | None:
    solve = cholesky_inverse(matrix)
    return None if solve is None else solve(rhs)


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
        factor = _factor(matrix, floor)
        return None if factor is None else torch.cholesky_inverse(factor)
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
