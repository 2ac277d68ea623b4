"""Budgets: constraints on how many entries, slices or singular values are not zero."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.prox import _options
from torch_sps.prox.base import Prox
from torch_sps.prox.builtin import BuiltIn, Sliced
from torch_sps.prox.matrices import MatrixOperator
from torch_sps.prox.nonconvex import selection
from torch_sps.prox.numerics import norm


class Budget(BuiltIn):
    """The base of `Sparsity`, `NofM` and `Rank`, which limit a count and so are not convex.

    A regularizer group's `"strength"` is the share of the budget in force. Its `"ramp"` raises
    that share as 1 − (1 − u)³: fast while there is much to spare, and slowly at the end. A ramp
    on zeros starts from those that the tensors already have.
    """

    is_constraint = True
    is_convex = False
    _share = 1.0

    def _ramp(self, progress: float) -> float:
        return 1 - (1 - progress) ** 3

    def _at_strength(self, strength: float) -> Prox:
        return self if strength >= 1 else self._replace(_share=strength)

    def _in_force(self, count: float) -> int:
        """The share of `count`, rounded up; but 0.07 · 100 is 7, whatever its last bit says."""
        return math.ceil(self._share * count * (1 - 1e-14))

    def _check_joint(self, shapes: Sequence[Sequence[int]]) -> None:
        raise ValueError(f'{self!r} acts on each tensor by itself. Drop "joint".')

    def _project_parts(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """The projection of a regularizer group's tensors, each in its own shape."""
        return [self(part, 1.0) for part in parts]


class Cut(NamedTuple):
    """What a budget decides about one tensor. All three broadcast to it."""

    gone: Tensor
    score: Tensor
    #: The highest score that had to go, among those that an entry competes with.
    threshold: Tensor


class ZeroBudget(Budget):
    """A budget that gives each entry or slice a score, its norm, and zeroes the lowest."""

    _structure = "zeros"

    def _spanned(self, index: int, ndim: int) -> tuple[int, ...]:
        """The dims that one slice of the group's `index`-th tensor runs over."""
        return ()

    def _zeros(self, total: int) -> int:
        """How many of `total` entries or slices must be zero."""
        raise NotImplementedError

    def _zeros_among(self, scores: Sequence[Tensor], shards: selection.Whole) -> Tensor:
        """How many zeros with these scores count towards the budget."""
        return shards.total([(score == 0).sum() for score in scores])

    def _local_along(self, dims: set[int], ndim: int) -> bool:
        """Whether `_cuts` can work on scores that are split among processes along `dims`."""
        return False

    def _cuts(
        self, scores: Sequence[Tensor], total: int, shards: selection.Whole
    ) -> Iterable[Cut] | None:
        """A cut for each tensor, or None if nothing has to go. There are `total` scores in all."""
        raise NotImplementedError

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return self._project_parts([x])[0]

    def _project_parts(self, parts: Sequence[Tensor]) -> list[Tensor]:
        spans = [self._spanned(index, part.ndim) for index, part in enumerate(parts)]
        scores = [
            (norm(x, dims) if dims else x).abs() for x, dims in zip(parts, spans, strict=True)
        ]
        cuts = self._cuts(scores, sum(score.numel() for score in scores), selection.WHOLE)
        if cuts is None:
            return [part.clone() for part in parts]
        return [part.masked_fill(cut.gone, 0) for part, cut in zip(parts, cuts, strict=True)]


class Sparsity(ZeroBudget, Sliced, name="sparsity"):
    """At least the share `fraction` of the entries is zero, or of the slices that run over `dim`.

    The projection zeroes the ⌈fraction·n⌉ smallest, and among equals the first. On a linear layer's
    weight, `dim=0` drops inputs and `dim=1` drops outputs. With `"joint": True` in its regularizer
    group, the entries or slices of all the tensors compete for one budget.
    """

    fraction: float

    def __init__(self, fraction: float, dim: _options.Dim = None) -> None:
        self._set(fraction=_options.share("fraction", fraction), dim=_options.dimensions(dim))

    def coupled_dims(self, ndim: int) -> tuple[int, ...]:
        return tuple(range(ndim))

    def _check_joint(self, shapes: Sequence[Sequence[int]]) -> None:
        for shape in shapes:
            self.check_shape(shape)

    def _zeros(self, total: int) -> int:
        return self._in_force(self.fraction * total)

    def _spanned(self, index: int, ndim: int) -> tuple[int, ...]:
        return () if self.dim is None else super().coupled_dims(ndim)

    def _local_along(self, dims: set[int], ndim: int) -> bool:
        return self.dim is None

    def _cuts(
        self, scores: Sequence[Tensor], total: int, shards: selection.Whole
    ) -> Iterable[Cut] | None:
        if not (zeros := self._zeros(total)):
            return None
        threshold, masks = selection.lowest(scores, zeros, shards)
        return (Cut(gone, score, threshold) for gone, score in zip(masks, scores, strict=True))


class NofM(ZeroBudget, name="n_of_m"):
    """At most `n` non-zeros in each run of `m` entries along `dim`.

    Sparse tensor cores speed up a linear layer whose weight is `NofM(2, 4)` in float16, bfloat16 or
    int8. A weight that is to run in float32 needs `NofM(1, 2)`: torch's packing would drop some of
    the entries that 2:4 keeps.

    The projection keeps the n largest of each run, and among equals the last. At a strength below
    1, that share of the others is zeroed, smallest first.
    """

    n: int
    m: int
    dim: int

    def __init__(self, n: int, m: int, dim: int = -1) -> None:
        self._set(n=_options.whole("n", n), m=_options.whole("m", m), dim=_options.axis("dim", dim))
        if self.n > self.m or self.m == 0:
            raise ValueError(f"m must be at least 1 and at least n, but got n={n} and m={m}")

    def check_shape(self, shape: Sequence[int]) -> None:
        if not -len(shape) <= self.dim < len(shape):
            raise self._refuse(shape, "dim is out of range; list only the tensors that have it")
        if shape[self.dim] % self.m:
            reason = f"its size along dim is not a multiple of {self.m}"
            raise self._refuse(shape, f"{reason}; leave it out, or choose another dim")

    def _losers(self, total: int) -> int:
        return total // self.m * (self.m - self.n)

    def _zeros(self, total: int) -> int:
        return self._in_force(self._losers(total))

    def _zeros_among(self, scores: Sequence[Tensor], shards: selection.Whole) -> Tensor:
        runs, dim = self._runs(scores[0])
        return shards.total([(runs == 0).sum(dim + 1).clamp_(max=self.m - self.n).sum()])

    def _runs(self, score: Tensor) -> tuple[Tensor, int]:
        """The scores with a dim for the runs, which is returned, and their members in the next."""
        dim = self.dim % score.ndim
        return score.unflatten(dim, (score.shape[dim] // self.m, self.m)), dim

    def _local_along(self, dims: set[int], ndim: int) -> bool:
        return self.dim % ndim not in dims

    def _cuts(
        self, scores: Sequence[Tensor], total: int, shards: selection.Whole
    ) -> Iterable[Cut] | None:
        (score,) = scores
        if not (zeros := self._zeros(total)):
            return None
        runs, dim = self._runs(score)
        order = runs.argsort(dim=dim + 1, stable=True).narrow(dim + 1, 0, self.m - self.n)
        losers, going = runs.gather(dim + 1, order), torch.ones_like(order, dtype=torch.bool)
        if zeros < self._losers(total):
            (going,) = selection.lowest([losers], zeros, shards)[1]
        gone = torch.zeros_like(runs, dtype=torch.bool).scatter_(dim + 1, order, going)
        threshold = (losers * going).amax(dim + 1).repeat_interleave(self.m, dim)
        return [Cut(gone.flatten(dim, dim + 1), score, threshold)]


class Rank(Budget, MatrixOperator, name="rank"):
    """A matrix of at most this rank. The projection drops the smallest singular values.

    At a strength below 1, that share of the surplus singular values is dropped.
    """

    rank: int
    _structure = "rank"

    def __init__(self, rank: int) -> None:
        self._set(rank=_options.whole("rank", rank))

    def _kept(self, full_rank: int) -> int:
        return full_rank - self._in_force(max(full_rank - self.rank, 0))

    def _singular_values(self, values: Tensor, tau: float | Tensor) -> Tensor:
        kept = self._kept(len(values))
        return torch.cat([values[:kept], torch.zeros_like(values[kept:])])
