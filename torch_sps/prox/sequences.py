"""Operators that depend on the order of entries, computed exactly by scans."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.prox import _options, _scans
from torch_sps.prox.builtin import Sliced
from torch_sps.prox.numerics import as_rows, per_row


class TotalVariation(Sliced, name="total_variation"):
    """weight·Σ|x[k+1] − x[k]| along `dim`, for piecewise constant signals.

    The prox is exact and takes linear time. One operator for each axis gives the anisotropic
    penalty on images, and with `L1` it is the fused lasso.
    """

    weight: float
    dim: int
    _structure = "flats"

    def __init__(self, weight: float = 1.0, dim: int = -1) -> None:
        self._set(weight=_options.non_negative("weight", weight), dim=_options.dimensions(dim))
        if not isinstance(self.dim, int):
            raise ValueError(f"dim must be one axis, not {dim}; use one TotalVariation for each")

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        dims = self.coupled_dims(x.ndim)
        rows, restore = as_rows(x, dims)
        weights = rows.new_full((len(rows), 1), self.weight) * per_row(tau, x, dims)
        return restore(_scans.total_variation(rows, weights[:, 0]))

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * torch.atleast_1d(x).diff(dim=self.dim).abs().sum()


class Monotone(Sliced, name="monotone"):
    """Non-decreasing entries, in the flattened tensor or along `dim`: isotonic regression."""

    is_constraint = True
    _structure = "flats"

    def __init__(self, dim: _options.Dim = None) -> None:
        self._set(dim=_options.dimensions(dim))

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        rows, restore = as_rows(x, self.coupled_dims(x.ndim))
        return restore(_scans.monotone(rows))


class SortedL1(Sliced, name="sorted_l1"):
    """Σ weights[k]·(the k-th largest |x|), known as SLOPE or OWL. It gives zeros and ties.

    `weights` is non-negative and non-increasing, with one for each entry of x or of a slice. The
    prox subtracts tau·weights from the sorted magnitudes, then restores their order by isotonic
    regression and cuts them off at zero.
    """

    weights: Tensor
    _weights = ("weights",)
    _structure = "zeros"

    def __init__(self, weights: _options.Values, dim: _options.Dim = None) -> None:
        vector = torch.atleast_1d(_options.array("weights", weights))
        _options.require_non_negative("weights", vector)
        if vector.ndim != 1 or (vector.diff() > 0).any():
            raise ValueError("weights must be a non-increasing vector, or it would not be convex")
        self._set(weights=vector, dim=_options.dimensions(dim))

    def check_shape(self, shape: Sequence[int]) -> None:
        super().check_shape(shape)
        if (size := self._slice_size(shape)) != len(self.weights):
            raise self._refuse(shape, f"it needs {size} weights, but has {len(self.weights)}")

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        dims = self.coupled_dims(x.ndim)
        rows, restore = as_rows(x, dims)
        sizes, order = rows.abs().sort(dim=1, descending=True)
        deficits = _scans.monotone(per_row(tau, x, dims) * self._like("weights", x) - sizes)
        return restore(rows.scatter(1, order, (-deficits).clamp(min=0)) * rows.sign())

    def _value(self, x: Tensor) -> Tensor:
        rows, _ = as_rows(x.abs(), self.coupled_dims(x.ndim))
        return (rows.sort(dim=1, descending=True).values * self._like("weights", x)).sum()
