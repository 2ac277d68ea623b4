"""Checks constructor arguments, and writes them down for `repr` and checkpoints."""

import hashlib
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Dim = int | Sequence[int] | None
Values = float | Sequence[Any] | np.ndarray | Tensor


def array(name: str, value: Values, *, infinite: bool = False) -> Tensor:
    """A private float64 copy on the CPU."""
    if "complex" in str(getattr(value, "dtype", "")):
        raise TypeError(f"{name} must be real, not complex")
    try:
        if isinstance(value, Tensor):
            value = value.detach().to_dense().cpu()
        elif isinstance(value, np.ndarray):
            value = value.copy()  # torch refuses negative strides
        result = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be numeric, not {value!r}") from None
    if result.isnan().any() or not (infinite or result.isfinite().all()):
        raise ValueError(f"{name} must not be NaN" + ("" if infinite else " or infinite"))
    return result.clone(memory_format=torch.contiguous_format)


def flags(name: str, value: Values) -> Tensor:
    """A private copy on the CPU, as booleans."""
    if isinstance(value, Tensor) and value.dtype is torch.bool:
        return value.to_dense().to("cpu", memory_format=torch.contiguous_format, copy=True)
    values = array(name, value)
    if not ((values == 0) | (values == 1)).all():
        raise ValueError(f"{name} must hold booleans, or zeros and ones, such as `weight != 0`")
    return values.bool()


def number_or_array(name: str, value: Values, *, infinite: bool = False) -> float | Tensor:
    result = array(name, value, infinite=infinite)
    return result.item() if result.ndim == 0 else result


def number(name: str, value: float) -> float:
    result = number_or_array(name, value)
    if isinstance(result, Tensor):
        raise TypeError(f"{name} must be one number, but has shape {tuple(result.shape)}")
    return result


def require_non_negative(name: str, value: float | Tensor) -> None:
    values = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    if (values < 0).any():
        why = "the set would be empty" if name == "radius" else "it would not be convex"
        raise ValueError(f"{name} must not be negative ({why}), but got {values.min().item()}")


def non_negative(name: str, value: float) -> float:
    result = number(name, value)
    require_non_negative(name, result)
    return result


def positive(name: str, value: float) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive, but got {result}")
    return result


def share(name: str, value: float) -> float:
    result = number(name, value)
    if not 0 <= result <= 1:
        raise ValueError(f"{name} must be between 0 and 1, as 0.9 for 90 %, but got {result}")
    return result


def whole(name: str, value: int) -> int:
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if result < 0:
        raise ValueError(f"{name} must not be negative, but got {result}")
    return result


def dimensions(dim: Dim) -> int | tuple[int, ...] | None:
    if dim is None:
        return None
    try:
        dims = sorted(map(operator.index, dim if isinstance(dim, Sequence) else [dim]))
    except TypeError:
        raise TypeError(f"dim must be an integer or a tuple of integers, not {dim!r}") from None
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"dim must name at least one dimension, and each once, but got {dim}")
    return dims[0] if len(dims) == 1 else tuple(dims)


def written(value: Any) -> str:
    """An option as text. Checkpoints hold this, so the format is fixed."""
    if isinstance(value, Tensor):
        return f"<{'x'.join(map(str, value.shape))} values {_digest(value.numpy())}>"
    if isinstance(value, tuple) and isinstance(value[0], tuple):
        flat = [entry for group in value for entry in (*group, math.inf)]
        return f"<{len(value)} lists {_digest(flat)}>"
    return repr(value + 0.0 if isinstance(value, float) else value)


def _digest(values: Any) -> str:
    # Adding zero turns −0.0 into 0.0.
    return hashlib.sha256((np.asarray(values) + 0.0).astype("<f8").tobytes()).hexdigest()[:12]


def axis(name: str, value: Dim) -> int:
    if not isinstance(found := dimensions(value), int):
        raise ValueError(f"{name} must be one axis, not {value}")
    return found
