"""A budget's part of a step, in plain PyTorch. The reasons are in docs/methods/budgets.md.

t = x + d;    score = ‖t·v̂^¼‖;    x = 0 for the lowest scores, else t·√(1 − (θ / score)⁴)
d = t − x,    where θ is the highest score that had to go
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.adamw import budget_shards
from torch_sps.adamw._options import Options
from torch_sps.adamw._taus import Size, StepSizes
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.precision import full_precision, svd
from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.regularizers.metric import QUIET

#: From a slot and its t, it writes each entry's weight in the squared score into a third tensor.
Weigh = Callable[[Slot, Tensor, Tensor], Tensor]

# Under the root, so that a survivor that ties with θ is not a zero too many.
_LEAST_KEPT = 1e-3
# A loud input may be a useless one, whose weights are only the steps' noise. So an entry counts as
# at most twice as loud as is typical, or once for every ten of the longest steps that it measures.
_LOUD, _STEPS_OF_NOISE = 2.0, 10.0


class Range(NamedTuple):
    """What √v̂ is held to in a score. The kernel reads these in this order."""

    least: float  # which spares rows that have had no gradient
    most: float
    most_per_size: float  # of t

    def weights(self, roots: Tensor, bias: float, t: Tensor, out: Tensor) -> Tensor:
        """Each entry's weight in the squared score, where √v̂ is `roots / bias`."""
        most = torch.abs(t, out=out).mul_(bias * self.most_per_size).clamp_(min=bias * self.most)
        return torch.minimum(roots, most, out=out).div_(bias).clamp_(min=self.least)


def weight_range(slot: Slot, sizes: StepSizes, group: Options) -> Range:
    typical, noise = sizes.metric[slot].typical, _STEPS_OF_NOISE * sizes.entries[slot]["largest_lr"]
    least, most = QUIET * typical + group.eps, _LOUD * typical + group.eps
    return Range(least, most, typical / noise if noise else 0.0)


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


def apply(term: Term, xs: Sequence[Tensor], weigh: Weigh, sizes: list[Size]) -> None:
    """Move the points `xs` onto a budget of zeros, and renew the offsets, both in place.

    There is one point for each of the term's slots, on this rank's shard, with its sizes. Until lr
    has been positive, τ is 0, and a step only projects.
    """
    offsets = list(map(resolvents.dual, term.slots, term.keys))
    op = cast(ZeroBudget, term.op)
    views = [budget_shards.ScoreView(op, i, slot.param) for i, slot in enumerate(term.slots)]
    scores = []
    # Until the cuts are known, x holds t and the offset's memory holds the scores.
    for slot, x, d, view in zip(term.slots, xs, offsets, views, strict=True):
        t = x.add_(d)
        scores.append(view.scores(weigh(slot, t, d).sqrt_().mul_(t).abs_()))
    cuts = op._cuts(scores, sum(view.count for view in views), budget_shards.Counts(views))
    key, state = threshold_key(term), term.slots[0].state
    if cuts is None:
        torch._foreach_zero_([*offsets, *([state[key]] if key else [])])
        return
    for x, d, view, cut, size in zip(xs, offsets, views, cuts, sizes, strict=True):
        threshold = (state[key] * size.carry if key else cut.threshold) * (size.tau > 0)
        share = _kept(threshold, cut.score, out=cut.score if cut.score is d else None)
        taken = view.local(share.neg_().add_(1).masked_fill_(cut.gone, 1))
        x.sub_(torch.mul(x, taken, out=d))
    if key:
        state[key].copy_(cut.threshold)


def _kept(threshold: Tensor, scores: Tensor, out: Tensor | None = None) -> Tensor:
    """The share of t that a survivor keeps: next to nothing at θ, and 97 % at 2θ."""
    ratios = torch.div(threshold, scores, out=out).nan_to_num_(nan=0.0)
    return ratios.square_().square_().neg_().add_(1).clamp_(min=_LEAST_KEPT).sqrt_()


def low_rank(term: Term, t: Tensor, tapers: bool) -> list[Tensor]:
    """The same rule on the singular values of t."""
    param = term.slots[0].param
    full_rank = min(param.shape[0], math.prod(param.shape[1:]))
    rank = cast(prox.Rank, term.op)._kept(full_rank)
    if rank == full_rank:
        return [t]
    matrix = shards.whole(t, param).flatten(1)
    finite = matrix.isfinite().all()  # LAPACK raises on anything else
    with full_precision(t.device.type):
        left, values, right = svd(matrix.where(finite, 0.0))
        kept = values[:rank] * _kept(values[rank] * tapers, values[:rank])
        result = ((left[:, :rank] * kept) @ right[:rank]).where(finite, math.nan)
    return [shards.part_of(result.view(param.shape), param)]
