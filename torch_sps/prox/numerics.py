"""Tensor arithmetic that several operators share."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# A point counts as feasible within this many machine epsilons; a large SVD loses tens of them.
ROUNDING = 128
# In entries. A CPU wants its temporaries in the cache, and a GPU a call that outlasts its launch.
_CPU_BATCH, _DEVICE_BATCH = 2**18, 2**23


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype is torch.float64 else torch.float32


def wide_dtype(x: Tensor) -> torch.dtype:
    """The dtype for long sums: float64 wherever the device has it."""
    return torch.float32 if x.is_mps else torch.float64


def norm(x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Euclidean norms over `dims`, which are kept. Wide, as float32 squares overflow and drift."""
    if not dims:
        return x.abs().to(wide_dtype(x))
    if x.ndim - 1 not in dims and not x.requires_grad:  # where vector_norm is not vectorized
        return x.to(wide_dtype(x)).square().sum(dims, keepdim=True).sqrt_()
    return torch.linalg.vector_norm(x, dim=dims, keepdim=True, dtype=wide_dtype(x))


def length(x: Tensor) -> float:
    return float(torch.linalg.vector_norm(x, dtype=wide_dtype(x)))


def soft_threshold(x: Tensor, threshold: float | Tensor) -> Tensor:
    return x - x.clamp(-threshold, threshold)  # type: ignore[arg-type]


def shrink_factor(norms: Tensor, threshold: float | Tensor) -> Tensor:
    """max(0, 1 − threshold / norm), and 0 for 0 / 0."""
    return torch.where(norms <= threshold, 0.0, 1 - threshold / norms)


def entries_at_once(x: Tensor) -> int:
    """How much of a large tensor to work on at a time, which bounds the temporaries."""
    return _CPU_BATCH if x.is_cpu else _DEVICE_BATCH


def in_memory_order(x: Tensor) -> Tensor:
    """The entries as a vector, which is a view unless they have gaps between them."""
    return x.permute(sorted(range(x.ndim), key=x.stride, reverse=True)).reshape(-1)


def as_rows(x: Tensor, dims: tuple[int, ...]) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """A matrix with one slice over `dims` in each row, and the function that undoes this."""
    last = tuple(range(x.ndim - len(dims), x.ndim))
    moved = x.movedim(dims, last)
    kept = x.ndim - len(dims)
    rows = moved.reshape(math.prod(moved.shape[:kept]), math.prod(moved.shape[kept:]))
    return rows, lambda result: result.reshape(moved.shape).movedim(last, dims)


def per_row(tau: float | Tensor, x: Tensor, dims: tuple[int, ...]) -> float | Tensor:
    """`tau` as a column that matches `as_rows(x, dims)`."""
    if not isinstance(tau, Tensor) or tau.ndim == 0:
        return tau
    return as_rows(tau.expand(x.shape)[_first(x.ndim, dims)], dims)[0]


def _first(ndim: int, dims: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(1 if dim in dims else None) for dim in range(ndim))


def water_level(rows: Tensor, total: float | Tensor, steps: Tensor | None = None) -> Tensor:
    """For each row, the θ with Σ max(row − θ·steps, 0) = total, as a column. NaN if it has NaN."""
    if steps is None:
        ordered = rows.sort(dim=1, descending=True).values
        counts = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=rows.device)
    else:
        order = (rows / steps).argsort(dim=1, descending=True)
        ordered, counts = rows.gather(1, order), steps.gather(1, order).cumsum(1)
    return ((ordered.cumsum(1) - total) / counts).amax(1, keepdim=True)


def onto_simplex(rows: Tensor, radius: float, steps: Tensor | None = None) -> Tensor:
    """The nearest rows of that sum with no negative entry, in the norm Σ x² / steps."""
    each = 1.0 if steps is None else steps
    # The radius would vanish beside much larger entries, so those rows are shifted first.
    is_far = rows.amax(1, keepdim=True).abs() > 2 * radius
    shifted = rows - torch.where(is_far, (rows / each).amax(1, keepdim=True), 0.0) * each
    return (shifted - water_level(shifted, radius, steps) * each).clamp(min=0)


def onto_capped_simplex(
    rows: Tensor, total: float | Tensor, cap: float | Tensor, steps: Tensor | None = None
) -> Tensor:
    """The nearest rows of that sum within [0, cap], in the norm Σ x² / steps.

    They are clamp(row − θ·steps, 0, cap). As θ falls, their sum rises piecewise linearly: an entry
    adds its step to the slope when it leaves zero, and takes it away when it reaches the cap.
    """
    steps = torch.ones_like(rows) if steps is None else steps
    kinks, order = (torch.cat([rows, rows - cap], 1) / steps.repeat(1, 2)).sort(1, descending=True)
    slopes = torch.cat([steps, -steps], 1).gather(1, order).cumsum(1)[:, :-1]
    rises = slopes * (kinks[:, :-1] - kinks[:, 1:])
    sums = rises.cumsum(1)
    piece = (sums < total).sum(1, keepdim=True).clamp(max=sums.shape[1] - 1)
    slope = slopes.gather(1, piece).clamp(min=torch.finfo(rows.dtype).tiny)
    level = kinks.gather(1, piece) - (total - (sums - rises).gather(1, piece)) / slope
    return (rows - level * steps).clamp(min=0).clamp(max=cap)
