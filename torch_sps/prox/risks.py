"""Worst cases: the largest entry, and the mean of the largest ones."""

import torch
from torch import Tensor

from torch_sps.prox import _options
from torch_sps.prox.builtin import Sliced
from torch_sps.prox.numerics import as_rows, onto_capped_simplex, per_row, wide_dtype


class Risk(Sliced):
    """weight·max ⟨q, x⟩ over the shares q ≥ 0 that sum to one, none of them above a cap.

    By Moreau's identity the prox is x − tau·weight·q, with q the projection of x / (tau·weight).
    """

    weight: float

    def _cap(self, size: int) -> float:
        """The largest share that one of `size` entries can have."""
        raise NotImplementedError

    def _worst(self, x: Tensor) -> Tensor:
        """The q that attains the maximum, times the weight: a subgradient."""
        rows, restore = as_rows(x, self.coupled_dims(x.ndim))
        cap, ranks = self._cap(rows.shape[1]), rows.argsort(1, descending=True).argsort(1)
        return restore(self.weight * (1 - cap * ranks.to(x.dtype)).clamp(0, cap))

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        dims = self.coupled_dims(x.ndim)
        rows, restore = as_rows(x, dims)
        wide = rows.to(wide_dtype(x))
        total = wide.new_ones(len(rows), 1) * (per_row(tau, x, dims) * self.weight)
        removed = onto_capped_simplex(wide, total, total * self._cap(rows.shape[1]))
        return restore((wide - removed).to(x.dtype))

    def _value(self, x: Tensor) -> Tensor:
        shares = self._worst(x.detach())
        return torch.where((shares > 0) | x.isnan(), shares * x, 0.0).sum()


class Max(Risk, name="max"):
    """weight·max x. As a term of a `Lagrangian`, it is the worst group's loss."""

    def __init__(self, weight: float = 1.0, dim: _options.Dim = None) -> None:
        self._set(weight=_options.non_negative("weight", weight), dim=_options.dimensions(dim))

    def _cap(self, size: int) -> float:
        return 1.0


class CVaR(Risk, name="cvar"):
    """weight·(the mean of the largest entries), which make up the share `tail` of all.

    This is the conditional value at risk: `CVaR(0.1)` is the mean of the worst tenth. An entry on
    the edge of the tail counts in part.
    """

    tail: float

    def __init__(self, tail: float, weight: float = 1.0, dim: _options.Dim = None) -> None:
        if not 0 < (share := _options.number("tail", tail)) <= 1:
            raise ValueError(
                f"tail must be above 0 and at most 1, as 0.1 for the worst tenth, but got {share}"
            )
        weight = _options.non_negative("weight", weight)
        self._set(tail=share, weight=weight, dim=_options.dimensions(dim))

    def _cap(self, size: int) -> float:
        return 1 / max(self.tail * size, 1)
