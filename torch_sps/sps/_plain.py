"""The SPS update in plain PyTorch: the reference for the kernels, and the path on other devices.

Each half takes the gradients by slot (None counts as zero) and the rates by group.
`pulls` has what regularizers under a map add to the gradient, past Adam's moments.
`floors` has the least that √v̂ counts as, for a slot with regularizers under Adam.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Slot
from torch_sps.regularizers.metric import LONGEST_STEP, squarable
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps._average import AVERAGE, Weights
from torch_sps.sps._rates import Rates

Gradients = Mapping[Slot, Tensor | None]
Pulls = Mapping[Slot, Tensor]
Floors = Mapping[Slot, float]

# A gradient of zeros may be just that of the starting point, so it gets this many steps.
_GRACE = 8
#: The state key that marks the parameters of `single_call=True`.
SINGLE_CALL = "single_call"


def is_ahead(state: Mapping[str, Any]) -> bool:
    """Whether the parameter holds a look-ahead point, so that z is in the state alone."""
    step = state.get("step", 0)
    return step > 0 if SINGLE_CALL in state else step % 2 == 1


def iterate(slot: Slot) -> Tensor:
    """This rank's part of z."""
    if "z" not in slot.state or not slot.state["step"]:
        return measures.current(slot)
    param, saved = shards.local(slot.param).detach(), shards.local(slot.state["z"])
    if is_ahead(slot.state):
        return saved
    return param if saved.dtype == param.dtype else resolvents.with_digits(param, saved)


def look_ahead(gradients: Gradients, rates: Sequence[Rates], pulls: Pulls, floors: Floors) -> None:
    """Save z, and move the parameter to x_{n+1} = z − ρ s (B(z) + Σ w_i)."""
    for slot, grad in gradients.items():
        rate = rates[slot.group]
        z = shards.local(slot.state["z"]).copy_(iterate(slot))
        push, s = _absorb(slot, grad, rate, floors)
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
    floors: Floors,
    weights: Weights,
) -> None:
    """Step z along −Σ y_i and each dual along −(x_i − mean x), given the `points` x_i."""
    for slot, grad in gradients.items():
        rate, tau = rates[slot.group], taus[slot]
        param, z = shards.local(slot.param), shards.local(slot.state["z"])
        push, s = _absorb(slot, grad, rate, floors)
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
            if s is not None:
                _limit_duals(slot, s, pulls.get(slot, 0.0))
        stepped = _stepped(z, push, rate.alpha, s)
        param.copy_(stepped)
        if z.dtype != param.dtype or SINGLE_CALL in slot.state:
            z.copy_(stepped)
        if weights.get(slot):
            shards.local(slot.state[AVERAGE]).lerp_(stepped, weights[slot])


def _limit_duals(slot: Slot, s: Tensor, pull: Tensor | float) -> None:
    """Scale an entry's duals down until their push s Σ w_i is no longer than a step of Adam's.

    At a solution it is minus s times the mean gradient. A longer one is left over from a gradient
    that has stopped, or from a start outside a set, and no prox would bring z back from it.
    """
    duals = [resolvents.dual(slot, key) for key in slot.terms]
    push = functools.reduce(Tensor.add_, duals[1:], duals[0] + pull).mul_(s).abs_()
    kept = push.clamp_(min=LONGEST_STEP).reciprocal_().mul_(LONGEST_STEP)
    for dual in duals:
        dual.mul_(kept)


def _stepped(z: Tensor, push: Tensor, size: float, s: Tensor | None) -> Tensor:
    """z − size · s · push, written over `push`."""
    return torch.sub(z, push if s is None else push.mul_(s), alpha=size, out=push)


def _subtract_over(target: Tensor, numerator: Tensor, tau: Step, factor: float) -> None:
    if isinstance(tau, Tensor):
        target.addcdiv_(numerator, tau, value=-factor)
    else:
        target.sub_(numerator, alpha=factor / tau)


def _absorb(
    slot: Slot, grad: Tensor | None, rate: Rates, floors: Floors
) -> tuple[Tensor, Tensor | None]:
    """Take in a gradient. Return a new tensor with the estimate of B, and Adam's metric."""
    field = measures.direction(slot, grad, rate.sign < 0)
    if "exp_avg" not in slot.state:
        return field, None
    (field,), count = squarable([field]), slot.state["step"] + 1
    m, v = (shards.local(slot.state[key]) for key in ("exp_avg", "exp_avg_sq"))
    v.mul_(rate.beta2).addcmul_(field, field, value=1 - rate.beta2)
    estimate = torch.div(m.lerp_(field, 1 - rate.beta1), 1 - rate.beta1**count, out=field)
    return estimate, preconditioner(slot, v, count, rate, floors)


def next_second_moment(slot: Slot, grad: Tensor | None, rate: Rates) -> Tensor:
    """What the second moment will be after this gradient."""
    (field,) = squarable([measures.direction(slot, grad, False)])
    v = shards.local(slot.state["exp_avg_sq"]) * rate.beta2
    return v.addcmul_(field, field, value=1 - rate.beta2)


def preconditioner(slot: Slot, v: Tensor, count: int, rate: Rates, floors: Floors) -> Tensor:
    """1 / (max(√v̂, floor) + eps), after `count` gradients."""
    root = v.div(1 - rate.beta2**count).sqrt_()
    s = root.clamp_(min=floors.get(slot, 0.0)).add_(rate.eps).reciprocal_()
    # With no smooth part there is nothing to adapt to, and under 1/eps no dual would move.
    may_be_absent = slot.mapped and (slot.param.grad is None or count > _GRACE)
    return s.masked_fill_(~v.any(), 1.0) if may_be_absent else s
