"""Loads the compiled kernels, and says once why not when they are missing.

The CUDA kernels are compiled and tested on the host, but have not been run on a GPU.
"""

import functools
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torch_sps.foundation.endings import warn

_PACKAGE = Path(__file__).parents[1]
_warned: set[str] = set()


def _like_first(first: Tensor, *rest: object) -> Tensor:
    return first.new_empty(first.shape)


def _in_place(*arguments: object) -> None:
    return None


# What each op returns, for torch.compile and torch.library.opcheck.
_FAKES: dict[str, Callable[..., Tensor | None]] = {
    "look_ahead": _in_place,
    "update": _in_place,
    "adamw": _in_place,
    "advise_huge_pages": _in_place,
    "total_variation": _like_first,
    "monotone": _like_first,
    "csr_matvec": lambda values, columns, offsets, rows, vector: values.new_empty(
        offsets.shape[0] - 1 if rows is None else rows.shape[0]
    ),
    "csr_rmatvec": lambda values, *rest: values.new_empty(rest[-1]),
    "csr_gram": lambda values, *rest: values.new_empty(rest[-1], rest[-1]),
}


# One way to spell a call, so one entry in the cache: older torch refuses to register a fake twice.
@functools.cache
def why_missing(device_type: str, /) -> str | None:
    """Load the kernels for a kind of device. Return None if they are there, or else the reason."""
    if device_type not in ("cpu", "cuda"):
        return f"there are no kernels for {device_type} tensors"
    if device_type == "cuda" and torch.version.hip:
        return "there are no kernels for ROCm"
    if device_type == "cuda" and (reason := why_missing("cpu")):
        return reason  # the CPU module declares the ops that the CUDA one implements
    library = next(_PACKAGE.glob(f"_kernels_{device_type}.*"), None)
    if library is None:
        return _why_not_built(device_type)
    try:
        torch.ops.load_library(str(library))
    except OSError as error:
        return f"{library.name} does not load ({error.__cause__ or error}); reinstall torch_sps"
    if device_type == "cpu":
        for name, fake in _FAKES.items():
            torch.library.register_fake(f"torch_sps::{name}", fake)
    return None


def build_log(device_type: str) -> Path:
    """Where setup.py keeps the compiler's commands and messages."""
    return _PACKAGE / f"_build_{device_type}_log.txt"


def _why_not_built(device_type: str) -> str:
    missing = f"the {device_type} kernels were not built"
    report, log = _PACKAGE / f"_build_{device_type}.txt", build_log(device_type)
    if not report.exists():
        tools = "nvcc and a CUDA build of torch" if device_type == "cuda" else "a C++20 compiler"
        return f"{missing}; reinstall with {tools} present"
    details = f" (the compiler's output is in {log})" if log.exists() and log.stat().st_size else ""
    return f"{missing}: {report.read_text(encoding='utf-8')}{details}"


def empty_state(param: Tensor, dtype: torch.dtype, position: int) -> Tensor:
    """`torch.empty_like` for a parameter's n-th buffer, placed for the kernels to walk quickly."""
    buffer = torch.empty_like(param, dtype=dtype)
    large = type(buffer) is Tensor and buffer.is_cpu and buffer.numel() >= 2**20
    if not large or why_missing("cpu"):
        return buffer
    # Large arrays all start at one offset in a page, where they would compete for one cache set.
    offset = 80 * position
    padded = buffer.new_empty(offset + buffer.numel())
    buffer.set_(padded.untyped_storage(), offset, buffer.shape, buffer.stride())
    torch.ops.torch_sps.advise_huge_pages(buffer)
    return buffer


def warn_plain_path(reason: str) -> None:
    """Tell the user, once for each reason, that plain PyTorch stands in for the kernels."""
    if reason not in _warned:
        _warned.add(reason)
        message = f"torch_sps is on the plain PyTorch path, which is slower: {reason}."
        warn(message)


def available() -> bool:
    """Whether the CPU ops are in `torch.ops.torch_sps`. Warns once if they are not."""
    reason = why_missing("cpu")
    if reason is not None:
        warn_plain_path(reason)
    return reason is None
