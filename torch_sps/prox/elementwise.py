"""Operators that treat every entry on its own."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.prox import _options
from torch_sps.prox.base import Prox
from torch_sps.prox.builtin import BuiltIn, Sliced, broadcasts
from torch_sps.prox.numerics import soft_threshold


class Elementwise(BuiltIn):
    def coupled_dims(self, ndim: int) -> tuple[int, ...]:
        return ()

    def _check_broadcast(self, shape: Sequence[int], *names: str) -> None:
        for name in names:
            option = getattr(self, name)
            if isinstance(option, Tensor) and not broadcasts(option.shape, shape):
                raise self._refuse(shape, f"{name} does not broadcast to that shape")


class _Weighted(Elementwise):
    weight: float

    def __init__(self, weight: float = 1.0) -> None:
        self._set(weight=_options.non_negative("weight", weight))


class Zero(Elementwise, name="zero"):
    """No penalty: the prox is the identity. It pads a problem to the published form of SPS."""

    _weights = ()

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return x.clone()

    def _value(self, x: Tensor) -> Tensor:
        return x.new_zeros(())


Prox._switched_off = Zero()


class L1(Elementwise, name="l1"):
    """Σ weight·|x|, for sparse entries. `weight` is a number, or a tensor that broadcasts to x.

    The prox moves each entry towards zero by tau·weight, and stops there.
    """

    weight: float | Tensor
    _structure = "zeros"

    def __init__(self, weight: _options.Values = 1.0) -> None:
        self._set(weight=_options.number_or_array("weight", weight))
        _options.require_non_negative("weight", self.weight)

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_broadcast(shape, "weight")

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return soft_threshold(x, tau * self._like("weight", x))

    def _value(self, x: Tensor) -> Tensor:
        return (self._like("weight", x) * x.abs()).sum()


class SquaredL2(_Weighted, name="squared_l2"):
    """(weight / 2)·‖x‖², which is weight decay. The prox is x / (1 + tau·weight)."""

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return x / (1 + tau * self.weight)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * x.square().sum()


class ElasticNet(Elementwise, name="elastic_net"):
    """l1·‖x‖₁ + (l2 / 2)·‖x‖², for sparsity among correlated features.

    The prox is that of `L1(l1)`, divided by 1 + tau·l2.
    """

    l1: float
    l2: float
    _weights = ("l1", "l2")
    _structure = "zeros"

    def __init__(self, l1: float = 1.0, l2: float = 1.0) -> None:
        self._set(l1=_options.non_negative("l1", l1), l2=_options.non_negative("l2", l2))

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return soft_threshold(x, tau * self.l1) / (1 + tau * self.l2)

    def _value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self.l2 / 2 * x.square().sum()


class Huber(Elementwise, name="huber"):
    """weight·Σ h(x), with h = x²/2 up to |x| = delta and delta·(|x| − delta/2) beyond.

    It is weight decay that spares large entries. With t = tau·weight, the prox is
    x − t·clamp(x / (1 + t), ±delta).
    """

    weight: float
    delta: float

    def __init__(self, weight: float = 1.0, delta: float = 1.0) -> None:
        self._set(
            weight=_options.non_negative("weight", weight), delta=_options.positive("delta", delta)
        )

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        step = tau * self.weight
        inner = x / (1 + step)
        return torch.where(inner.abs() <= self.delta, inner, x - step * self.delta * x.sign())

    def _value(self, x: Tensor) -> Tensor:
        inner = x.abs().clamp(max=self.delta)
        return self.weight * (inner * (x.abs() - inner / 2)).sum()


class Hinge(_Weighted, name="hinge"):
    """weight·Σ max(0, 1 − x). The prox raises entries below 1 by tau·weight, and stops at 1."""

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return torch.maximum(x, (x + tau * self.weight).clamp(max=1))

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * (1 - x).clamp(min=0).sum()


class Interval(Elementwise):
    """A constraint that clamps each entry between two bounds."""

    is_constraint = True
    _holds_zero = True

    def _bounds(self, x: Tensor) -> tuple[float, float] | tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _stored_in(self, dtype: torch.dtype) -> Prox:
        if dtype.itemsize > 2 or not self._is_frozen():
            return self
        known = vars(self).setdefault("_copies", {})
        if dtype not in known:
            like = torch.zeros((), dtype=torch.float64, device="cpu")
            lower, upper = (like + bound for bound in self._bounds(like))
            low, high = _rounded(lower, dtype, math.inf), _rounded(upper, dtype, -math.inf)
            fits = low <= high  # a very narrow interval holds no such number
            known[dtype] = Box(low.where(fits, lower), high.where(fits, upper))
        return known[dtype]

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        lower, upper = self._bounds(x)
        if isinstance(lower, Tensor):
            return x.clamp(lower, upper)  # type: ignore[arg-type]
        largest = torch.finfo(x.dtype).max  # clamp refuses finite bounds beyond it
        return x.clamp(
            lower if lower >= -largest else -math.inf,
            float(upper) if upper <= largest else math.inf,
        )


def _rounded(bound: Tensor, dtype: torch.dtype, towards: float) -> Tensor:
    """The nearest number of that dtype on one side, as float64."""
    nearest = bound.to(dtype)
    beyond = nearest.nextafter(torch.full_like(nearest, towards))
    return torch.where((nearest.double() - bound) * towards < 0, beyond, nearest).double()


class Box(Interval, name="box"):
    """lower ≤ x ≤ upper. Each bound is a number, infinite, or a tensor that broadcasts to x."""

    lower: float | Tensor
    upper: float | Tensor

    def __init__(
        self, lower: _options.Values = -math.inf, upper: _options.Values = math.inf
    ) -> None:
        low = _options.array("lower", lower, infinite=True)
        high = _options.array("upper", upper, infinite=True)
        try:
            empty = (low > high) | low.isposinf() | high.isneginf()
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"lower and upper have shapes that do not match: {shapes}") from None
        if empty.any():
            first, second = (bound.expand_as(empty)[empty][0].item() for bound in (low, high))
            raise ValueError(f"the box is empty: no number is in lower={first}, upper={second}")
        self._set(lower=low if low.ndim else low.item(), upper=high if high.ndim else high.item())
        self._set(
            _holds_zero=bool(((low <= 0) & (high >= 0)).all()),
            _structure="zeros" if ((low == 0) | (high == 0)).any() else None,
        )

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_broadcast(shape, "lower", "upper")

    def _bounds(self, x: Tensor) -> tuple[float, float] | tuple[Tensor, Tensor]:
        lower, upper = self._like("lower", x), self._like("upper", x)
        if isinstance(lower, Tensor) == isinstance(upper, Tensor):
            return lower, upper
        return x.new_zeros(()) + lower, x.new_zeros(()) + upper


class NonNegative(Interval, name="non_negative"):
    """x ≥ 0."""

    _structure = "zeros"

    def _bounds(self, x: Tensor) -> tuple[float, float]:
        return 0.0, math.inf


class Mask(Interval, name="mask"):
    """x = 0 wherever `keep` is false or zero. `keep` broadcasts to x.

    It holds a pruned model's zeros during fine-tuning; `pruning.keep_zeros` writes the groups.
    Beside a budget, its zeros count towards that budget's.
    """

    keep: Tensor
    _structure = "zeros"

    def __init__(self, keep: _options.Values) -> None:
        self._set(keep=_options.flags("keep", keep))

    def check_shape(self, shape: Sequence[int]) -> None:
        self._check_broadcast(shape, "keep")

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        upper = torch.where(self._like("keep", x), math.inf, 0.0).to(x.dtype)
        return 0 - upper, upper

    def _stored_in(self, dtype: torch.dtype) -> Prox:
        return self

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return x.where(self._like("keep", x), 0.0)

    def _arguments(self) -> str:
        # With no digest, since a resumed run reads its mask off weights that may have gained zeros.
        return f"keep=<{'x'.join(map(str, self.keep.shape))} flags>"


class LInfBall(Interval, Sliced, name="l_inf_ball"):
    """max |x| ≤ radius. It takes `dim` like the other balls, but the set is the same for any."""

    radius: float

    def __init__(self, radius: float = 1.0, dim: _options.Dim = None) -> None:
        self._set(radius=_options.non_negative("radius", radius), dim=_options.dimensions(dim))

    def _bounds(self, x: Tensor) -> tuple[float, float]:
        return -self.radius, self.radius
