"""Norms, products and probes of flat vectors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: A linear function, known by its products with vectors.
Operator = Callable[[Tensor], Tensor]
#: Between this and its reciprocal, squares neither vanish nor overflow in float32.
_SAFE = 1e-15


def norm(vector: Tensor) -> float:
    """The Euclidean norm, also where the squares would overflow or vanish."""
    length = float(torch.linalg.vector_norm(vector))
    if _SAFE < length < 1 / _SAFE or not vector.numel():
        return length
    largest = float(vector.abs().max())
    if not 0 < largest < float("inf"):
        return largest
    return largest * float(torch.linalg.vector_norm(vector / largest))


def dot(first: Tensor, second: Tensor) -> float:
    return float(torch.dot(first, second))


def is_finite(tensor: Tensor) -> bool:
    # A finite sum is far quicker to see, and proves it.
    return math.isfinite(tensor.sum()) or bool(tensor.isfinite().all())


def random_signs(like: Tensor, seed: int = 0) -> Tensor:
    """A probe of ±1 that depends on the seed alone, and leaves the global generator as it is."""
    generator = torch.Generator().manual_seed(seed)
    bits = torch.randint(2, like.shape, generator=generator, dtype=torch.int8, device="cpu")
    return (2 * bits - 1).to(like)


def random_normal(like: Tensor, seed: int = 0) -> Tensor:
    """The same with Gaussian entries, which unlike signs do not cancel in a row of differences."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, generator=generator, device="cpu").to(like)


def inverse(values: Tensor) -> Tensor:
    """The reciprocals of non-negative values, with zero for zero."""
    return values.reciprocal().nan_to_num_(posinf=0.0)


def median(values: Tensor) -> Tensor:
    """The median of the positive entries along the last dim, or zero if there are none."""
    return values.where(values > 0, math.nan).nanmedian(-1, keepdim=True).values.nan_to_num(0.0)
