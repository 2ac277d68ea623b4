"""Finds the k lowest scores among many tensors, exactly, without laying them end to end."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_sps.prox.numerics import in_memory_order

_DIGIT = 12  # bits of the k-th score that one pass settles
_CHUNK = 1 << 18  # entries handled at once, which bounds the temporaries
_FEW = 1 << 13  # up to here, a copy and `kthvalue` take less time than the passes


class Whole:
    """Counts over tensors that this process holds whole. A subclass adds the other shards."""

    is_local = True

    def total(self, counts: Sequence[Tensor]) -> Tensor:
        """The sum of one histogram for each tensor."""
        return torch.stack(list(counts)).sum(0)

    def place(self, index: int, count: int) -> tuple[int, int]:
        """From this shard's count for a tensor: the count of the shards before it, and of all."""
        return 0, count


WHOLE = Whole()


def lowest(
    scores: Sequence[Tensor], k: int, shards: Whole = WHOLE
) -> tuple[Tensor, Iterator[Tensor]]:
    """The k-th lowest score, and for one tensor after another the mask of the k lowest.

    Scores are results of `abs`, and k is at least 1. NaN is the highest score. Among equal scores,
    the earlier tensor goes first, and then the lower index. A tensor may be overwritten once its
    mask has been drawn.
    """
    wide = any(score.dtype == torch.float64 for score in scores)
    real, integer = (torch.float64, torch.int64) if wide else (torch.float32, torch.int32)
    # Floats without a sign are ordered as their bits are.
    keys = [score.detach().to(real).view(integer) for score in scores]
    key, going, tied = _kth(keys, k, shards)
    threshold = keys[0].new_tensor(key).view(real)
    if going == tied:
        return threshold, (part <= key for part in keys)
    return threshold, _with_ties(keys, key, going, shards)


def _kth(keys: Sequence[Tensor], k: int, shards: Whole) -> tuple[int, int, int]:
    """The k-th lowest key, how many of its equals are among the k lowest, and how many it has.

    It is a radix selection: histograms, unlike order statistics, add up over tensors and shards.
    """
    pieces = [list(in_memory_order(part).split(_CHUNK)) for part in keys]
    left, low, tied = sum(part.numel() for part in keys), 0, 0
    highest = 8 * keys[0].element_size() - 1 - _DIGIT
    for shift in (*range(highest, 0, -_DIGIT), 0):
        if shards.is_local and left <= _FEW:
            rest = torch.cat([chunk for chunks in pieces for chunk in chunks])
            kth = rest.kthvalue(k).values
            return int(kth), k - int((rest < kth).sum()), int((rest == kth).sum())
        counts = shards.total([_histogram(chunks, low, shift) for chunks in pieces]).cpu()
        # The first count is of the keys below `low`.
        sums = counts.cumsum(0)
        digit = int(torch.searchsorted(sums, k))
        low, tied = low + ((digit - 1) << shift), int(counts[digit])
        if shift and tied <= max(_FEW, int(sums[-1]) // 8):  # on which all shards agree
            pieces = [[c[c >> shift == low >> shift] for c in chunks] for chunks in pieces]
            pieces = [[torch.cat(chunks)] for chunks in pieces]
            left, k = tied, k - int(sums[digit - 1])
    return low, k - int(sums[digit - 1]), tied


def _histogram(chunks: Sequence[Tensor], low: int, shift: int) -> Tensor:
    """Counts of the keys in steps of 2^shift from `low`, between one bin for each side."""
    bins = (1 << _DIGIT) + 2
    counts = chunks[0].new_zeros(bins, dtype=torch.int64)
    for chunk in chunks:
        digits = (chunk >> shift).sub_(low >> shift).clamp_(-1, bins - 2).add_(1)
        counts += torch.bincount(digits, minlength=bins)
    return counts


def _with_ties(keys: Sequence[Tensor], key: int, going: int, shards: Whole) -> Iterator[Tensor]:
    for index, part in enumerate(keys):
        if going <= 0:
            yield part < key
            continue
        tied = part == key
        count = int(tied.count_nonzero())
        before, everywhere = shards.place(index, count)
        if count > going - before:
            tied &= tied.reshape(-1).cumsum(0).view(part.shape) <= going - before
        going -= everywhere
        yield tied.logical_or_(part < key)
