"""A budget's part of a step, in plain PyTorch. The reasons are in docs/methods/budgets.md.

t = x + τ s w;    score = ‖t / √s‖;    x = 0 for the lowest scores, else t·√(1 − (θ / score)⁴)
w = (t − x) / (τ s),    where θ is the highest score that had to go
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.adamw import budget_shards
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.precision import full_precision
from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Term

# Under the root, so that a survivor that ties with θ is not a zero too many.
_LEAST_KEPT = 1e-3
# From this many weights in matrices under budgets, a problem counts as a network.
_NETWORK_SIZE = 10_000
_RANK_MEMORY = 0.05  # the singular vectors turn, which makes an old dual wrong


def memory_limits(terms: Sequence[Term]) -> dict[Term, float]:
    """The terms whose τ falls with the learning rate, each with its most τ / (memory · lr).

    A non-convex prox has good fixed points only if τ is small, so with a τ that stays long a small
    regression ends on the wrong variables. Networks that are pruned do better with the long one.
    """
    non_convex = [term for term in terms if not term.base.is_convex]
    pruning = {term for term in non_convex if isinstance(term.base, ZeroBudget)}
    weights = sum(s.param.numel() for term in pruning for s in term.slots if s.param.dim() > 1)
    return {
        term: _RANK_MEMORY if isinstance(term.base, prox.Rank) else 1.0
        for term in non_convex
        if weights < _NETWORK_SIZE or term not in pruning
    }


def threshold_key(term: Term) -> str | None:
    """Where the term's first slot keeps the last step's θ, if the budget is on single entries.

    With that θ a survivor's value is known before the selection, so a kernel needs one pass.
    """
    lags = isinstance(term.op, prox.Sparsity) and term.op.dim is None
    return f"threshold_{term.keys[0]}" if lags else None


def initial_state(term: Term) -> dict[str, Tensor]:
    """What a budget adds to the state of its first slot."""
    key, param = threshold_key(term), term.slots[0].param
    return {key: torch.zeros((), dtype=state_dtype(param), device=param.device)} if key else {}


def apply(
    term: Term, xs: Sequence[Tensor], taus: Sequence[float], metrics: Sequence[Tensor]
) -> None:
    """Move the points `xs` onto the budget, and renew the duals, both in place.

    There is one point, τ and metric s for each of the term's slots, on this rank's shard.
    """
    pairs = list(zip(term.slots, term.keys, strict=True))
    duals = [resolvents.dual(slot, key) for slot, key in pairs]
    if not isinstance(term.op, ZeroBudget):
        _limit_rank(term, xs[0], duals[0], taus[0], metrics[0])
        return
    earlier_zeros = [
        x == 0 if len(slot.terms) > 1 else None for x, slot in zip(xs, term.slots, strict=True)
    ]
    _choose_zeros(term, xs, duals, taus, metrics)
    for x, zeros in zip(xs, earlier_zeros, strict=True):
        if zeros is not None:
            x.masked_fill_(zeros, 0)


def _choose_zeros(
    term: Term,
    xs: Sequence[Tensor],
    duals: Sequence[Tensor],
    taus: Sequence[float],
    metrics: Sequence[Tensor],
) -> None:
    op = cast(ZeroBudget, term.op)
    views = [budget_shards.ScoreView(op, i, slot.param) for i, slot in enumerate(term.slots)]
    scores = []
    # Until the cuts are known, x holds t and the dual's memory holds the scores: nothing is copied.
    for index, (x, w, tau, view) in enumerate(zip(xs, duals, taus, views, strict=True)):
        s = metrics[index]
        x.addcmul_(w, s, value=tau)
        scores.append(view.scores(torch.sqrt(s, out=w).reciprocal_().mul_(x).abs_()))
    cuts = op._cuts(scores, sum(view.count for view in views), budget_shards.Counts(views))
    key, state = threshold_key(term), term.slots[0].state
    if cuts is None:
        torch._foreach_zero_([*duals, *([state[key]] if key else [])])
        return
    for index, (x, w, tau, view, cut) in enumerate(zip(xs, duals, taus, views, cuts, strict=True)):
        if tau == 0:  # no rate yet, and no dual that would give back what is taken from survivors
            x.masked_fill_(view.local(cut.gone), 0)
            w.zero_()
            continue
        kept = view.local(_kept(state[key] if key else cut.threshold, cut.score).mul_(~cut.gone))
        w.copy_(x)
        x.mul_(kept).add_(0.0)  # which turns −0.0 into 0.0
        w.sub_(x).div_(metrics[index]).div_(tau)
    if key and any(taus):
        state[key].copy_(cut.threshold)


def _kept(threshold: Tensor, scores: Tensor) -> Tensor:
    """The share of t that a survivor keeps: next to nothing at θ, and 97 % at 2θ."""
    ratios = (threshold / scores).nan_to_num_(nan=0.0)
    return ratios.square_().square_().neg_().add_(1).clamp_(min=_LEAST_KEPT).sqrt_()


def _limit_rank(term: Term, x: Tensor, w: Tensor, tau: float, metric: Tensor) -> None:
    """The same rule on singular values. They mix all entries, which share the mean of s."""
    param = term.slots[0].param
    full_rank = min(param.shape[0], math.prod(param.shape[1:]))
    rank = cast(prox.Rank, term.op)._kept(full_rank)
    step = tau * shards.reduce(metric.sum(), param, "sum") / param.numel()
    t = torch.addcmul(x, w, step)
    if rank == full_rank:
        x.copy_(t)
        w.zero_()
        return
    matrix = shards.whole(t, param).flatten(1)
    finite = matrix.isfinite().all()  # LAPACK raises on anything else
    with full_precision(x.device.type):
        left, values, right = torch.linalg.svd(matrix.where(finite, 0.0), full_matrices=False)
        kept = values[:rank] * _kept(values[rank] * (tau > 0), values[:rank])
        result = ((left[:, :rank] * kept) @ right[:rank]).where(finite, math.nan)
    x.copy_(shards.part_of(result.view(param.shape), param))
    w.copy_((t - x) / step if tau else torch.zeros_like(w))
