"""What the derivatives, the solvers and the step rules all need of a vector."""

import math

import torch
from torch import Tensor


def norm(vector: Tensor) -> float:
    """The Euclidean norm, also where the squares would overflow or vanish."""
    length = float(torch.linalg.vector_norm(vector))
    if 1e-15 < length < 1e15 or not vector.numel():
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
