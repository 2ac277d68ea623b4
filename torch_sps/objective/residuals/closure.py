"""Runs a user's closure, and finds the residuals in what it returns."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_sps.foundation.closures import call, random_state

from .losses import SQUARES, Loss
from .space import Space

_NOT_A_LOSS = (
    "GaussNewton needs the residuals, whose squares it sums, but the closure returned one number. "
    "Return model(x) - y, or a tuple of such tensors, and do not call backward(). A loss is "
    "accepted only if it is a plain mse_loss or a sum of them; for any other, use AdaN. If the "
    "number really is the only residual, return it with shape (1,)."
)


class _SquaredErrors(TorchFunctionMode):
    """Collects the residuals behind each `mse_loss`, and keeps `backward()` from freeing them."""

    def __init__(self) -> None:
        super().__init__()
        self.residuals: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return None
        if func is torch.nn.functional.mse_loss:
            errors = args[0] - args[1]
            count = max(errors.numel(), 1) if kwargs.get("reduction", "mean") == "mean" else 1
            self.residuals.append(errors / math.sqrt(count))
        return func(*args, **kwargs)


class ResidualClosure:
    """A user's closure for the length of one step. Every call draws the same random numbers."""

    def __init__(self, function: Callable[..., Any], space: Space, loss: Loss) -> None:
        self._function, self._space, self._loss = function, space, loss
        self._rewind = random_state(space.params.tensors)
        #: Whether it is given the fits to evaluate, and returns their rows alone.
        self.selects = space.independent and takes_argument(function)
        self._returns_loss = False

    def __call__(self, fits: Tensor) -> list[Tensor]:
        """The residuals at the parameters as they are, as real matrices with a row a fit."""
        with torch.enable_grad():
            self._rewind()
            if not self._returns_loss:
                result = self._function(fits) if self.selects else self._function()
                self._returns_loss = _is_number(result)
            if self._returns_loss:
                self._rewind()
                result = _behind_loss(self._function, self.selects, self._loss)
            count = len(fits) if self.selects else self._space.count
            return [self._rows(self._loss(block), count) for block in _blocks(result)]

    def _rows(self, block: Tensor, count: int) -> Tensor:
        if self._space.independent and block.shape[:1] != (count,):
            raise ValueError(
                f"With independent=True the first dimension of every residual numbers the {count} "
                f"fits, but the closure returned the shape {tuple(block.shape)}."
            )
        real = torch.view_as_real(block.resolve_conj()) if block.is_complex() else block
        return real.reshape(count, real.numel() // count)


def sum_of_squares(result: Any, loss: Loss = SQUARES) -> Tensor:
    """The loss that a closure's result stands for."""
    if _is_number(result):
        return torch.as_tensor(result)
    return torch.stack([loss(block).abs().square().sum() for block in _blocks(result)]).sum()


def takes_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    except ValueError:  # a built-in, which has no signature
        pass
    return False


def _is_number(result: Any) -> bool:
    return isinstance(result, float) or (isinstance(result, Tensor) and result.dim() == 0)


def _behind_loss(function: Callable[..., Any], selects: bool, robust: Loss) -> list[Tensor]:
    """The residuals of a closure that was written for LBFGS, as skorch's and Lightning's are."""
    if robust.name != SQUARES.name:
        raise ValueError(
            f"loss={robust.name!r} acts on each residual, but the closure returned one number. "
            "Return model(x) - y, and do not call backward()."
        )
    if selects:
        raise ValueError(_NOT_A_LOSS)
    with _SquaredErrors() as found:
        loss = torch.as_tensor(call(function)).detach()
    if not found.residuals:
        raise ValueError(_NOT_A_LOSS)
    ours = sum_of_squares(found.residuals).detach()
    slack = 64 * max(torch.finfo(ours.dtype).eps, torch.finfo(loss.dtype).eps)
    if abs(float(loss) - float(ours)) > slack * float(ours) + torch.finfo(loss.dtype).tiny:
        raise ValueError(_NOT_A_LOSS)
    return found.residuals


def _blocks(result: Any) -> list[Tensor]:
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, tuple | list) and result:
        return [block for part in result for block in _blocks(part)]
    if isinstance(result, Tensor) and (result.is_floating_point() or result.is_complex()):
        return [result]
    kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
    raise TypeError(
        "The closure must return the residuals: a floating-point tensor, or a tuple, list or dict "
        f"of them. It returned {kind}."
    )
