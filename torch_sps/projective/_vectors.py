"""Arithmetic on flat vectors that is quick when they are short, and right when they are sharded."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.precision import full_precision
from torch_sps.regularizers import shards

#: A tensor, or NumPy's view of a short one on the CPU. There the cost of a call is all that
#: counts, and NumPy's is a fifth of torch's. Code that takes either keeps to Python's operators.
Array = Any
Pairs = Sequence[tuple[Array, Array]]

_SHORT = 4096


class Vectors:
    """Primal vectors of n entries, dual ones of m, and joint ones that are both end to end."""

    def __init__(self, n: int, m: int, dtype: torch.dtype, device: torch.device) -> None:
        self.n, self.m, self.dtype, self.device = n, m, dtype, device
        #: For each way in which entries are sharded: a tensor that is, and a joint mask of them.
        self._shardings: list[tuple[Tensor, Tensor]] = []
        self._is_short = device.type == "cpu" and n + m <= _SHORT

    def _set_shardings(self, shardings: list[tuple[Tensor, Tensor]]) -> None:
        self._shardings, self._is_short = shardings, False

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def array(self, tensor: Tensor) -> Array:
        return tensor.numpy() if self._is_short else tensor

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array) if self._is_short else array

    def join(self, primal: Array, dual: Array) -> Array:
        if not self.m:
            return primal
        return np.concatenate((primal, dual)) if self._is_short else torch.cat([primal, dual])

    def subtract(self, a: Array, b: Array, times: float = 1.0, out: Array = None) -> Array:
        """a − times · b. Long vectors are read only once."""
        if self._is_short:
            return np.subtract(a, b if times == 1 else b * times, out=out)
        return torch.sub(a, b, alpha=times, out=out)

    def step(self, start: Array, steps: Array, direction: Array, sign: int) -> Array:
        """start ± steps · direction."""
        if self._is_short:
            return start + steps * direction if sign > 0 else start - steps * direction
        return torch.addcmul(start, steps, direction, value=sign)

    def combine(self, weights: np.ndarray, rows: Array) -> Array:
        """The sum of a matrix's rows with these weights."""
        if self._is_short:
            return weights.astype(rows.dtype) @ rows
        with full_precision(self.device.type):
            return torch.from_numpy(weights).to(rows) @ rows

    def differs(self, first: Array, second: Array) -> bool:
        """Whether two vectors differ in any entry, on any rank."""
        if self._is_short:
            return bool((first != second).any())
        if not self._shardings:
            return not torch.equal(first, second)
        return self.count(first != second) > 0

    def count(self, mask: Tensor) -> float:
        ones = mask.to(self.dtype)
        return self.dots((ones, ones))[0]

    def dots(self, *pairs: tuple[Array, Array], dual: Pairs = ()) -> list[float]:
        """Each `a @ b.T`, flattened end to end, with one transfer from the device.

        `pairs` have primal or joint vectors, or matrices with such rows. All ranks get the same.
        """
        if isinstance((pairs or dual)[0][0], np.ndarray):
            numbers: list[float] = []
            for a, b in (*pairs, *dual):
                numbers += (a @ b.T).ravel().tolist() if a.ndim > 1 else (float(a.dot(b)),)
            return numbers
        has_matrix = any(a.dim() > 1 for a, _ in pairs)
        with full_precision(self.device.type) if has_matrix else contextlib.nullcontext():
            if not self._shardings:
                return _products([*pairs, *dual]).tolist()
            total = 0
            for param, mask in self._shardings:
                own = [(a, b.where(mask[: b.shape[-1]], 0)) for a, b in pairs]
                own += [(a, b.where(mask[self.n :], 0)) for a, b in dual]
                total = total + shards.reduce(_products(own), param, "sum")  # type: ignore[assignment]
            return torch.as_tensor(total).tolist()


def _products(pairs: Pairs) -> Tensor:
    if all(a.dim() == 1 for a, _ in pairs):
        return torch.stack([a.dot(b) for a, b in pairs])
    return torch.cat([(a @ b.t()).reshape(-1) for a, b in pairs])
