"""Cholesky's method for a banded matrix, by cyclic reduction.

Cut into blocks as wide as its band, the matrix is block tridiagonal. Every other block can be
eliminated at once, which leaves a matrix of the same kind and half the size. So the work is linear
in the size, and takes a few tensor operations for each halving. Stacks of blocks have the shape
(rows, columns, count).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

#: Up to this size, arithmetic along a stack beats a LAPACK call for each block.
_SMALL = 6
#: So many unknowns are left to one dense factorization.
_REST = 128


def factor_band(band: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The solver for the matrix with entry (j + d, j) in band[d, j]; None if it is not definite."""
    width, size = len(band) - 1, band.shape[1]
    if width == 0:
        return (lambda rhs: rhs / band[0]) if bool((band > 0).all()) else None
    spare = -size % width
    diagonal, below = _blocks(band, spare)
    levels = []
    while (count := diagonal.shape[2]) > 1 and count * width > _REST:
        if count % 2 == 0:
            unit = torch.eye(width, dtype=band.dtype, device=band.device)[..., None]
            diagonal, below = torch.cat([diagonal, unit], dim=2), pad(below, (0, 1))
        inverse = _inverse_factors(diagonal[..., ::2])
        if not bool(inverse.sum().isfinite()):
            return None
        left = _times(inverse[..., :-1], _flipped(below[..., ::2].contiguous()))
        right = _times(inverse[..., 1:], below[..., 1::2].contiguous())
        levels.append((inverse, left, right))
        diagonal = diagonal[..., 1::2].clone(memory_format=torch.contiguous_format)
        _subtract(diagonal, _flipped(left), left)
        _subtract(diagonal, _flipped(right), right)
        below = -_times(_flipped(left[..., 1:]), right[..., :-1])
    rest, fault = torch.linalg.cholesky_ex(_joined(diagonal, below))
    if fault:
        return None

    def solve(rhs: Tensor) -> Tensor:
        stack = pad(rhs, (0, spare)).view(-1, 1, width).permute(2, 1, 0).contiguous()
        return _substitute(levels, rest, stack)[:, 0].T.reshape(-1)[:size]

    return solve


def _blocks(band: Tensor, spare: int) -> tuple[Tensor, Tensor]:
    """The blocks on the diagonal, and those below it."""
    width = len(band) - 1
    band = pad(band, (0, spare, 0, 1))  # the added diagonal stands for all that is outside the band
    band[0, band.shape[1] - spare :] = 1
    stack = band.view(width + 2, -1, width).transpose(1, 2)
    columns = torch.arange(width, device=band.device)
    rows = columns[:, None]
    diagonal = stack[(rows - columns).abs(), torch.minimum(rows, columns)]
    return diagonal, stack[(width + rows - columns).clamp(max=width + 1), columns, :-1]


def _joined(diagonal: Tensor, below: Tensor) -> Tensor:
    """The lower triangle of the block tridiagonal matrix."""
    blocks = torch.diag_embed(diagonal) + torch.diag_embed(below, offset=-1)
    return blocks.permute(2, 0, 3, 1).flatten(2).flatten(0, 1)


def _substitute(levels: list[tuple[Tensor, Tensor, Tensor]], rest: Tensor, rhs: Tensor) -> Tensor:
    if not levels:
        solution = torch.cholesky_solve(rhs[:, 0].T.reshape(-1, 1), rest)
        return solution.view(-1, 1, len(rhs)).permute(2, 1, 0)
    (inverse, left, right), count = levels[0], rhs.shape[2]
    if count % 2 == 0:
        rhs = pad(rhs, (0, 1))
    even = _times(inverse, rhs[..., ::2].contiguous())
    odd = rhs[..., 1::2].clone(memory_format=torch.contiguous_format)
    _subtract(odd, _flipped(left), even[..., :-1])
    _subtract(odd, _flipped(right), even[..., 1:])
    odd = _substitute(levels[1:], rest, odd)
    _subtract(even[..., :-1], left, odd)
    _subtract(even[..., 1:], right, odd)
    solution = torch.empty_like(rhs)
    solution[..., ::2], solution[..., 1::2] = _times(_flipped(inverse), even), odd
    return solution[..., :count]


def _flipped(stack: Tensor) -> Tensor:
    return stack.transpose(0, 1)


def _times(first: Tensor, second: Tensor) -> Tensor:
    if len(second) > _SMALL:
        return (first.permute(2, 0, 1) @ second.permute(2, 0, 1)).permute(1, 2, 0)
    columns, rows = first.unsqueeze(2).unbind(1), second.unbind(0)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row)
    return total


def _subtract(total: Tensor, first: Tensor, second: Tensor) -> None:
    """Take the products off `total`, in place."""
    if len(second) > _SMALL:
        total -= _times(first, second)
    else:
        for column, row in zip(first.unsqueeze(2).unbind(1), second.unbind(0), strict=True):
            total.addcmul_(column, row, value=-1)


def _inverse_factors(stack: Tensor) -> Tensor:
    """L⁻¹ for each block LLᵀ. It is not finite for a block that is not positive definite."""
    width = len(stack)
    unit = torch.eye(width, dtype=stack.dtype, device=stack.device)
    if width > _SMALL:
        lower, faults = torch.linalg.cholesky_ex(stack.permute(2, 0, 1))
        lower[faults > 0] = torch.nan
        return torch.linalg.solve_triangular(lower, unit, upper=False).permute(1, 2, 0)
    rows = torch.cat([stack, unit[..., None].expand_as(stack)], dim=1)
    for k in range(width):
        rows[k] *= rows[k, k].rsqrt()
        rows[k + 1 :].addcmul_(rows[k, k + 1 : width, None], rows[k], value=-1)
    return rows[:, width:]
