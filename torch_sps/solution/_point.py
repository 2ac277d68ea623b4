"""From an optimizer's iterate and duals to the point of `solution()`."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor

from torch_sps.foundation.precision import full_precision
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, terms_on
from torch_sps.regularizers.resolvents import Step
from torch_sps.solution._assembly import Resolved, assemble, round_feasibly


def solution_point(
    slots: Sequence[Slot], taus: Mapping[Slot, Step], iterate: Callable[[Slot], Tensor]
) -> dict[Slot, Tensor]:
    """The sparse, feasible point. A slot without a τ is only projected onto its constraints."""
    families: dict[Slot, list[Slot]] = defaultdict(list)
    for slot in slots:
        families[slot.tied[0] if slot.tied else slot].append(slot)
    point = {}
    for family in families.values():  # one at a time, so that few gathered tensors are alive
        with full_precision(family[0].param.device.type):
            point.update(_assemble({slot: iterate(slot) for slot in family}, taus))
    return point


def _assemble(z: dict[Slot, Tensor], taus: Mapping[Slot, Step]) -> dict[Slot, Tensor]:
    family = list(z)
    position = {slot: index for index, slot in enumerate(family)}
    resolved = []
    for term in terms_on(family):
        if family[0] in taus:
            t, tau = resolvents.arguments(term, z.__getitem__, taus), taus[term.slots[0]]
        elif term.op.is_constraint:
            t, tau = [z[slot] for slot in term.slots], 1.0
        else:
            continue
        members = tuple(position[slot] for slot in term.slots)
        x = resolvents.resolve_whole(term, t, tau)
        resolved.append(Resolved(term.op, members, term.joint, x))
    if not resolved:
        return z
    points = assemble([shards.whole(z[slot], slot.param) for slot in family], resolved)
    constraints = [entry[:3] for entry in resolved if entry.op.is_constraint]
    points = round_feasibly(points, [slot.param.dtype for slot in family], constraints)
    return {s: shards.part_of(point, s.param) for s, point in zip(family, points, strict=True)}
