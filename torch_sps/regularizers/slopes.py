"""The slope of a penalty, measured with its prox alone."""

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.prox.numerics import entries_at_once
from torch_sps.regularizers import measures, resolvents
from torch_sps.regularizers.layout import Term

#: A prox that moves the weights by no more than this share of their norm sees a linear penalty.
_SMALL_MOVE = 0.01
#: τ starts at 1 and changes by this factor, so many times at most: by 1e±16 in all.
_PROBE_FACTOR, _PROBES = 30.0, 12
_SMALL_WEIGHT = 1e-3  # stands in for weights that are all zero, where no prox would move them


def slope(term: Term) -> float:
    """The root mean square of the gradient that the term would add to the loss. 0 for a set.

    It is the distance that the prox moves the weights, over τ. For a penalty with jumps, such as
    `L0`, that is the slope of a chord.
    """
    op = term.base
    if op.is_constraint or type(op) is prox.Zero:
        return 0.0
    if type(op) is prox.L1:  # the least weight, since a mean would be the largest one's
        weights = torch.as_tensor(op.weight, dtype=torch.float64, device="cpu")
        return float(weights[weights > 0].min()) if weights.any() else 0.0
    root = math.sqrt(sum(slot.param.numel() for slot in term.slots))
    size = _distance(term, 0.0, None)
    shift = 0.0 if size else _SMALL_WEIGHT
    size, tau, found = size or shift * root, 1.0, 0.0
    for _ in range(_PROBES if 0 < size < math.inf else 0):
        move = _distance(term, shift, tau)
        if move == 0 and found:
            return found
        found = move / tau / root
        if move > 0 and (move <= _SMALL_MOVE * size or tau > 1):
            return found
        tau = tau / _PROBE_FACTOR if move else tau * _PROBE_FACTOR
    return 0.0  # a projection moves as far for every τ


def _distance(term: Term, shift: float, tau: float | None) -> float:
    """From the shifted weights to their prox, or without a τ to zero."""
    unscaled = dataclasses.replace(term, op=term.base)
    squares = {slot: measures.current(slot).new_zeros(()) for slot in term.slots}
    for parts in _pieces(term):
        x = [part + shift for part in parts] if shift else parts
        moved = x if tau is None else resolvents.resolve_at(unscaled, x, tau)
        for slot, before, after in zip(term.slots, x, moved, strict=True):
            squares[slot] += (before.norm() if tau is None else torch.dist(before, after)) ** 2
    return math.sqrt(measures.total(squares))


def _pieces(term: Term) -> Iterator[list[Tensor]]:
    parts = [measures.current(slot) for slot in term.slots]
    x = parts[0]
    dim = next((d for d in range(x.dim()) if resolvents.is_separable(term, {d})), None)
    if dim is None or x.numel() <= entries_at_once(x) or resolvents.spans_shards(term):
        yield parts
    else:
        yield from ([piece] for piece in x.chunk(math.ceil(x.numel() / entries_at_once(x)), dim))
