"""The mean second moment, which keeps one entry's metric from towering over the others'."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, Term

#: No entry's √v counts as less than this share of the tensor's root mean square.
RMS_FLOOR = 0.3
#: The state key of the mean. A step reads that of the step before, so that one pass is enough.
MEAN = "exp_avg_sq_mean"


def has_floor(slot: Slot) -> bool:
    """Under boxes and budgets alone, a large step can do no harm, and the metric is Adam's own."""
    return any(_shares_steps(term) or not term.base.is_constraint for term in slot.terms.values())


def _shares_steps(term: Term) -> bool:
    couples = term.joint or term.base.coupled_dims(term.slots[0].param.dim())
    return bool(couples) and not isinstance(term.base, ZeroBudget)


def start_means(gradients: Mapping[Slot, Tensor | None]) -> None:
    """Before a tensor's first step, its own gradient stands in for the second moment."""
    first = {s: grad for s, grad in gradients.items() if MEAN in s.state and not s.state["step"]}
    squares = {
        slot: slot.state[MEAN] * 0 if grad is None else grad.to(slot.state[MEAN]).square().sum()
        for slot, grad in first.items()
    }
    _keep_shares(squares)
    sum_shares(first)
    pool_means(first)


def renew_means(slots: Iterable[Slot]) -> None:
    """Leave in each mean the share of this rank's shard, as the kernels do."""
    _keep_shares({s: shards.local(s.state["exp_avg_sq"]).sum() for s in slots if MEAN in s.state})


def sum_shares(slots: Iterable[Slot]) -> None:
    """Add up the ranks' shares at once, whichever path each of their shards took."""
    shares = {slot: slot.state[MEAN] for slot in slots if shards.is_sharded(slot.param)}
    for slot, mean in shards.totals(shares).items():
        slot.state[MEAN].copy_(mean)


def pool_means(slots: Iterable[Slot]) -> None:
    """The tensors under a joint operator share its largest step, so they share the floor too."""
    for term in dict.fromkeys(t for slot in slots if slot.tied for t in slot.terms.values()):
        if len(term.slots) > 1 and _shares_steps(term):
            means = [slot.state[MEAN] for slot in term.slots]
            sizes = [slot.param.numel() for slot in term.slots]
            pooled = torch.stack(torch._foreach_mul(means, sizes)).sum() / max(sum(sizes), 1)
            for mean in means:
                mean.copy_(pooled)


def _keep_shares(sums: Mapping[Slot, Tensor]) -> None:
    for slot, total in sums.items():
        torch.div(total, max(slot.param.numel(), 1), out=slot.state[MEAN])
