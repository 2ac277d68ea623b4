"""Keeps the cheap linear algebra that suits a model away from the optimizer's own arithmetic."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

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
        stack.enter_context(_exact_products())
        yield


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """For a solver's closure, in which TF32's rounding would pass for a solution's.

    cuDNN has a switch of its own, which is on by default.
    """
    cudnn = _BACKENDS.cudnn
    chosen = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
    is_on = "tf32" in chosen
    try:
        if is_on:
            cudnn.allow_tf32 = False
        with _exact_products():
            yield
    finally:
        if is_on:
            cudnn.allow_tf32 = True
            cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision = chosen


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced SVD, as accurate on CUDA as on the CPU."""
    return torch.linalg.svd(matrix, full_matrices=False, driver=_driver(matrix))


def singular_values(matrix: Tensor) -> Tensor:
    return torch.linalg.svdvals(matrix, driver=_driver(matrix))


def _driver(matrix: Tensor) -> str | None:
    """cuSOLVER's default is Jacobi's method, whose result is less accurate than that of QR."""
    return "gesvd" if matrix.is_cuda and not torch.version.hip else None


def _exact_products() -> contextlib.AbstractContextManager[None]:
    if torch.compiler.is_compiling():  # a compiled graph cannot hold the switch
        return contextlib.nullcontext()
    chosen = [matmul.fp32_precision for matmul in _MATMULS]
    return contextlib.nullcontext() if _EXACT.issuperset(chosen) else _exact_matmuls(chosen)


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
