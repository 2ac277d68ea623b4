"""The second-order cone and linear constraints, all on the flattened tensor."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.foundation.precision import svd
from torch_sps.prox import _options
from torch_sps.prox.builtin import BuiltIn
from torch_sps.prox.numerics import wide_dtype


class SecondOrderCone(BuiltIn, name="second_order_cone"):
    """‖x[1:]‖₂ ≤ slope·x[0]. In a regularizer group it acts on all the tensors end to end.

    A point outside goes to the bound b = max(0, x[0] + slope·‖x[1:]‖) / (1 + slope²), with the rest
    scaled to the norm slope·b.
    """

    slope: float
    is_constraint = True
    _always_joint = True
    _structure = "zeros"

    def __init__(self, slope: float = 1.0) -> None:
        self._set(slope=_options.positive("slope", slope))

    def check_shape(self, shape: Sequence[int]) -> None:
        if 0 in shape:
            raise self._refuse(shape, "it needs a first entry, which is the bound")

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        flat, slope = x.reshape(-1), self.slope
        length = torch.linalg.vector_norm(flat[1:], dtype=wide_dtype(x))
        head = flat[0].to(length.dtype)
        # Deciding on the host saves most of the calls, and on the CPU it waits for nothing.
        if x.is_cpu and length.item() <= slope * head.item():
            return x.clone()
        bound = (torch.add(head, length, alpha=slope) / (1 + slope**2)).clamp(min=0)
        result = flat * (slope * bound / length.clamp(min=torch.finfo(length.dtype).tiny))
        result[0] = bound
        if not x.is_cpu:
            result = torch.where(length <= slope * head, flat, result)
        return result.view(x.shape)


class _Linear(BuiltIn):
    """A constraint on `_basis @ x − _target`, where `_basis` has orthonormal rows."""

    is_constraint = True
    _basis: Tensor
    _target: Tensor

    def _excess(self, residual: Tensor) -> Tensor:
        return residual

    def _rounding_floor(self, x: Tensor) -> float:
        return 1.0  # a projection that lands near zero keeps the rounding error of where it began

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        flat = x.reshape(-1).to(wide_dtype(x))
        basis, target = self._like("_basis", flat), self._like("_target", flat)
        excess = self._excess(basis @ flat - target)
        inside = excess.norm() <= self._slack(x) * flat.norm()
        moved = flat - excess @ basis
        # From far away, cancellation leaves an error that a second projection removes.
        moved = moved - self._excess(basis @ moved - target) @ basis
        return torch.where(inside & flat.isfinite().all(), flat, moved).to(x.dtype).view(x.shape)

    def _slack(self, x: Tensor) -> float:
        """The relative distance within which a point is inside: its own rounding, and ours."""
        return torch.finfo(x.dtype).eps / 2 + 8 * torch.finfo(wide_dtype(x)).eps


class HalfSpace(_Linear, name="half_space"):
    """⟨normal, x⟩ ≤ offset, for a linear budget. `normal` has x's shape, or is flat."""

    normal: Tensor
    offset: float

    def __init__(self, normal: _options.Values, offset: float = 0.0) -> None:
        self._set(normal=_options.array("normal", normal), offset=_options.number("offset", offset))
        length = self.normal.norm().item()
        if length == 0:
            raise ValueError("normal must not be zero: the set would be empty or everything")
        target = self.normal.new_tensor([self.offset / length])
        self._set(_basis=self.normal.view(1, -1) / length, _target=target)

    def check_shape(self, shape: Sequence[int]) -> None:
        either_flat = len(shape) <= 1 or self.normal.ndim <= 1
        if math.prod(shape) != self.normal.numel() or not (
            either_flat or tuple(shape) == self.normal.shape
        ):
            raise self._refuse(shape, f"normal has shape {tuple(self.normal.shape)}")

    def _excess(self, residual: Tensor) -> Tensor:
        return residual.clamp(min=0)


class AffineSet(_Linear, name="affine_set"):
    """matrix @ x.flatten() = rhs. Rows may be redundant, so long as they agree.

    The matrix is factored once, and a projection then costs a few products of its size.
    """

    matrix: Tensor
    rhs: Tensor

    def __init__(self, matrix: _options.Values, rhs: _options.Values) -> None:
        rows = torch.atleast_2d(_options.array("matrix", matrix))
        values = torch.atleast_1d(_options.array("rhs", rhs))
        if rows.ndim != 2 or rows.numel() == 0 or values.shape != rows.shape[:1]:
            raise ValueError(
                "matrix must have shape (m, n) and rhs shape (m,), but they have "
                f"{tuple(rows.shape)} and {tuple(values.shape)}"
            )
        basis, target = _orthonormal(rows, values, _precision(matrix), _precision(rhs))
        self._set(matrix=rows, rhs=values, _basis=basis, _target=target)

    def check_shape(self, shape: Sequence[int]) -> None:
        if math.prod(shape) != self.matrix.shape[1]:
            raise self._refuse(shape, f"matrix has {self.matrix.shape[1]} columns")


def _precision(option: object) -> float:
    """The relative rounding error in an option as it was given; float32's at the most."""
    is_narrow = getattr(getattr(option, "dtype", None), "itemsize", 8) <= 4
    return torch.finfo(torch.float32 if is_narrow else torch.float64).eps


def _orthonormal(
    matrix: Tensor, rhs: Tensor, matrix_eps: float, rhs_eps: float
) -> tuple[Tensor, Tensor]:
    """The same equations with orthonormal rows. Rows that differ by rounding count as one."""
    lengths = matrix.norm(dim=1)
    lengths = torch.where(lengths > 0, lengths, 1.0)
    matrix, rhs = matrix / lengths[:, None], rhs / lengths
    left, values, right = svd(matrix)
    noise = max(matrix_eps, max(matrix.shape) * torch.finfo(torch.float64).eps)
    kept = values > noise * matrix.norm()
    basis, target = right[kept], (rhs @ left[:, kept]) / values[kept]
    miss = (matrix @ (target @ basis) - rhs).norm()
    if miss > 100 * max(noise, rhs_eps) * (rhs.norm() + values[0] * target.norm()):
        raise ValueError(f"the affine set is empty: its equations disagree by {miss:.3g}")
    return basis, target
