"""What can be read off an iterate and its duals: residuals, penalties and violations."""

import math
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.prox.numerics import length
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term, terms_on
from torch_sps.regularizers.resolvents import Step


def current(slot: Slot) -> Tensor:
    """This rank's part of the parameter, in the state's precision."""
    return shards.local(slot.param).detach().to(state_dtype(slot.param))


def direction(slot: Slot, grad: Tensor | None, maximize: bool) -> Tensor:
    """A new tensor with the operator B: the gradient, negated to maximize, or zero if missing."""
    dtype = state_dtype(slot.param)
    if grad is None:
        return torch.zeros_like(shards.local(slot.param), dtype=dtype)
    return grad.to(dtype).neg() if maximize else grad.to(dtype, copy=True)


def residual(
    kind: str, field: Mapping[Slot, Tensor], taus: Mapping[Slot, Step], z: Callable[[Slot], Tensor]
) -> float:
    points = resolvents.resolve(terms_on(field), taus, z)
    squares = {}
    for slot, balance in field.items():
        here, pieces = z(slot), []
        for key in slot.terms:
            w, gap = resolvents.dual(slot, key), here - points[slot, key]
            excess = gap / taus[slot]  # y_i − w_i
            pieces += [gap] if kind == "R" else [gap, excess]
            balance = balance + (w + excess if kind == "R" else w)
        squares[slot] = torch.stack([piece.square().sum() for piece in (*pieces, balance)]).sum()
    return math.fsum(map(float, shards.totals(squares).values()))


def _operand(term: Term, at: Callable[[Slot], Tensor] = current) -> Tensor:
    return resolvents.join(term, map(at, term.slots))


def penalty(terms: Iterable[Term], at: Callable[[Slot], Tensor] = current) -> float:
    return math.fsum(float(t.op.value(_operand(t, at))) for t in terms if not t.op.is_constraint)


def violation(terms: Iterable[Term], at: Callable[[Slot], Tensor] = current) -> float:
    distances = [0.0]
    for term in terms:
        if term.op.is_constraint:
            x = _operand(term, at)
            with resolvents.full_precision(x.device.type):
                distances.append(length(term.op(x, 1.0) - x))
    return math.nan if any(map(math.isnan, distances)) else max(distances)


def unmet_violation(slots: Iterable[Slot]) -> float:
    """The violation beyond rounding among constraints that share a tensor, or else zero."""
    contested = [s for s in slots if sum(t.op.is_constraint for t in s.terms.values()) > 1]
    worst = 0.0
    for term in terms_on(contested):
        distance = violation([term])
        if distance > 0:
            rounding = max(_rounding(slot.param) for slot in term.slots)
            if distance > rounding * max(1.0, float(torch.linalg.vector_norm(_operand(term)))):
                worst = max(worst, distance)
    return worst


def _rounding(param: Tensor) -> float:
    # Storage loses half a unit; a projection through a factorization loses many.
    return max(torch.finfo(param.dtype).eps, torch.finfo(state_dtype(param)).eps ** (2 / 3))
