"""Whether the kernels may serve a device and a tensor.

The CUDA kernels have been compiled but never run on a GPU, so on first use each device holds them
to the plain path. `method` is an optimizer class that takes `fused` and has `_advance()`.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation import native
from torch_sps.foundation.endings import warn
from torch_sps.foundation.messages import first_few
from torch_sps.kernels import encoding
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot

MAX_OPERATORS = 32  # kMaxOperators in csrc/elements.h
_UNPROVEN = ("cuda",)
_verdicts: dict[tuple[torch.device, type], str | None] = {}
_on_trial: ContextVar[bool] = ContextVar("on_trial", default=False)
_TOLERANCES = {torch.float64: 1e-9, torch.float32: 1e-4, torch.float16: 1e-2, torch.bfloat16: 5e-2}


def why_unavailable(device: torch.device, method: type) -> str | None:
    """Why the kernels cannot serve a device, or None if they can."""
    if (key := (device, method)) not in _verdicts:
        verdict = native.why_missing(device.type)
        if verdict is None and device.type in _UNPROVEN:
            if _on_trial.get():
                return None  # only the check's own optimizers may use kernels that are unchecked
            verdict = disagreement(device, method)
        _verdicts[key] = verdict
    return _verdicts[key]


def why_unsuitable(slot: Slot) -> str | None:
    """Why the kernels cannot update this parameter, or None if they can."""
    if not encoding.is_dense(shards.local(slot.param)):
        return f"{slot.name} is a view with gaps in memory"
    if len(slot.terms) > MAX_OPERATORS:
        return f"{slot.name} has more than {MAX_OPERATORS} regularizers"
    return None


def insist_on(obstacle: str | None) -> None:
    if obstacle:
        raise RuntimeError(f"fused=True, but {obstacle}. Pass fused=None to allow plain PyTorch.")


def warn_of_plain_path(slots: Collection[Slot], why: str) -> None:
    """For `fused=True`, which does not refuse an operator that has no kernel."""
    if slots:
        names = [slot.name for slot in slots]
        warn(
            f"fused=True, but {first_few(names)} will take the plain PyTorch path, "
            f"which is slower: {why}. Pass fused=None to accept that."
        )


def share_out(
    slots: Iterable[Slot], method: type, fused: bool | None
) -> tuple[list[list[Slot]], list[Slot]]:
    """The slots for the kernels, in batches of one device and dtype, and those left over."""
    batches: dict[Any, list[Slot]] = defaultdict(list)
    for slot in slots:
        device, reason = slot.param.device, None
        if fused is not False:
            missing = why_unavailable(device, method)
            reason = missing or why_unsuitable(slot)
            if fused:
                insist_on(reason)
            if missing and device.type in ("cpu", "cuda"):
                native.warn_plain_path(missing)
        batches[None if fused is False or reason else (device, slot.param.dtype)].append(slot)
    left = batches.pop(None, [])
    return list(batches.values()), left


def disagreement(device: torch.device, method: type) -> str | None:
    """How the kernels differ from plain PyTorch on a small problem, or None if they agree."""
    for dtype, tolerance in _TOLERANCES.items():
        case, trial = f"{method.__name__} in {dtype}", _on_trial.set(True)
        try:
            ours, plain = (_run(method, dtype, device, fused) for fused in (True, False))
            error = float((ours - plain).abs().max())
        except RuntimeError as failure:
            return f"the kernels failed their first check on {device} ({case}: {failure})"
        finally:
            _on_trial.reset(trial)
        if not error <= tolerance:
            return f"the kernels on {device} are off by {error:.1e} for {case}"
    return None


def _run(method: type, dtype: torch.dtype, device: torch.device, fused: bool) -> Tensor:
    generator = torch.Generator().manual_seed(0)  # the user's random stream stays untouched

    def draw(*shape: int) -> Tensor:
        return (torch.rand(shape, generator=generator, device="cpu") * 2 - 1).to(device, dtype)

    # Several blocks each: of single numbers, of 16-byte loads, and of short rows.
    params = bound, odd, even, short = [draw(3), draw(131, 137), draw(132, 136), draw(500, 9)]
    params = [*params, draw(3000)]  # with no norm, which has a kernel of its own
    # These are small, so that rounding is unlikely to swap two scores at a threshold.
    budgets = [prox.Sparsity(0.5), prox.Sparsity(0.5, dim=1), prox.NofM(2, 4)]
    budgeted = [draw(33, 36) for _ in budgets]
    regularizers: list[dict[str, Any]] = [
        {"params": params, "prox": prox.L1(0.3)},
        {"params": params, "prox": prox.Box(-0.5, 0.5)},
        {"params": [odd, even], "prox": prox.GroupLasso(2.0, dim=0)},
        {"params": [short], "prox": prox.L2Ball(1.0, dim=1)},
        {"params": [bound, odd], "prox": prox.SecondOrderCone(4.0), "joint": True},
    ]
    params = params + budgeted
    optimizer = method(params, lr=0.1, regularizers=regularizers, fused=fused)
    for param, op in zip(budgeted, budgets, strict=True) if optimizer._takes_non_convex else ():
        optimizer.add_regularizer({"params": [param], "prox": op, "ramp": (0, 3)})
    for _ in range(4):
        for param in params:
            param.grad = draw(*param.shape)
        optimizer._advance()  # not step(), which would call the user's global hooks
    return torch.cat([param.flatten() for param in params]).double()
