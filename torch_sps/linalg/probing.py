"""Finds the entries of a matrix that is known by its products."""

import contextlib
import warnings

import torch
from torch import Tensor

from .direct import MATRIX_BYTES
from .matrices import CHUNK_ENTRIES, Dense, Matrix, Sparse
from .vectors import Operator, norm, random_signs

#: Numbers of colours: primes, so that neighbours in an image of any usual width get different ones.
_PERIODS = (1, 3, 7, 31)
_MOST_ENTRIES = MATRIX_BYTES // torch.float64.itemsize
#: Sparse products are the faster below this share of non-zeros, among at least so many entries.
SPARSE, _LARGE = 0.15, 2**16
#: The units in the last place by which two ways to sum a row may differ.
_ULPS = 256
#: With no more vectors, a batch is not worth its check.
_FEW = 8


def each(product: Operator, vectors: Tensor, epsilon: float) -> Tensor:
    """The product with each row of `vectors`. In a batch they share their passes over the data."""
    if len(vectors) > _FEW:
        # Some operations cannot be batched, and a few (cdist) come out wrong without a word.
        with contextlib.suppress(RuntimeError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            images, signs = torch.vmap(product)(vectors), random_signs(vectors[:, 0])
            single = product(signs @ vectors)
            if not norm(signs.to(images) @ images - single) > epsilon**0.5 * norm(single):
                return images
    return torch.stack([product(vector) for vector in vectors])


def unit_vectors(like: Tensor, size: int, first: int, most: int) -> Tensor:
    """Up to `most` rows of the identity, from row `first` on."""
    units = like.new_zeros(min(most, size - first), size)
    units.diagonal(first).fill_(1)
    return units


def probe_for(matrix: Matrix, like: Tensor) -> Tensor:
    """A random vector in which every column counts alike, whatever its units."""
    generator = torch.Generator().manual_seed(1)
    probe = (1 + torch.rand(len(like), generator=generator, device="cpu")).to(like)
    squares = matrix.column_squares(like.new_ones(matrix.shape[0]))
    return probe * squares.where(squares > 0, 1.0).rsqrt()


def reproduces(found: Matrix, matrix: Matrix, like: Tensor, epsilon: float) -> bool:
    """Whether two matrices agree on a random vector, in every row, to rounding."""
    probe = probe_for(found, like)
    allowed = _ULPS * epsilon * found.row_squares(probe.square()).sqrt()
    return bool(((found.times(probe) - matrix.times(probe)).abs() <= allowed).all())


def by_colouring(matrix: Matrix, like: Tensor, epsilon: float) -> Sparse | None:
    """A matrix of differences or of short filters, from a few products whatever its size.

    Every p-th column gets the same colour (Curtis, Powell and Reid). If no row has two columns of
    one colour, the product with that colour's ones holds the entries themselves, and the product
    with 1, 2, 3, … in their places tells each entry's column.
    """
    for period in _PERIODS:
        found = _coloured(matrix, like, period)
        if found is not None and reproduces(found, matrix, like, epsilon):
            return found
    return None


def _coloured(matrix: Matrix, like: Tensor, period: int) -> Sparse | None:
    entries = []
    for first in range(period):
        ones = torch.zeros_like(like)
        ones[first::period] = 1
        values, numbered = matrix.times(ones), matrix.times(ones * ones.cumsum(0))
        rows = values.nonzero()[:, 0]
        places = numbered[rows] / values[rows]
        columns = first + period * (places.round().long() - 1)
        fits = ((places - places.round()).abs() < 0.25) & (columns >= 0) & (columns < len(like))
        if not bool(fits.all()) or bool(numbered[values == 0].any()):
            return None
        entries.append((rows, columns, values[rows]))
    rows, columns, values = map(torch.cat, zip(*entries, strict=True))
    return Sparse(rows, columns, values, matrix.shape)


def by_columns(matrix: Matrix, like: Tensor, epsilon: float) -> Matrix | None:
    """Any matrix, from a product for each column or each row, unless it would fill the memory."""
    (height, width), (count, length) = matrix.shape, sorted(matrix.shape)
    product = matrix.times if width <= height else matrix.adjoint
    chunk, pieces, entries = max(1, CHUNK_ENTRIES // length), [], 0
    for first in range(0, count, chunk):
        piece = each(product, unit_vectors(like, count, first, chunk), epsilon)
        if (entries := entries + int(piece.count_nonzero())) > _MOST_ENTRIES:
            return None
        pieces.append(piece if height * width <= _MOST_ENTRIES else piece.to_sparse())
    whole = torch.cat(pieces)
    if not whole.is_sparse:
        return compact(whole.T.contiguous() if width <= height else whole)
    rows, columns = whole._indices().flip(0) if width <= height else whole._indices()
    return Sparse(rows, columns, whole._values(), matrix.shape)


def compact(entries: Tensor) -> Matrix:
    """A dense tensor in the form whose products are the faster."""
    if entries.numel() <= _LARGE or entries.count_nonzero() >= SPARSE * entries.numel():
        return Dense(entries)
    rows, columns = entries.nonzero().unbind(1)
    return Sparse(rows, columns, entries[rows, columns], (len(entries), entries.shape[1]))
