"""Norms, their balls and the simplex, on a whole tensor or slice by slice."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.prox import _options
from torch_sps.prox.builtin import Sliced
from torch_sps.prox.numerics import (
    as_rows,
    norm,
    onto_simplex,
    per_row,
    shrink_factor,
    water_level,
    wide_dtype,
)


class _Norm(Sliced):
    weight: float
    _structure = "zeros"

    def __init__(self, weight: float = 1.0, dim: _options.Dim = None) -> None:
        self._set(weight=_options.non_negative("weight", weight), dim=_options.dimensions(dim))


class EuclideanNorm(_Norm):
    """The mathematics of `L2`, and of `GroupLasso` over `dim`."""

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return x * shrink_factor(norm(x, self.coupled_dims(x.ndim)), tau * self.weight).to(x.dtype)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * norm(x, self.coupled_dims(x.ndim)).sum()


class L2(EuclideanNorm, name="l2"):
    """weight·‖x‖₂, not squared, which can switch off a whole tensor.

    The prox is x·max(0, 1 − tau·weight / ‖x‖).
    """


class LInf(_Norm, name="l_inf"):
    """weight·max |x|, which evens out the largest magnitudes.

    The prox clamps x at the level above which its magnitudes sum to tau·weight.
    """

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        dims = self.coupled_dims(x.ndim)
        rows, restore = as_rows(x, dims)
        level = water_level(rows.abs().to(wide_dtype(x)), per_row(tau, x, dims) * self.weight)
        level = level.clamp(min=0).to(x.dtype)
        return restore(rows.clamp(-level, level))

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().amax(self.coupled_dims(x.ndim)).sum()


class _Ball(Sliced):
    radius: float
    is_constraint = True

    def __init__(self, radius: float = 1.0, dim: _options.Dim = None) -> None:
        self._set(radius=_options.non_negative("radius", radius), dim=_options.dimensions(dim))


class L2Ball(_Ball, name="l2_ball"):
    """‖x‖₂ ≤ radius; with `dim`, a max-norm constraint. Points outside are scaled."""

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        norms = norm(x, self.coupled_dims(x.ndim))
        return x * torch.where(norms <= self.radius, 1.0, self.radius / norms).to(x.dtype)


class Polytope(_Ball):
    """A set whose projection is a sort, even with a step size for each entry."""

    _structure = "zeros"

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return self._in_metric(x, None)

    def _in_metric(self, x: Tensor, steps: Tensor | None) -> Tensor:
        """The nearest point in the norm Σ x² / steps, where `steps` has x's shape."""
        dims = self.coupled_dims(x.ndim)
        rows, restore = as_rows(x, dims)
        wide_steps = None if steps is None else as_rows(steps, dims)[0].to(wide_dtype(x))
        return restore(self._project_rows(rows, wide_steps))

    def _project_rows(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        raise NotImplementedError


class L1Ball(Polytope, name="l1_ball"):
    """‖x‖₁ ≤ radius, for sparsity under a budget. Points outside are soft-thresholded."""

    def _project_rows(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        sizes = rows.abs().to(wide_dtype(rows))
        projected = onto_simplex(sizes, self.radius, steps).to(rows.dtype) * rows.sign()
        return torch.where(sizes.sum(1, keepdim=True) <= self.radius, rows, projected)


class Simplex(Polytope, name="simplex"):
    """x ≥ 0 and Σx = radius, for probabilities and mixed strategies.

    The projection is max(x − θ, 0), with θ found by sorting.
    """

    def check_shape(self, shape: Sequence[int]) -> None:
        super().check_shape(shape)
        if self.radius > 0 and self._slice_size(shape) == 0:
            raise self._refuse(shape, "the set is empty, as there are no entries to sum to radius")

    def _project_rows(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        wide = rows.to(wide_dtype(rows))
        # An equality holds only to rounding, which must not turn zeros into dust.
        slack = 4 * torch.finfo(rows.dtype).eps * self.radius
        inside = (wide.sum(1, keepdim=True) - self.radius).abs() <= slack
        inside &= rows.amin(1, keepdim=True) >= 0
        return torch.where(inside, rows, onto_simplex(wide, self.radius, steps).to(rows.dtype))
