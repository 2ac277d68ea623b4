"""Smooth sets that are not convex: spheres, and matrices with orthonormal rows or columns."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.prox import _options
from torch_sps.prox.builtin import Sliced
from torch_sps.prox.matrices import MatrixOperator
from torch_sps.prox.numerics import norm


class Sphere(Sliced, name="sphere"):
    """‖x‖₂ = radius; with `dim`, for each slice, as for embeddings and a dictionary's atoms.

    The projection scales x. A slice of zeros is equally near every point, and gets equal entries.
    """

    radius: float
    is_constraint = True
    is_convex = False

    def __init__(self, radius: float = 1.0, dim: _options.Dim = None) -> None:
        self._set(radius=_options.positive("radius", radius), dim=_options.dimensions(dim))

    def check_shape(self, shape: Sequence[int]) -> None:
        super().check_shape(shape)
        if self._slice_size(shape) == 0:
            raise self._refuse(shape, "the set is empty, as there are no entries to have a norm")

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        norms = norm(x, self.coupled_dims(x.ndim))
        entry = self.radius / math.sqrt(self._slice_size(x.shape))
        return torch.where(norms == 0, entry, x / norms * self.radius).to(x.dtype)


class Orthogonal(MatrixOperator, name="orthogonal"):
    """Orthonormal rows or columns, whichever are fewer. The projection of U Σ Vᵀ is U Vᵀ.

    A tensor of more than two dimensions is a matrix with a row for each index along `dim`: 0 for a
    convolution's outputs, and 1 for a transposed convolution's.
    """

    dim: int
    is_constraint = True
    is_convex = False

    def __init__(self, dim: int = 0) -> None:
        self._set(dim=_options.axis("dim", dim))

    def _singular_values(self, values: Tensor, tau: float | Tensor) -> Tensor:
        return torch.ones_like(values)
