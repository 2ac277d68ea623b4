"""From an optimizer's iterate and duals to the point of `solution()`."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from torch import Tensor

from torch_sps.foundation.precision import full_precision
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, families, terms_on
from torch_sps.regularizers.resolvents import Step
from torch_sps.solution._assembly import Resolved, assemble, round_feasibly


def solution_point(
    slots: Sequence[Slot], taus: Mapping[Slot, Step], iterate: Callable[[Slot], Tensor]
) -> dict[Slot, Tensor]:
    """The sparse, feasible point. A slot without a τ is only projected onto its constraints."""
    point = {}
    for family in ordered_families(slots):  # one at a time, so that few gathered tensors are alive
        z = {slot: iterate(slot) for slot in family}
        with full_precision(family[0].param.device.type):
            point.update(reconciled(z, list(_resolve(z, taus))))
    return point


def ordered_families(slots: Sequence[Slot]) -> list[list[Slot]]:
    """The slots, with those that joint operators tie in one list, in the optimizer's order."""
    return [sorted(family, key=lambda slot: slot.position) for family in families(slots)]


def reconciled(z: dict[Slot, Tensor], resolved: list[Resolved]) -> dict[Slot, Tensor]:
    """One point for a family, with the structure of all its x_i, in the parameters' dtype."""
    if not resolved:
        return z
    points = assemble([shards.whole(part, slot.param) for slot, part in z.items()], resolved)
    constraints = [entry[:3] for entry in resolved if entry.op.is_constraint]
    points = round_feasibly(points, [slot.param.dtype for slot in z], constraints)
    return {slot: shards.part_of(point, slot.param) for slot, point in zip(z, points, strict=True)}


def _resolve(z: dict[Slot, Tensor], taus: Mapping[Slot, Step]) -> Iterator[Resolved]:
    position = {slot: index for index, slot in enumerate(z)}
    for term in terms_on(z):
        if term.slots[0] in taus:
            t, tau = resolvents.arguments(term, z.__getitem__, taus), taus[term.slots[0]]
        elif term.op.is_constraint:
            t, tau = [z[slot] for slot in term.slots], 1.0
        else:
            continue
        members = tuple(position[slot] for slot in term.slots)
        yield Resolved(term.op, members, term.joint, resolvents.resolve_whole(term, t, tau))
