"""The group lasso, over dimensions or over index lists that may overlap."""

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.foundation.endings import warn
from torch_sps.prox import _options
from torch_sps.prox.base import Prox
from torch_sps.prox.norms import EuclideanNorm
from torch_sps.prox.numerics import shrink_factor, wide_dtype

_Groups = tuple[tuple[int, ...], ...]
_MOST_STEPS = 20_000


class GroupLasso(EuclideanNorm, name="group_lasso"):
    """weight·Σ‖x_g‖₂ over groups g, which switches off whole groups.

    With `dim`, norms are taken over those dimensions: on a linear layer's weight, `dim=0` drops
    inputs and `dim=1` drops outputs. With `groups`, each list holds indices into the flattened
    tensor, and entries in no list are free.

    The prox scales each group by max(0, 1 − tau·weight / ‖x_g‖). Lists may overlap: the optimizers
    then split them into disjoint layers, and a direct call iterates until rounding stops it.
    """

    groups: _Groups | None
    # The lists laid end to end: the entry that each place refers to, and the group that owns it.
    _entries: Tensor
    _owners: Tensor
    _least_numel: int
    _overlapping = False

    def __init__(
        self,
        weight: float = 1.0,
        dim: _options.Dim = None,
        groups: Iterable[Iterable[int]] | Tensor | None = None,
    ) -> None:
        if dim is not None and groups is not None:
            raise ValueError("give GroupLasso either dim or groups, not both")
        super().__init__(weight, dim)
        self._set(groups=None if groups is None else _index_lists(groups))
        if self.groups is not None:
            entries = torch.tensor(list(itertools.chain(*self.groups)), device="cpu")
            sizes = torch.tensor([len(group) for group in self.groups], device="cpu")
            self._set(
                _entries=entries,
                _owners=torch.repeat_interleave(sizes),
                _least_numel=int(entries.max()) + 1,
                _overlapping=len(entries.unique()) < len(entries),
            )

    def check_shape(self, shape: Sequence[int]) -> None:
        super().check_shape(shape)
        if self.groups is not None and math.prod(shape) < self._least_numel:
            raise self._refuse(shape, f"index {self._least_numel - 1} in groups is out of range")

    def _layers(self) -> tuple[Prox, ...]:
        if self.groups is None or not self._overlapping or not self._is_frozen():
            return (self,)
        return tuple(GroupLasso(self.weight, groups=layer) for layer in _disjoint(self.groups))

    def _labels(self, numel: int) -> Tensor:
        """For disjoint lists: the group of each flat entry, or −1."""
        return self._owners.new_full((numel,), -1).index_put_((self._entries,), self._owners)

    def _norms(self, places: Tensor) -> Tensor:
        """The norm of each group, from values laid out like `_entries`."""
        squares = places.to(wide_dtype(places)).square()
        sums = squares.new_zeros(len(self.groups or ()))
        sums = sums.index_add(0, self._like("_owners", places), squares)
        # The inner `where` gives a zero group the subgradient 0 in place of NaN.
        return torch.where(sums == 0, 0.0, torch.where(sums == 0, 1.0, sums).sqrt())

    def _value(self, x: Tensor) -> Tensor:
        if self.groups is None:
            return super()._value(x)
        return self.weight * self._norms(x.reshape(-1)[self._like("_entries", x)]).sum()

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        if self.groups is None:
            return super()._prox(x, tau)
        flat, threshold = x.reshape(-1), tau * self.weight
        if self._overlapping:
            wide = flat.detach().cpu().double()
            return self._prox_overlapping(wide, float(threshold)).to(x).view(x.shape)
        entries = self._like("_entries", x)
        places = flat[entries]
        factors = shrink_factor(self._norms(places), threshold).to(x.dtype)
        return flat.index_copy(0, entries, places * factors[self._like("_owners", x)]).view(x.shape)

    def _screened(self, x: Tensor, threshold: float) -> Tensor:
        """Zero the groups whose norms do not pass the threshold. The prox stays the same.

        A norm equal to the threshold is where the iteration below would be slowest.
        """
        while True:
            places = x[self._entries]
            doomed = (self._norms(places) <= threshold)[self._owners] & (places != 0)
            if not doomed.any():
                return x
            x = x.index_fill(0, self._entries[doomed], 0)

    def _prox_overlapping(self, x: Tensor, threshold: float) -> Tensor:
        """Iterate u = x / (1 + Σ_g threshold / η_g) and η_g = ‖u_g‖, with momentum on log η.

        Overlaps give norms of very different sizes, which stall dual methods but not this one. The
        norms of zero groups fall geometrically, and are cut off once they are lost in rounding.
        """
        entries, owners = self._entries, self._owners
        size = float(x[entries].norm())
        if not math.isfinite(size):
            return x.index_fill(0, entries, math.nan)
        if size == 0 or threshold == 0:
            return x.clone()
        x = self._screened(x, threshold)
        rounding = 4 * torch.finfo(x.dtype).eps * size
        floor = rounding / 100
        logs = ahead = self._norms(x[entries]).clamp(min=floor).log()
        age = 0
        for _ in range(_MOST_STEPS):
            guess = ahead.exp()
            result = x / torch.ones_like(x).index_add(0, entries, (threshold / guess)[owners])
            norms = self._norms(result[entries]).clamp(min=floor)
            previous, logs = logs, norms.log()
            residual = (norms - guess).norm()
            # A tiny group that still grows adds nothing to the residual, but is not settled.
            if residual <= rounding and (logs - ahead).max() <= 1e-4:
                break
            age = age + 1 if (norms * (logs - ahead)) @ (logs - previous) > 0 else 0
            ahead = logs + age / (age + 3) * (logs - previous)
        else:
            message = f"the prox of {self!r} stopped with a residual of {residual:.1e}"
            warn(message)
        return result.index_fill(0, entries[(norms <= 1000 * rounding)[owners]], 0)


def _index_lists(groups: Any) -> _Groups:
    try:
        lists = tuple(tuple(sorted(map(_index, _plain(group)))) for group in _plain(groups))
    except TypeError:
        raise TypeError("groups must be lists of integer indices, like [[0, 1], [2, 3]]") from None
    if not lists:
        raise ValueError("groups must hold at least one list of indices")
    for number, group in enumerate(lists):
        if not group or group[0] < 0 or len(set(group)) < len(group):
            raise ValueError(
                f"groups[{number}] must hold at least one index, none negative and none twice"
            )
    return lists


def _plain(values: Any) -> Any:
    return values.tolist() if hasattr(values, "tolist") else values


def _index(value: Any) -> int:
    if isinstance(value, bool):  # a mask would silently be read as the indices 0 and 1
        raise TypeError
    return operator.index(value)


def _disjoint(groups: _Groups) -> list[list[tuple[int, ...]]]:
    """Put each group in the first layer where it fits: optimal for windows, in order of start."""
    layers: defaultdict[int, list[tuple[int, ...]]] = defaultdict(list)
    taken: defaultdict[int, int] = defaultdict(int)  # for each entry, one bit per layer
    for group in sorted(groups, key=lambda group: (group[0], -len(group))):
        blocked = functools.reduce(operator.or_, (taken[entry] for entry in group))
        lowest_free = ~blocked & (blocked + 1)
        layers[lowest_free].append(group)
        for entry in group:
            taken[entry] |= lowest_free
    return list(layers.values())
