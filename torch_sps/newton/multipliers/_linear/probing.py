"""Finds the entries of a matrix that is known by its products."""

import contextlib
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .matrices import Dense, Matrix, Product, Sparse

#: Primes, so that neighbours in an image of any usual width fall on different teeth.
_PERIODS = (1, 3, 7, 31)
_MOST_ENTRIES = 2**25
#: The share of non-zero entries below which sparse products are the faster.
_SPARSE = 0.15


def reproduces(found: Matrix, matrix: Matrix, like: Tensor, epsilon: float) -> bool:
    """Whether two matrices agree on a random vector, in every row, to rounding."""
    generator = torch.Generator().manual_seed(1)
    probe = (1 + torch.rand(len(like), generator=generator, device="cpu")).to(like)
    allowed = 256 * epsilon * found.row_squares(probe.square()).sqrt()
    return bool(((found.times(probe) - matrix.times(probe)).abs() <= allowed).all())


def by_combs(matrix: Matrix, like: Tensor, epsilon: float) -> Sparse | None:
    """A matrix of differences or of short filters, from a few products whatever its size.

    A comb has ones in every p-th place. If no row meets two of its teeth, the product holds the
    entries themselves, and the product with numbered teeth tells which tooth each row met.
    """
    for period in _PERIODS:
        found = _combed(matrix, like, period)
        if found is not None and reproduces(found, matrix, like, epsilon):
            return found
    return None


def _combed(matrix: Matrix, like: Tensor, period: int) -> Sparse | None:
    entries = []
    for first in range(period):
        comb = torch.zeros_like(like)
        comb[first::period] = 1
        values, numbered = matrix.times(comb), matrix.times(comb * comb.cumsum(0))
        rows = values.nonzero()[:, 0]
        teeth = numbered[rows] / values[rows]
        columns = first + period * (teeth.round().long() - 1)
        fits = ((teeth - teeth.round()).abs() < 0.25) & (columns >= 0) & (columns < len(like))
        if not bool(fits.all()) or bool(numbered[values == 0].any()):
            return None
        entries.append((rows, columns, values[rows]))
    rows, columns, values = map(torch.cat, zip(*entries, strict=True))
    return Sparse(rows, columns, values, matrix.shape)


def by_columns(matrix: Matrix, like: Tensor, epsilon: float) -> Matrix | None:
    """Any matrix, from a product for each column or each row, unless it would fill the memory."""
    # Products in a batch share their passes over the data, but not every function can be batched.
    with contextlib.suppress(RuntimeError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        found = _stacked(matrix, like, lambda product: torch.vmap(product, 1, 1))
        if found is None or reproduces(found, matrix, like, epsilon):
            return found
    return _stacked(matrix, like, lambda product: product)


def compact(entries: Tensor) -> Matrix:
    """A dense tensor in the form whose products are the faster."""
    if entries.numel() <= 2**16 or entries.count_nonzero() >= _SPARSE * entries.numel():
        return Dense(entries)
    rows, columns = entries.nonzero().unbind(1)
    return Sparse(rows, columns, entries[rows, columns], (len(entries), entries.shape[1]))


def _stacked(matrix: Matrix, like: Tensor, batched: Callable[[Product], Product]) -> Matrix | None:
    height, width = matrix.shape
    count, length = sorted(matrix.shape)
    product = batched(matrix.times if width <= height else matrix.adjoint)
    chunk, pieces, entries = max(1, 2**22 // length), [], 0
    for first in range(0, count, chunk):
        units = like.new_zeros(count, min(chunk, count - first))
        units.diagonal(-first).fill_(1)
        piece = product(units)
        if (entries := entries + int(piece.count_nonzero())) > _MOST_ENTRIES:
            return None
        pieces.append(piece if height * width <= _MOST_ENTRIES else piece.to_sparse())
    if height * width <= _MOST_ENTRIES:
        whole = torch.cat(pieces, dim=1)
        return compact(whole if width <= height else whole.T.contiguous())
    whole = torch.cat(pieces, dim=1)
    rows, columns = whole._indices() if width <= height else whole._indices().flip(0)
    return Sparse(rows, columns, whole._values(), matrix.shape)
