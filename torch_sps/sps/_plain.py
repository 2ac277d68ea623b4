"""The SPS update in plain PyTorch: the reference for the kernels, and the path on other devices.

Each half takes the gradients by slot (None counts as zero) and the rates by group.
`pulls` has what regularizers under a map add to the gradient, past Adam's moments.
"""

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Slot
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps._rates import Rates

Gradients = Mapping[Slot, Tensor | None]
Pulls = Mapping[Slot, Tensor]

#: No entry's √v counts as less than this share of the tensor's root mean square.
RMS_FLOOR = 0.3
#: The state key of the second moment's mean, which both halves expect to be up to date.
MEAN = "exp_avg_sq_mean"


def iterate(slot: Slot) -> Tensor:
    """This rank's part of z. After an odd count of steps the parameter holds a look-ahead point."""
    if "z" not in slot.state or not slot.state["step"]:
        return measures.current(slot)
    param, saved = shards.local(slot.param).detach(), shards.local(slot.state["z"])
    if slot.state["step"] % 2:
        return saved
    return param if saved.dtype == param.dtype else resolvents.with_digits(param, saved)


def look_ahead(gradients: Gradients, rates: Sequence[Rates], pulls: Pulls) -> None:
    """Save z, and move the parameter to x_{n+1} = z − ρ s (B(z) + Σ w_i)."""
    for slot, grad in gradients.items():
        rate = rates[slot.group]
        z = shards.local(slot.state["z"]).copy_(iterate(slot))
        push, s = _absorb(slot, grad, rate)
        if slot in pulls:
            push += pulls[slot]
        for key in slot.terms:
            push += resolvents.dual(slot, key)
        shards.local(slot.param).copy_(_stepped(z, push, rate.rho, s))


def update(
    gradients: Gradients,
    rates: Sequence[Rates],
    taus: Mapping[Slot, Step],
    points: Mapping[tuple[Slot, str], Tensor],
    pulls: Pulls,
) -> None:
    """Step z along −Σ y_i and each dual along −(x_i − mean x), given the `points` x_i."""
    for slot, grad in gradients.items():
        rate, tau = rates[slot.group], taus[slot]
        param, z = shards.local(slot.param), shards.local(slot.state["z"])
        push, s = _absorb(slot, grad, rate)
        if slot in pulls:
            push += pulls[slot]
        if slot.terms:
            # Offsets from z keep the mean exact where all the x_i agree.
            offsets = {key: points[slot, key] - z for key in slot.terms}
            mean_offset = functools.reduce(Tensor.add_, offsets.values(), param - z)
            mean_offset /= len(offsets) + 1
            for key, offset in offsets.items():
                w = resolvents.dual(slot, key)
                _subtract_over(push.add_(w), offset, tau, 1.0)  # y_i = w_i − (x_i − z) / τ
                _subtract_over(w, offset.sub_(mean_offset), tau, rate.dual)
        stepped = _stepped(z, push, rate.alpha, s)
        param.copy_(stepped)
        if z.dtype != param.dtype:
            z.copy_(stepped)


def _stepped(z: Tensor, push: Tensor, size: float, s: Tensor | None) -> Tensor:
    """z − size · s · push, written over `push`."""
    return torch.sub(z, push if s is None else push.mul_(s), alpha=size, out=push)


def _subtract_over(target: Tensor, numerator: Tensor, tau: Step, factor: float) -> None:
    if isinstance(tau, Tensor):
        target.addcdiv_(numerator, tau, value=-factor)
    else:
        target.sub_(numerator, alpha=factor / tau)


def _absorb(slot: Slot, grad: Tensor | None, rate: Rates) -> tuple[Tensor, Tensor | None]:
    """Take in a gradient. Return a new tensor with the estimate of B, and Adam's metric."""
    field = measures.direction(slot, grad, rate.sign < 0)
    if "exp_avg" not in slot.state:
        return field, None
    count = slot.state["step"] + 1
    v = shards.local(slot.state["exp_avg_sq"])
    second_moment(slot, grad, rate, out=v)
    m = shards.local(slot.state["exp_avg"]).lerp_(field, 1 - rate.beta1)
    estimate = torch.div(m, 1 - rate.beta1**count, out=field)
    return estimate, preconditioner(slot, v, slot.state[MEAN], count, rate)


def second_moment(
    slot: Slot, grad: Tensor | None, rate: Rates, out: Tensor | None = None
) -> Tensor:
    """What the second moment becomes on this gradient."""
    v = torch.mul(shards.local(slot.state["exp_avg_sq"]), rate.beta2, out=out)
    return v if grad is None else v.addcmul_(grad, grad, value=1 - rate.beta2)


def next_means(gradients: Gradients, rates: Sequence[Rates]) -> dict[Slot, Tensor]:
    """What the mean of each second moment, over all shards, becomes on these gradients."""
    squares = {
        slot: measures.direction(slot, grad, False).square_().sum()
        for slot, grad in gradients.items()
    }
    return {
        slot: slot.state[MEAN].lerp(total / max(slot.param.numel(), 1), 1 - rates[slot.group].beta2)
        for slot, total in shards.totals(squares).items()
    }


def preconditioner(slot: Slot, v: Tensor, mean: Tensor, count: int, rate: Rates) -> Tensor:
    """1 / (max(√v̂, 0.3·√mean(v̂)) + eps), after `count` gradients."""
    floored = torch.maximum(v, RMS_FLOOR**2 * mean).div_(1 - rate.beta2**count)
    s = floored.sqrt_().add_(rate.eps).reciprocal_()
    # With no smooth part there is nothing to adapt to, and under 1/eps no dual would move. A
    # gradient of zeros may be just that of the starting point, so it gets a few steps.
    may_be_absent = slot.mapped and (slot.param.grad is None or count > 8)
    return s.masked_fill_(mean == 0, 1.0) if may_be_absent else s
