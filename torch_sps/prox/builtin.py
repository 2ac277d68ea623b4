"""What the operators of the catalogue share, so that each holds only its mathematics."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_sps.prox import _options
from torch_sps.prox.base import Prox, Structure
from torch_sps.prox.numerics import working_dtype
from torch_sps.prox.registry import register


class BuiltIn(Prox):
    """Checks input, widens half precision, and freezes the options.

    A subclass passes its registry name as a class keyword, stores its options with `_set`, and
    writes `_prox` and, for a penalty, `_value`. Both get a non-empty float32 or float64 tensor.
    """

    _name: ClassVar[str]
    _structure: Structure = None
    _weights: ClassVar[tuple[str, ...]] = ("weight",)  # the options that a penalty is linear in

    def __init_subclass__(cls, name: str | None = None, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if name is not None:
            cls._name = name
            register(name)(cls)

    def __call__(self, x: Tensor, tau: float | Tensor) -> Tensor:
        work = self._checked(x)
        if self.is_constraint:
            tau = 1.0
        elif isinstance(tau, Tensor):
            tau = self._checked_steps(tau, work)
        elif not tau >= 0:
            raise ValueError(f"tau must be positive, but got {tau}")
        if x.numel() == 0:
            return x.clone()
        result = self._prox(work, tau)
        return result if work is x else result.to(x.dtype)

    def value(self, x: Tensor) -> Tensor:
        work = self._checked(x)
        if self.is_constraint:
            return super().value(x)
        return self._value(work).to(work.dtype) if x.numel() else work.sum()

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        raise NotImplementedError

    def _value(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _checked(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not x.is_floating_point():
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{self!r} acts on real floating-point tensors, not on {kind}")
        self.check_shape(x.shape)
        dtype = working_dtype(x.dtype)
        return x if dtype is x.dtype else x.to(dtype)

    def _checked_steps(self, tau: Tensor, x: Tensor) -> Tensor:
        if tau.numel() == 1:
            return tau.reshape(()).to(x)
        coupled = self.coupled_dims(x.ndim)
        finest = tuple(1 if dim in coupled else size for dim, size in enumerate(x.shape))
        if not broadcasts(tau.shape, finest):
            raise ValueError(
                f"{self!r} needs one tau over the entries that it couples: tau must broadcast "
                f"to {finest}, but has shape {tuple(tau.shape)}"
            )
        return tau.to(x)

    def _set(self, **attributes: Any) -> None:
        """Store attributes. Those with public names are the options, in order."""
        vars(self).update(attributes)

    def _at_strength(self, strength: float) -> Prox:
        if strength == 1 or self.is_constraint or not self._is_frozen():
            return super()._at_strength(strength)
        return self._replace(**{name: strength * getattr(self, name) for name in self._weights})

    def _replace(self, **attributes: Any) -> Prox:
        """A copy with other attributes. It skips the constructor, since a ramp asks every step."""
        twin = object.__new__(type(self))
        twin._set(**{**vars(self), **attributes})
        if any(isinstance(value, Tensor) for value in attributes.values()):
            twin._set(_copies={})
        else:  # share them, so that index lists go to a GPU once
            twin._set(_copies=vars(self).setdefault("_copies", {}))
        return twin

    def _like(self, name: str, x: Tensor) -> Any:
        """An attribute on x's device, and in x's dtype if it is real. Copies are made once."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        dtype = x.dtype if value.is_floating_point() else value.dtype
        if not self._is_frozen():
            return value.to(x.device, dtype)
        copies, key = vars(self).setdefault("_copies", {}), (name, dtype, x.device)
        if key not in copies:
            with torch.inference_mode(False):
                copies[key] = value.to(x.device, dtype)
        return copies[key]

    def _refuse(self, shape: Sequence[int], reason: str) -> ValueError:
        return ValueError(f"{self!r} cannot act on a tensor of shape {tuple(shape)}: {reason}")

    def _is_frozen(self) -> bool:
        """False for a user's subclass, which may assign what it likes."""
        return "_name" in vars(type(self))

    def __setattr__(self, name: str, value: object) -> None:
        self._require_mutable(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._require_mutable(name)
        super().__delattr__(name)

    def _require_mutable(self, name: str) -> None:
        if self._is_frozen():
            raise AttributeError(f"{self!r} is immutable; make a new operator to change {name}")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_copies"}

    def _arguments(self) -> str:
        options = ((k, v) for k, v in vars(self).items() if k[0] != "_" and v is not None)
        return ", ".join(f"{name}={_options.written(value)}" for name, value in options)

    def _describe(self) -> str:
        return f"{self._name}({self._arguments()})" if self._is_frozen() else super()._describe()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments() if self._is_frozen() else ''})"


class Sliced(BuiltIn):
    """Acts on the whole tensor, or on each slice that runs over `dim`."""

    dim: int | tuple[int, ...] | None

    def coupled_dims(self, ndim: int) -> tuple[int, ...]:
        if self.dim is None:
            return tuple(range(ndim))
        return tuple(sorted(dim % ndim for dim in self._dims())) if ndim else ()

    def check_shape(self, shape: Sequence[int]) -> None:
        ndim, dims = max(len(shape), 1), self._dims()  # like torch, let a scalar have a dim 0
        if not all(-ndim <= dim < ndim for dim in dims):
            raise self._refuse(shape, "dim is out of range; list only the tensors that have it")
        if len({dim % ndim for dim in dims}) < len(dims):
            raise self._refuse(shape, "dim names one dimension twice")

    def _dims(self) -> tuple[int, ...]:
        return (self.dim,) if isinstance(self.dim, int) else self.dim or ()

    def _slice_size(self, shape: Sequence[int]) -> int:
        return torch.Size(shape[dim] for dim in self.coupled_dims(len(shape))).numel()


def is_built_in(op: Prox) -> bool:
    """False for a user's subclass too, which may mean something else."""
    return isinstance(op, BuiltIn) and op._is_frozen()


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)
