"""The interface that every operator implements."""

import math
from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torch_sps.prox.numerics import ROUNDING, norm, working_dtype

Structure = Literal["zeros", "flats", "rank"] | None


class Prox:
    """A penalty or constraint f, known through its proximal operator.

        op(x, tau) = argmin_u  f(u) + ‖u − x‖² / (2·tau)

    Subclass it when a plain function `(x, tau) -> Tensor` says too little: write `__call__`,
    then `value` for a penalty or `is_constraint = True` for a set, and `coupled_dims` if entries
    or slices are independent. Set `is_convex = False` if f is not convex, so that the optimizers
    that need convexity refuse it.
    """

    is_constraint: bool = False
    is_convex: bool = True
    _always_joint: bool = False
    _structure: Structure = "zeros"  # what the prox makes exact, for `solution()` to keep
    _switched_off: ClassVar["Prox"]  # `Zero()`, which can only be made once this class exists

    def __call__(self, x: Tensor, tau: float | Tensor) -> Tensor:
        """The prox at `x`, as a new tensor. `x` is left alone.

        `tau` is a positive number, or a tensor that broadcasts to `x` and has size one along
        `coupled_dims`. Constraints ignore it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, x, tau)")

    def value(self, x: Tensor) -> Tensor:
        """The penalty at `x`. For a constraint: 0 if `x` is inside to rounding, else infinity."""
        if not self.is_constraint:
            raise NotImplementedError(
                f"{self!r} has no value; to report its penalty, write it as a subclass of "
                "torch_sps.prox.Prox with a method value(self, x)"
            )
        stored = torch.finfo(x.dtype)
        x = x.detach().to(working_dtype(x.dtype))
        if x.numel() == 0:
            return x.new_zeros(())
        dims = self.coupled_dims(x.ndim)
        size = norm(x, dims)
        allowed = ROUNDING * torch.finfo(x.dtype).eps * (size + self._rounding_floor(x))
        allowed = allowed + stored.eps * (size + stored.tiny * math.sqrt(x.numel() / size.numel()))
        inside = (norm(self(x, 1.0) - x, dims) <= allowed).all() & x.isfinite().all()
        return torch.where(x.isnan().any(), math.nan, torch.where(inside, 0.0, math.inf)).to(x)

    def coupled_dims(self, ndim: int) -> tuple[int, ...]:
        """The sorted dimensions along which entries affect each other; `()` if elementwise."""
        return tuple(range(ndim))

    def check_shape(self, shape: Sequence[int]) -> None:
        """Raise ValueError if the operator cannot act on a tensor of this shape."""

    def _check_joint(self, shapes: Sequence[Sequence[int]]) -> None:
        """Raise ValueError if the operator cannot act on tensors of these shapes together."""
        self.check_shape((sum(math.prod(shape) for shape in shapes),))

    def _rounding_floor(self, x: Tensor) -> float | Tensor:
        """The magnitude whose rounding errors are forgiven even in entries near zero."""
        return x.abs().max().clamp(max=1.0)

    def _layers(self) -> tuple["Prox", ...]:
        """Operators with cheap proxes whose values sum to this one's."""
        return (self,)

    def _stored_in(self, dtype: torch.dtype) -> "Prox":
        """The operator for results that are rounded to `dtype`, and should stay inside its set."""
        return self

    def _ramp(self, progress: float) -> float:
        """The strength when the share `progress` of a ramp has passed."""
        return progress

    def _at_strength(self, strength: float) -> "Prox":
        """The operator of strength·f. A set is the same at every strength but zero."""
        if strength == 1:
            return self
        if self.is_constraint:
            return self if strength > 0 else self._switched_off
        return _Scaled(self, strength)

    def _describe(self) -> str:
        """Identifies the operator in checkpoints, so it must never change.

        A user's attributes are left out: they may be counters, caches or annealed weights.
        """
        return type(self).__name__

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class _Scaled(Prox):
    """strength·f, for a penalty whose weight is out of reach: its prox is f's at strength·tau."""

    def __init__(self, op: Prox, strength: float) -> None:
        self.op, self.strength = op, strength
        self.is_convex, self._always_joint = op.is_convex, op._always_joint
        self._structure = op._structure

    def __call__(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return self.op(x, tau * self.strength) if self.strength > 0 else x.clone()

    def value(self, x: Tensor) -> Tensor:
        if self.strength == 0:
            return x.new_zeros((), dtype=working_dtype(x.dtype))
        return self.strength * self.op.value(x)

    def coupled_dims(self, ndim: int) -> tuple[int, ...]:
        return self.op.coupled_dims(ndim)

    def check_shape(self, shape: Sequence[int]) -> None:
        self.op.check_shape(shape)

    def _describe(self) -> str:
        return self.op._describe()

    def __repr__(self) -> str:
        return f"{self.strength:g} * {self.op!r}"
