"""Second derivatives that the user supplies, in any of the usual forms."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sps.regularizers.maps import from_scipy

from .hessians import Hessian
from .parameters import FlatParameters


class SuppliedHessian(Hessian):
    """The user's `hessian`, `hvp` or both."""

    def __init__(
        self,
        params: FlatParameters,
        x: Tensor,
        hessian: Callable[..., Any] | None,
        hvp: Callable[..., Any] | None,
    ) -> None:
        super().__init__(params, x)
        self._hessian, self._hvp = hessian, hvp
        self._wants_x: dict[int, bool] = {}
        self._matrix: Tensor | None = None
        self.row_cost = 1.0 if hessian is None else 0.0 if hvp is None else 1 / 16

    def product(self, vector: Tensor) -> Tensor:
        if self._hvp is None:
            return self._given_matrix() @ vector
        result = self._call(self._hvp, vector.clone())
        pieces = result if isinstance(result, list | tuple) else [result]
        if len(pieces) == len(self._params.sizes):
            sized = zip(pieces, self._params.sizes, strict=True)
            pieces = [vector.new_zeros(size) if p is None else p for p, size in sized]
        flat = torch.cat([self._tensor(piece, "hvp").to_dense().reshape(-1) for piece in pieces])
        return self._shaped(flat, "hvp", vector.shape)

    def matrix(self) -> Tensor:
        return super().matrix() if self._hessian is None else self._given_matrix().to_dense()

    def _call(self, function: Callable[..., Any], *rest: Tensor) -> Any:
        if len(rest) not in self._wants_x:
            self._wants_x[len(rest)] = _takes_point(function, len(rest))
        with torch.enable_grad():
            return function(self._x.clone(), *rest) if self._wants_x[len(rest)] else function(*rest)

    def _given_matrix(self) -> Tensor:
        if self._matrix is None:
            assert self._hessian is not None
            result, sizes = self._call(self._hessian), self._params.sizes
            if _is_blocks(result, len(sizes)):  # as torch.autograd.functional.hessian returns
                rows = [
                    torch.cat([self._tensor(b, "hessian").reshape(size, -1) for b in row], dim=1)
                    for row, size in zip(result, sizes, strict=True)
                ]
                result = torch.cat(rows)
            size = len(self._x)
            self._matrix = self._shaped(self._tensor(result, "hessian"), "hessian", (size, size))
        return self._matrix

    def _tensor(self, value: Any, source: str) -> Tensor:
        if hasattr(value, "tocoo"):  # a SciPy sparse matrix
            value = from_scipy(value)
        try:
            return torch.as_tensor(value, dtype=self._x.dtype, device=self._x.device).detach()
        except (TypeError, ValueError, RuntimeError) as error:
            kind = type(value).__name__
            raise TypeError(f"{source}= must return a tensor or an array, not {kind}.") from error

    def _shaped(self, value: Tensor, source: str, shape: tuple[int, ...]) -> Tensor:
        if value.numel() != math.prod(shape):
            raise ValueError(
                f"{source}= returned shape {tuple(value.shape)}, not {tuple(shape)}. It must "
                "cover the parameters that require a gradient, flattened and joined in order."
            )
        return value if value.shape == shape else value.to_dense().reshape(shape)


def _is_blocks(value: Any, count: int) -> bool:
    return isinstance(value, list | tuple) and all(
        isinstance(row, list | tuple) and len(row) == len(value) == count for row in value
    )


def _takes_point(function: Callable[..., Any], arguments: int) -> bool:
    """Whether a function cannot do without one more argument, as SciPy's take x first."""
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return True
    except ValueError:  # a built-in, such as a matrix's mv, has no signature
        pass
    return False
