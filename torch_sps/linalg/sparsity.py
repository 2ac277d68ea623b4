"""Finds where a matrix that is known by its products has entries, and reads them in a few more."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from .matrices import Matrix, Sparse
from .probing import SPARSE, by_colouring, probe_for, reproduces
from .vectors import random_normal

#: So many rows are read to learn how long a row is. A long one among them may be an exception.
_SAMPLE = 8
#: Buckets for each range in a row, and the fewest. With these, a false candidate soon dies out.
_BUCKETS_A_RANGE, _FEWEST_BUCKETS = 6, 16
#: The parts into which each round divides a range of columns.
_PARTS = 4


class Sparsity:
    """Remembers the pattern of a matrix from one point to the next, or that it has none."""

    def __init__(self) -> None:
        self._last: Sparse | None = None
        self._pattern: _Pattern | None = None
        self._dense_shape: tuple[int, int] | None = None

    def read(self, matrix: Matrix, like: Tensor, epsilon: float, most: int) -> Sparse | None:
        """The entries, or None if there are many, or finding them takes over `most` products.

        `like` is a float64 vector that the matrix can multiply. An unchanged matrix is given as the
        same object.
        """
        if matrix.shape == self._dense_shape:
            return None
        last = self._last if self._last and self._last.shape == matrix.shape else None
        if last is None or not reproduces(last, matrix, like, epsilon):
            self._last = self._read(matrix, like, epsilon, most, last)
            self._dense_shape = None if self._last else matrix.shape
        return self._last

    def _read(
        self, matrix: Matrix, like: Tensor, epsilon: float, most: int, last: Sparse | None
    ) -> Sparse | None:
        if last is None or not like.is_cpu:
            self._pattern, found = None, by_colouring(matrix, like, epsilon)
            if found is not None or not like.is_cpu:  # the search is for the CPU's factorizations
                return found
        else:
            self._pattern = self._pattern or _Pattern.of(last)
            found, wrong = self._pattern.read(matrix, like, epsilon)
            if not len(wrong):
                return found
            if len(wrong) <= _FEWEST_BUCKETS * _PARTS:  # cheaper than a search
                found = _with_rows(found, matrix, wrong)
                self._pattern = _Pattern.of(found, self._pattern)
                return found
        if (candidates := _search(matrix, like, most)) is None:
            return None
        found, wrong = candidates.read(matrix, like, epsilon)
        # Entries that come and go, as behind a ReLU, stay in the pattern.
        self._pattern = self._pattern and _Pattern.of(found, self._pattern)
        return None if len(wrong) or len(found.values) > SPARSE * math.prod(matrix.shape) else found


@dataclasses.dataclass
class _Pattern:
    """Places that may hold an entry. The `long` rows are left out, and are read one by one."""

    rows: Tensor
    columns: Tensor
    long: Tensor
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        colours = _colours(self.rows, self.columns, self.shape)
        kinds, own = colours.unique().tolist(), colours[self.columns].numpy()
        places = torch.from_numpy(own.argsort(kind="stable")).split(
            np.bincount(own, minlength=kinds[-1] + 1)[kinds].tolist()
        )
        #: For each colour: a mask of its columns, their entries' places, and the rows of those.
        self._colours = [
            (colours == k, at, self.rows[at]) for k, at in zip(kinds, places, strict=True)
        ]

    @classmethod
    def of(cls, found: Sparse, earlier: "_Pattern | None" = None) -> "_Pattern":
        """With the number of long rows that takes the fewest products."""
        places, (height, width) = found.rows * found.shape[1] + found.columns, found.shape
        if earlier is not None:
            places = torch.cat([places, earlier.rows * width + earlier.columns]).unique()
        lengths, order = (places // width).bincount(minlength=height).sort(descending=True)
        long = order[: int((lengths + torch.arange(height, device="cpu")).argmin())]
        places = places[~torch.isin(places // width, long)]
        return cls(places // width, places % width, long, found.shape)

    def read(self, matrix: Matrix, like: Tensor, epsilon: float) -> tuple[Sparse, Tensor]:
        """The entries, and the rows in which they do not give the matrix's products.

        No row has two columns of one colour, so the product with a colour's ones holds the entries
        themselves (Curtis, Powell and Reid).
        """
        values, strays = like.new_zeros(len(self.rows)), like.new_zeros(self.shape[0])
        for columns, places, rows in self._colours:
            image = matrix.times(columns.to(like))
            values.index_copy_(0, places, image.index_select(0, rows))
            strays += image.abs().index_fill_(0, rows, 0)
        is_wrong = strays != 0
        is_wrong[self.long] = False
        found = _with_rows(Sparse(self.rows, self.columns, values, self.shape), matrix, self.long)
        # The terms within an entry may cancel, so only half of the digits are held against it.
        probe = probe_for(found, like)
        allowed = math.sqrt(epsilon) * found.row_squares(probe.square()).sqrt()
        is_wrong |= ~((found.times(probe) - matrix.times(probe)).abs() <= allowed)
        return found, is_wrong.nonzero()[:, 0]


def _with_rows(found: Sparse, matrix: Matrix, rows: Tensor) -> Sparse:
    """With those rows read anew, at a product with the transpose for each."""
    if not len(rows):
        return found
    kept = ~torch.isin(found.rows, rows)
    entries = [(found.rows[kept], found.columns[kept], found.values[kept])]
    for row in rows:
        values = _row(matrix, int(row), found.values)
        columns = values.nonzero()[:, 0]
        entries.append((row.expand(len(columns)), columns, values[columns]))
    rows, columns, values = map(torch.cat, zip(*entries, strict=True))
    return Sparse(rows, columns, values, found.shape)


def _row(matrix: Matrix, row: int, like: Tensor) -> Tensor:
    unit = like.new_zeros(matrix.shape[0])
    unit[row] = 1
    return matrix.adjoint(unit)


def _search(matrix: Matrix, like: Tensor, most: int) -> _Pattern | None:
    """Places that include all entries, by group testing.

    Each round hashes ranges of columns into buckets, and takes a product for each bucket. A row can
    have an entry in a range only if that bucket lights it up. The ranges that are left are divided.
    """
    (height, width), generator = matrix.shape, torch.Generator().manual_seed(0)
    weights = random_normal(like)
    image = matrix.times(weights)
    live_rows, live = image.nonzero()[:, 0], matrix.adjoint(random_normal(image)).nonzero()[:, 0]
    sample = live_rows[torch.randperm(len(live_rows), generator=generator, device="cpu")[:_SAMPLE]]
    rank = torch.zeros(width, dtype=torch.long, device="cpu").index_copy_(
        0, live, torch.arange(len(live), device="cpu")
    )
    examples, nowhere = [rank[_row(matrix, int(i), like) != 0] for i in sample], live[:0]
    rounds, cost = _plan(examples, len(live))
    entries = len(live_rows) * sorted([0, *map(len, examples)])[len(examples) // 2]
    if entries > SPARSE * height * width or min(cost, len(live_rows)) > most:
        return None
    if len(live_rows) <= cost:
        return _Pattern(nowhere, nowhere, live_rows, matrix.shape)
    rows, ranges, is_long = nowhere, nowhere, torch.zeros(height, dtype=torch.bool, device="cpu")
    for turn, (span, buckets) in enumerate(rounds):
        owners = torch.arange(len(live), device="cpu") // span
        hashes = torch.randperm(int(owners[-1]) + 1, generator=generator, device="cpu") % buckets
        labels = torch.full((width,), -1, device="cpu").index_copy_(0, live, hashes[owners])
        lit = torch.stack([matrix.times(weights * (labels == b)) != 0 for b in range(buckets)])
        if turn:
            kept = lit[hashes[ranges], rows]
            rows, ranges = rows[kept], ranges[kept]
        else:
            rows, ranges = lit[hashes].T.nonzero().unbind(1)
        is_long |= rows.bincount(minlength=height) > 2 * max(buckets, rounds[-1][1])
        if cost + int(is_long.sum()) > most:
            return None
        parts = ranges[:, None] * _PARTS + torch.arange(_PARTS, device="cpu")
        kept = (parts * (span // _PARTS) < len(live)) & ~is_long[rows, None]
        rows, ranges = rows[:, None].expand_as(parts)[kept], parts[kept]
    return _Pattern(rows, live[ranges], is_long.nonzero()[:, 0], matrix.shape)


def _plan(examples: list[Tensor], width: int) -> tuple[list[tuple[int, int]], int]:
    """Each round's columns in a range and its buckets, for rows like these. Then all the products.

    Entries that lie together share a range, and so need fewer buckets.
    """
    rounds, span = [], _PARTS
    while True:
        counts = sorted([0, 0, *(len((columns // span).unique()) for columns in examples)])
        buckets, ranges = max(_BUCKETS_A_RANGE * counts[-2], _FEWEST_BUCKETS), -(-width // span)
        rounds.append((span, min(buckets, ranges)))
        if ranges <= buckets:  # the last candidates need about as many colours as it has buckets
            return rounds[::-1], sum(count for _, count in rounds) + rounds[0][1]
        span *= _PARTS


def _colours(rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Tensor:
    """Greedy colours from one on. Empty columns have zero, so that a first entry is noticed."""
    by_column = rows.numpy()[columns.numpy().argsort()].tolist()
    ends = np.cumsum(columns.bincount(minlength=shape[1]).numpy()).tolist()
    taken, colours = [0] * shape[0], []  # a bit for each colour that a row has
    for start, end in zip([0, *ends], ends, strict=False):
        own, used = by_column[start:end], 0
        for row in own:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in own:
            taken[row] |= bit
        colours.append(bit.bit_length() if own else 0)
    return torch.tensor(colours, device="cpu")
