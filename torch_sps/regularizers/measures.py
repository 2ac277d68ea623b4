"""What can be read off an iterate and its duals: residuals, penalties and violations."""

import math
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.endings import NotFiniteError
from torch_sps.foundation.precision import full_precision
from torch_sps.prox import Budget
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


def refuse_non_finite(gradients: Mapping[Slot, Tensor | None]) -> None:
    """Raise if a gradient has NaN or infinity. Each device is waited for once."""
    given = {slot: grad for slot, grad in gradients.items() if grad is not None}
    # A norm may merely have overflowed. Every rank reaches the same verdict.
    for slot, norm in norms(given).items():
        if not math.isfinite(norm) and total({slot: (~given[slot].isfinite().all()).float()}):
            raise NotFiniteError(
                f"The gradient of {slot.name} is not finite. Nothing was changed: skip this "
                "batch, or lower lr if the run is diverging."
            )


def norms(tensors: Mapping[Slot, Tensor]) -> dict[Slot, float]:
    """The norm of each, summed over its shards, in a few operations for all."""
    own = torch._foreach_norm(list(tensors.values())) if tensors else ()
    return read_back(shards.totals(dict(zip(tensors, own, strict=True))))


def read_back(scalars: Mapping[Slot, Tensor]) -> dict[Slot, float]:
    """The scalars as Python numbers, with one transfer from each device."""
    numbers = dict.fromkeys(scalars, 0.0)
    for device in {scalar.device for scalar in scalars.values()}:
        here = {slot: scalar for slot, scalar in scalars.items() if scalar.device == device}
        numbers.update(zip(here, torch.stack(list(here.values())).tolist(), strict=True))
    return numbers


def total(scalars: Mapping[Slot, Tensor]) -> float:
    """The sum over slots and shards."""
    return math.fsum(read_back(shards.totals(scalars)).values())


def residual(
    kind: str,
    field: Mapping[Slot, Tensor],
    taus: Mapping[Slot, Step],
    map_taus: Mapping[Term, Step],
    z: Callable[[Slot], Tensor],
    dual: resolvents.Duals,
) -> float:
    balances = dict(field)
    squares = {slot: value.new_zeros(()) for slot, value in field.items()}

    def account(owner: Slot, gap: Tensor, w: Tensor, tau: Step) -> Tensor:
        """Adds the disagreement of one operator, and returns its share of the balance."""
        excess = gap / tau  # y_i − w_i
        squares[owner] += gap.square().sum() + (0 if kind == "R" else excess.square().sum())
        return w + excess if kind == "R" else w

    for (slot, key), x in resolvents.resolve(terms_on(field), taus, z, dual).items():
        share = account(slot, z(slot) - x, dual(slot, key), taus[slot])
        balances[slot] = balances[slot] + share
    for term, tau in map_taus.items():
        assert term.map is not None
        image, w = _operand(term, z), resolvents.mapped_dual(term)
        x = resolvents.apply(term, resolvents.shifted(image, w, tau), tau)
        shares = term.map.adjoint(
            account(next(s for s in term.slots if s in field), image - x, w, tau)
        )
        for slot, share in zip(term.slots, shares, strict=True):
            if slot in balances:
                balances[slot] = balances[slot] + share
    return total({slot: squares[slot] + balances[slot].square().sum() for slot in field})


def _operand(term: Term, at: Callable[[Slot], Tensor] = current) -> Tensor:
    parts = [at(slot) for slot in term.slots]
    return resolvents.join(term, parts) if term.map is None else term.map(parts)


def penalty(terms: Iterable[Term], at: Callable[[Slot], Tensor] = current) -> float:
    values = []
    for term in terms:
        if not term.op.is_constraint:
            x = _operand(term, at)
            with full_precision(x.device.type):
                values.append(float(term.op.value(x)))
    return math.fsum(values)


def violation(terms: Iterable[Term], at: Callable[[Slot], Tensor] = current) -> float:
    distances = [0.0]
    for term in terms:
        if isinstance(term.op, Budget):
            wholes = [shards.whole(at(slot), slot.param) for slot in term.slots]
            pairs = zip(term.op._project_parts(wholes), wholes, strict=True)
            distances.append(math.hypot(*(length(kept - x) for kept, x in pairs)))
        elif term.op.is_constraint:
            x = _operand(term, at)
            distances.append(length(resolvents.apply(term, x, 1.0) - x))
    return math.nan if any(map(math.isnan, distances)) else max(distances)


def is_met(term: Term) -> bool:
    """Whether the parameters meet a constraint, to rounding."""
    if not (distance := violation([term])) > 0:
        return True
    if term.op._structure == "zeros" and not term.op.is_convex:  # a count has no rounding
        return False
    rounding = max(_rounding(slot.param) for slot in term.slots)
    return distance <= rounding * max(1.0, float(torch.linalg.vector_norm(_operand(term))))


def unmet_violation(slots: Iterable[Slot]) -> float:
    """The violation beyond rounding among constraints that share a tensor, or else zero."""
    contested = [s for s in slots if sum(t.op.is_constraint for t in s.terms.values()) > 1]
    return violation(term for term in terms_on(contested) if not is_met(term))


def _rounding(param: Tensor) -> float:
    # Storage loses half a unit; a projection through a factorization loses many.
    return max(torch.finfo(param.dtype).eps, torch.finfo(state_dtype(param)).eps ** (2 / 3))
