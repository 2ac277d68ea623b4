"""The mathematics of deterministic projective splitting: the points x_i, and their hyperplane.

Nothing here changes a parameter or any state.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, Term, terms_on

Point = dict[Slot, Tensor]
#: One tensor for each pair of a slot and the key of one of its duals.
PerDual = dict[tuple[Slot, str], Tensor]


class Forward(NamedTuple):
    """One trial of the forward step, with norms in the metric."""

    x: Point
    #: y_{n+1} − w_{n+1}.
    excess: Point
    #: For each merged operator, the element of A_i(x) that its prox found.
    normals: PerDual
    #: ⟨z − x, y_{n+1} − w_{n+1}⟩.
    separation: float
    #: ‖z − x‖.
    distance: float
    #: ‖B(z) − B(x)‖.
    change: float


class Cut(NamedTuple):
    """The affine function φ, which is positive at (z, w) and at most zero at every solution."""

    value: float
    #: ‖∇φ‖ in the metric: a residual, in the units of a gradient.
    norm: float
    #: ∂φ/∂z = Σ y_i.
    primal_slope: Point
    #: ∂φ/∂w_i = x_i − x_{n+1}, since w_{n+1} = −Σ w_i.
    dual_slope: PerDual
    #: The direction of steepest ascent of φ in w_i, within Σ w_i = 0.
    dual_ascent: PerDual


class Separator:
    """Finds a hyperplane between the iterate (z, w) and the solutions.

    With `merge`, up to one operator on each tensor moves into the forward step, which becomes
    x_{n+1} = J(z − ρ(B(z) − w_{n+1})). That operator then has no dual for the method to find.
    """

    def __init__(self, z: Point, field: Point, scales: Mapping[Slot, float], merge: bool) -> None:
        self.z, self.field, self.scales = z, field, scales
        terms = terms_on(z)
        self.merged = _mergeable(terms, scales) if merge else []
        self.split = [term for term in terms if term not in self.merged]
        self.duals: dict[Slot, dict[str, Tensor]] = {slot: {} for slot in z}
        for term in self.split:
            for slot, key in zip(term.slots, term.keys, strict=True):
                self.duals[slot][key] = resolvents.dual(slot, key)
        self.gradient_norm = self.force(field)
        self.push = {slot: sum(self.duals[slot].values(), field[slot]) for slot in z}

    def forward_point(self, rho: float) -> tuple[Point, PerDual]:
        """x_{n+1} as the parameters can hold it, and the merged operators' normals there."""
        x = {s: torch.add(z, self.push[s], alpha=-rho * self.scales[s]) for s, z in self.z.items()}
        normals = {}
        for term in self.merged:
            step = rho * self.scales[term.slots[0]]
            points = resolvents.resolve_at(term, [x[slot] for slot in term.slots], step)
            for slot, key, point in zip(term.slots, term.keys, points, strict=True):
                normals[slot, key], x[slot] = (x[slot] - point).div_(step), point
        return {s: v.to(s.param.dtype).to(state_dtype(s.param)) for s, v in x.items()}, normals

    def measure(self, rho: float, x: Point, normals: PerDual, field: Point) -> Forward:
        """Complete a trial, given B(x), whose tensors it takes over."""
        changes = {slot: field[slot] - self.field[slot] for slot in x}
        excess = {slot: sum(self.duals[slot].values(), field[slot]) for slot in x}
        for (slot, key), normal in normals.items():
            if not slot.terms[key].joint and not slot.terms[key].op.coupled_dims(normal.dim()):
                # An entry that the prox holds in place has a range of normals. Where one of them
                # absorbs the change in B, that entry neither moves nor limits the step.
                step = rho * self.scales[slot]
                again = torch.add(self.z[slot], excess[slot], alpha=-step)
                held = resolvents.resolve_at(slot.terms[key], [again], step)[0] == x[slot]
                absorbed = changes[slot] * held
                normal -= absorbed
                changes[slot] -= absorbed
            excess[slot] += normal
        gaps = {slot: self.z[slot] - x[slot] for slot in x}
        separation = inner((slot, 1.0, gaps[slot], excess[slot]) for slot in x)
        return Forward(x, excess, normals, separation, self.length(gaps), self.force(changes))

    def cut(self, forward: Forward, taus: Mapping[Slot, float], dual_rate: float) -> Cut:
        """Take the backward steps. A slot's dual step is `dual_rate` over its τ."""
        points = resolvents.resolve(self.split, taus, self.z.__getitem__)
        slope, dual_slope, ascent = dict(forward.excess), {}, {}
        value, square = [], []
        for slot, duals in self.duals.items():
            if duals:
                tau, last = taus[slot], forward.x[slot]
                offsets = {key: points[slot, key] - last for key in duals}
                mean = torch.stack(list(offsets.values())).sum(0).div_(len(duals) + 1)
                square.append((slot, dual_rate / tau, mean, mean))
                for key, offset in offsets.items():
                    gap, spread = self.z[slot] - points[slot, key], offset - mean
                    slope[slot] = torch.add(slope[slot], gap, alpha=1 / tau)
                    dual_slope[slot, key], ascent[slot, key] = offset, spread * (dual_rate / tau)
                    value.append((slot, 1 / tau, gap, gap))
                    square.append((slot, dual_rate / tau, spread, spread))
        norm = math.hypot(self.force(slope), math.sqrt(inner(square)))
        return Cut(forward.separation + inner(value), norm, slope, dual_slope, ascent)

    def length(self, point: Point) -> float:
        """The norm of a point or a displacement."""
        return math.sqrt(inner((slot, 1 / self.scales[slot], v, v) for slot, v in point.items()))

    def force(self, field: Point) -> float:
        """The norm of a gradient or a dual."""
        return math.sqrt(inner((slot, self.scales[slot], v, v) for slot, v in field.items()))

    def balance(self, x: Point) -> tuple[float, float]:
        """‖x‖ and ‖w‖, over the tensors that have duals."""
        duals = [(s, self.scales[s], w, w) for s in x for w in self.duals[s].values()]
        return self.length({s: x[s] for s in x if self.duals[s]}), math.sqrt(inner(duals))


def inner(products: Iterable[tuple[Slot, float, Tensor, Tensor]]) -> float:
    """Σ weight·⟨a, b⟩ over (slot, weight, a, b). Every rank of a sharded run gets the same sum."""
    total = 0.0
    sharded: Point = {}
    for slot, weight, a, b in products:
        dot = a.dot(b) if a.dim() == 1 else a.reshape(-1).dot(b.reshape(-1))
        if shards.is_sharded(slot.param):
            sharded[slot] = sharded.get(slot, 0.0) + weight * dot.double()
        else:
            total += weight * float(dot)
    return total + sum(map(float, shards.totals(sharded).values())) if sharded else total


def _mergeable(terms: Sequence[Term], scales: Mapping[Slot, float]) -> list[Term]:
    """The first operator on each tensor, provided that its tensors are free and share one scale."""
    merged: list[Term] = []
    taken: set[Slot] = set()
    for term in terms:
        if taken.isdisjoint(term.slots) and len({scales[slot] for slot in term.slots}) == 1:
            merged.append(term)
            taken.update(term.slots)
    return merged
