"""Regularizers under a map, f(Gz + b). Their duals w live in the map's range.

odd call:    Gᵀw joins Σ w_i
even call:   x = J(Gz + b + τw),   y = w + (Gz + b − x)/τ,   Gᵀy joins Σ y_i
             w ← w − lr · dual_scale · (x − G x_{n+1} − b)
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torch_sps.regularizers import measures, resolvents
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps._plain import iterate
from torch_sps.sps._rates import Rates


def resolve(
    terms: Iterable[Term], rates: Sequence[Rates], step: Callable[[Term], Step]
) -> tuple[dict[Term, Tensor], dict[Term, Tensor]]:
    """Each term's y and its next dual. Changes nothing."""
    slopes, duals = {}, {}
    for term in terms:
        assert term.map is not None
        tau, w = step(term), resolvents.mapped_dual(term)
        ahead = term.map([measures.current(slot) for slot in term.slots])
        image = term.map([iterate(slot) for slot in term.slots])
        x = resolvents.apply(term, resolvents.shifted(image, w, tau), tau)
        slopes[term] = w + (image - x) / tau
        duals[term] = w + (ahead - x) * (max(rates[s.group].dual for s in term.slots) / tau)
    return slopes, duals


def pull_back(slopes: Mapping[Term, Tensor]) -> dict[Slot, Tensor]:
    """Σ Gᵀ slope, for each parameter."""
    pulls: dict[Slot, Tensor] = {}
    for term, slope in slopes.items():
        assert term.map is not None
        for slot, pull in zip(term.slots, term.map.adjoint(slope), strict=True):
            pulls[slot] = pulls[slot] + pull if slot in pulls else pull
    return pulls


def forces(terms: Iterable[Term]) -> dict[Slot, Tensor]:
    """Σ Gᵀw, for each parameter."""
    return pull_back({term: resolvents.mapped_dual(term) for term in terms})


def is_moved(slot: Slot) -> bool:
    """Whether a map's regularizer moves this parameter, as it does even with no smooth part."""
    return bool(slot.mapped) and (slot.param.requires_grad or slot.param.grad is not None)


def balance(term: Term) -> Tensor:
    """A factor for τ in each entry of the range, under which the map is as stable as the identity.

    It is the row's squared norm, times the squared norm of the map with its rows divided by theirs.
    """
    mapping, generator = term.map, torch.Generator().manual_seed(0)
    assert mapping is not None

    def draw() -> list[Tensor]:
        noise = (torch.randn(s.param.shape, generator=generator, device="cpu") for s in term.slots)
        return [part.to(measures.current(s)) for part, s in zip(noise, term.slots, strict=True)]

    rows = sum((mapping.linear(draw()).square() for _ in range(31)), mapping.linear(draw()) ** 2)
    if not rows.any():
        return rows.new_ones(())
    if dims := term.op.coupled_dims(rows.dim()):
        rows = rows.amax(dims, keepdim=True)
    rows = torch.where(rows > 0, rows, rows.mean())
    u, norm = mapping.linear(draw()) / rows.sqrt(), rows.new_ones(())
    for _ in range(30):
        u = mapping.linear(mapping.adjoint(u / rows.sqrt())) / rows.sqrt()
        u /= (norm := u.norm())
    return rows * norm
