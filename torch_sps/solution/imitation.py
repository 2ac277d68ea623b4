"""Gives a point the zeros, flat pieces and rank of another, and makes it feasible."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_sps.foundation.precision import full_precision
from torch_sps.prox import Prox
from torch_sps.regularizers import measures, resolvents
from torch_sps.regularizers.layout import Slot, Term, terms_on
from torch_sps.solution._assembly import Resolved
from torch_sps.solution._joint import Placed
from torch_sps.solution._point import ordered_families, reconciled
from torch_sps.solution._structure import pattern_of, rank_limits

#: For a term, the parts of a point whose structure is wanted; None for that of the point itself.
Pattern = Callable[[Term], list[Tensor] | None]


def imitate(
    slots: Sequence[Slot], values: Callable[[Slot], Tensor], pattern: Pattern
) -> dict[Slot, Tensor]:
    """The point near `values` that has each term's structure and meets the constraints.

    It leaves out the slots at which `values` is such a point already.
    """
    point = {}
    for family in ordered_families(slots):
        z = {slot: values(slot) for slot in family}
        with full_precision(family[0].param.device.type):
            patterned = {term: _patterned(term, z, pattern(term)) for term in terms_on(family)}
            shaped = {term: _feasible(term, parts) for term, parts in patterned.items()}
            if all(_is_close(term, z, parts) for term, parts in shaped.items()):
                continue
            resolved = [_resolved(term, family, parts) for term, parts in shaped.items()]
            resolved += [
                _resolved(term, family, parts)._replace(op=_Zeros())
                for term, parts in patterned.items()
                if _fills_zeros(term, parts, shaped[term])
            ]
            point.update(reconciled(z, resolved))
    return point


def _patterned(term: Term, z: dict[Slot, Tensor], like: list[Tensor] | None) -> list[Tensor]:
    parts = [z[slot] for slot in term.slots]
    if like is not None:
        x, model = resolvents.join(term, parts), resolvents.join(term, like)
        placed = [Placed(term.op, model, (slice(0, x.numel()),))]
        x = pattern_of(placed, [], x.flatten()).project(x.flatten()).view(x.shape)
        for limit in rank_limits(placed):
            x = limit.op(x, 1.0)
        parts = resolvents.split(term, x)
    return parts


def _feasible(term: Term, parts: list[Tensor]) -> list[Tensor]:
    return resolvents.resolve_at(term, parts, 1.0) if term.op.is_constraint else parts


def _fills_zeros(term: Term, before: list[Tensor], after: list[Tensor]) -> bool:
    """Whether a projection undid zeros of its own kind, as the simplex's does to mend the sum."""
    if not (term.op.is_constraint and term.op._structure == "zeros"):
        return False
    triples = zip(term.slots, before, after, strict=True)
    return measures.total({slot: ((a == 0) & (b != 0)).sum() for slot, a, b in triples}) > 0


def _is_close(term: Term, z: dict[Slot, Tensor], parts: list[Tensor]) -> bool:
    """Whether a term asks for no change, beyond what a projection loses to rounding."""
    pairs = {slot: (z[slot], part) for slot, part in zip(term.slots, parts, strict=True)}
    if not term.op.is_constraint and all(before is after for before, after in pairs.values()):
        return True

    def total(measure: Callable[[Tensor, Tensor], Tensor]) -> float:
        return measures.total({slot: measure(*pair).sum() for slot, pair in pairs.items()})

    if term.op._structure == "flats" or not term.op.coupled_dims(parts[0].dim()):
        return not total(torch.ne)
    if total(lambda old, new: (new == 0) & (old != 0)):
        return False
    rounding = (16 * torch.finfo(parts[0].dtype).eps) ** 2 * total(lambda old, _: old.square())
    return total(lambda old, new: (new - old).square()) <= rounding


def _resolved(term: Term, family: list[Slot], parts: list[Tensor]) -> Resolved:
    op, x = term.op, resolvents.join(term, parts)
    if term.joint and not op.is_convex and op._structure == "zeros":
        op = _Zeros()
    return Resolved(op, tuple(map(family.index, term.slots)), term.joint, x)


class _Zeros(Prox):
    """Keeps zeros: those of a budget across tensors, which cannot read them end to end, say."""

    def __call__(self, x: Tensor, tau: float | Tensor) -> Tensor:
        return x.clone()
