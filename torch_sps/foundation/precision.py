"""Keeps the cheap matrix products that suit a model away from the optimizer's own arithmetic."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

_BACKENDS: Any = torch.backends
_MATMULS = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul)
_EXACT = {"none", "ieee"}


@contextlib.contextmanager
def full_precision(device_type: str) -> Iterator[None]:
    """Within the block, matrices are multiplied in their own dtype: no autocast, and no TF32.

    TF32 keeps ten bits of each factor, which leaves a projection 4e-4 outside its set. Its switch
    belongs to the process, so other threads' products are exact meanwhile too.
    """
    with contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        if not torch.compiler.is_compiling():  # a compiled graph cannot hold the switch
            chosen = [matmul.fp32_precision for matmul in _MATMULS]
            if not _EXACT.issuperset(chosen):
                stack.enter_context(_exact_matmuls(chosen))
        yield


@contextlib.contextmanager
def _exact_matmuls(chosen: list[str]) -> Iterator[None]:
    # torch has a switch for each back end and an older one for all. It refuses to read the older
    # one while it disagrees with a back end that rounds, so both kinds are moved together.
    for matmul in _MATMULS:
        matmul.fp32_precision = "ieee"
    overall = torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for matmul, precision in zip(_MATMULS, chosen, strict=True):
            matmul.fp32_precision = "none"  # what it inherited, it goes on inheriting
            if matmul.fp32_precision != precision:
                matmul.fp32_precision = precision
