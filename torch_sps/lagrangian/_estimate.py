"""What one batch says of a term's expected value.

The multipliers live on the host, in NumPy: a term has a handful of entries, where a torch call
costs several times as much, and the check for NaN has to fetch them anyway.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.endings import NotFiniteError
from torch_sps.prox.builtin import broadcasts

#: Beyond this, the squares in the rule would overflow.
_LARGEST = 1e75


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A term's value on one batch, with more about it than a tensor can say.

    Args:
        value: The tensor whose gradient moves the model.
        exact: What is really held to the limit, such as a rate of hard decisions, when `value` is
            a smooth stand-in for it. It has the same shape, and needs no gradient.
        count: The samples behind each entry, or behind all. 0 means that the group is absent from
            this batch: its entry is ignored, even if it is NaN, and its multiplier stays.
        index: Which rows of a larger tensor these are, for a limit on each sample.
    """

    value: Tensor
    exact: Tensor | float | None = None
    count: Tensor | Sequence[float] | float | None = None
    index: Tensor | Sequence[int] | None = None


class Sample(NamedTuple):
    """Flat arrays. An absent entry has the count 0 and the value 0."""

    values: np.ndarray
    counts: np.ndarray
    #: The entries' places in the whole tensor, or None if they are all of it.
    places: np.ndarray | None
    #: Of the tensor that was given. Under an index, its first size is the rows known to exist.
    shape: tuple[int, ...]


def read(name: str, given: Estimate) -> Sample:
    """Check what the user gave for the term `name`, and bring it to the host."""
    value = given.value
    if not isinstance(value, Tensor) or not value.is_floating_point():
        kind = f"a tensor of {value.dtype}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(
            f"{name} must be a floating-point tensor; got {kind}. Join several with torch.stack. "
            "For a count or a rate, pass Estimate(smooth stand-in, exact=rate)."
        )
    shape, values = tuple(value.shape), _on_host(value)
    held = values if given.exact is None else _on_host(given.exact)
    if held.shape != shape:
        raise ValueError(f"{name} has the shape {shape}, but its `exact` has {held.shape}.")
    values, held = values.ravel(), held.ravel()
    counts = _ones(len(held)) if given.count is None else _counts(name, given.count, shape)
    if np.count_nonzero(counts) < len(counts):
        values, held = np.where(counts > 0, values, 0), np.where(counts > 0, held, 0)
    if not all(map(_is_finite, (values, held))):
        raise NotFiniteError(
            f"{name} is not finite. Nothing was changed. If a group can be absent from a batch, "
            "pass Estimate(value, count=samples in each group). If the run is diverging, lower lr, "
            "and check that the limit can be met."
        )
    if given.index is None:
        return Sample(held, counts, None, shape)
    rows, width = _rows(name, given.index, shape), math.prod(shape[1:])
    places = rows if width == 1 else (rows[:, None] * width + np.arange(width)).ravel()
    return Sample(held, counts, places, (int(rows.max(initial=-1)) + 1, *shape[1:]))


def pooled(samples: Sequence[Sample]) -> Sample:
    """One sample from several of a term, in which each entry comes once."""
    first = samples[0]
    if len(samples) == 1 and (
        first.places is None or len({*first.places.tolist()}) == len(first.places)
    ):
        return first
    if first.places is None:
        places, counts = None, np.sum([s.counts for s in samples], 0)
        sums = np.sum([s.counts * s.values for s in samples], 0)
    else:
        values, each, where = (np.concatenate([s[k] for s in samples]) for k in range(3))
        places, slots = np.unique(where, return_inverse=True)
        counts, sums = np.bincount(slots, each), np.bincount(slots, each * values)
    shape = max(sample.shape for sample in samples)
    return Sample(sums / np.where(counts > 0, counts, 1), counts, places, shape)


def _is_finite(flat: np.ndarray) -> bool:
    return abs(flat[0]) < _LARGEST if len(flat) == 1 else np.abs(flat).max(initial=0) < _LARGEST


def _on_host(given: Any) -> np.ndarray:
    if not isinstance(given, Tensor):
        return np.array(given, dtype=float)
    if given.dim() == 0:
        return np.array(given.item(), dtype=float)
    if given.dtype is torch.bfloat16:  # which NumPy lacks
        given = given.float()
    return given.numpy(force=True).astype(float)


@functools.lru_cache(maxsize=16)
def _ones(size: int) -> np.ndarray:
    return np.ones(size)


def _counts(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    counts = _on_host(given)
    if counts.shape != shape:
        if counts.ndim not in (0, len(shape)) or not broadcasts(counts.shape, shape):
            raise ValueError(
                f"{name} has the shape {shape}, but its `count` has {counts.shape}. With "
                "torch.bincount, pass minlength."
            )
        counts = np.broadcast_to(counts, shape)
    counts = counts.ravel()
    if np.count_nonzero(counts < 0) or not _is_finite(counts):
        raise ValueError(f"The `count` of {name} must be finite, and zero or more.")
    return counts


def _rows(name: str, index: Any, shape: tuple[int, ...]) -> np.ndarray:
    rows = np.array(index.cpu().numpy() if isinstance(index, Tensor) else index)
    if rows.dtype.kind not in "iu" or rows.ndim != 1 or rows.shape != shape[:1]:
        raise ValueError(
            f"The `index` of {name} must have one whole number for each row of its shape {shape}; "
            f"got {rows.dtype} of shape {rows.shape}."
        )
    if rows.min(initial=0) < 0:
        raise ValueError(f"The `index` of {name} must not be negative.")
    return rows.astype(np.int64)
