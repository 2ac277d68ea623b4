"""Finds the k lowest scores among many tensors, exactly, without laying them end to end."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_sps.prox.numerics import entries_at_once, in_memory_order

_DIGIT = 12  # bits of the k-th score that one pass settles
_FEW = 1 << 13  # up to here, a copy and `kthvalue` take less time than the passes
_WORTH_COPYING = 1 / 8  # the share of candidates that are set apart, which bounds that copy


class Whole:
    """Counts over tensors that this process holds whole. A subclass adds the other shards."""

    is_local = True

    def total(self, counts: Sequence[Tensor]) -> Tensor:
        """The sum of one histogram for each tensor."""
        return torch.stack(list(counts)).sum(0)

    def place(self, index: int, count: Tensor) -> Tensor:
        """From this shard's count for a tensor: that of the shards before it, its own, and all."""
        return torch.stack([torch.zeros_like(count), count, count])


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
    The device is waited for once a digit.
    """
    flat = list(map(in_memory_order, keys))
    if shards.is_local and sum(map(len, flat)) <= _FEW:
        joined = torch.cat(flat)
        kth = joined.kthvalue(k).values
        key, below, tied = torch.stack([kth, (joined < kth).sum(), (joined == kth).sum()]).tolist()
        return key, k - below, tied
    known, unknown = 0, 8 * keys[0].element_size() - 1  # its first bits, and how many follow
    while unknown:
        bits = min(_DIGIT, unknown)
        unknown -= bits
        counts = shards.total([_histogram(part, known, bits, unknown) for part in flat]).cpu()
        digit = int(torch.searchsorted(counts.cumsum(0), k))
        known, k = known << bits | digit, k - int(counts[:digit].sum())
        if unknown and counts[digit] <= _WORTH_COPYING * counts.sum():
            flat = [_narrowed(part, known, unknown) for part in flat]
    return known, k, int(counts[digit])


def _narrowed(keys: Tensor, known: int, shift: int) -> Tensor:
    """Those that begin with `known`. A device keeps all, since picking would wait for it."""
    if not keys.is_cpu:
        return keys
    return torch.cat([part[part >> shift == known] for part in keys.split(entries_at_once(keys))])


def _histogram(keys: Tensor, known: int, bits: int, shift: int) -> Tensor:
    """Counts of the `bits` above the lowest `shift`, among the keys that begin with `known`."""
    counts = keys.new_zeros(1 << bits, dtype=torch.int64)
    for chunk in keys.split(entries_at_once(keys)):
        digits = chunk >> shift
        matches = torch.eq(digits >> bits, known, out=torch.empty_like(chunk, dtype=torch.int64))
        counts.index_add_(0, digits.bitwise_and_(len(counts) - 1), matches)  # bincount would wait
    return counts


def _with_ties(keys: Sequence[Tensor], key: int, going: int, shards: Whole) -> Iterator[Tensor]:
    counts = [(part == key).count_nonzero() for part in keys]
    places = torch.stack([shards.place(index, count) for index, count in enumerate(counts)])
    for part, (before, own, everywhere) in zip(keys, places.tolist(), strict=True):
        mask = (part <= key if before + own <= going else part < key).contiguous()
        if before < going < before + own:
            (tied,) = (part == key).reshape(-1).nonzero(as_tuple=True)
            mask.view(-1).index_fill_(0, tied[: going - before], True)
        going -= everywhere
        yield mask
