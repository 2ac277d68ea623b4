"""Refuses a dense matrix that cannot fit, before the allocator or the system does."""

import math
import os

import torch

#: A solve holds the matrix, a damped copy, its factor and some workspace.
_COPIES = 4


def refuse_unless_it_fits(
    what: str, entries: int, dtype: torch.dtype, device: torch.device, remedy: str
) -> None:
    if _COPIES * (size := entries * dtype.itemsize) > _capacity(device):
        raise MemoryError(
            f"{what} takes {size / 2**30:.1f} GiB, and solving with it {_COPIES} times that. "
            f"{remedy}"
        )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf
