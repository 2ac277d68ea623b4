"""The product space of q = (z, w_1 … w_n): its operator 𝓑, its resolvent J and its metric."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.regularizers import resolvents, shards
from torch_sps.regularizers.layout import Slot, terms_on

#: One tensor for each parameter, then one for each dual. Nothing writes to them in place.
Vector = list[Tensor]
#: One step size for each tensor of a vector: α times the metric.
Steps = list[float]


class Space:
    """The coordinates of q over some parameters, which include all that joint operators tie in."""

    def __init__(self, slots: Sequence[Slot], groups: Sequence[Mapping[str, Any]]) -> None:
        self.slots, self._groups = slots, groups
        self._duals = [(slot, key) for slot in slots for key in slot.terms]
        #: The parameter that each tensor of a vector belongs to, and its dual's key, or "".
        self.entries = [(slot, "") for slot in slots] + self._duals
        index = {entry: position for position, entry in enumerate(self.entries)}
        self._duals_of = [[index[slot, key] for key in slot.terms] for slot in slots]
        self._primal_of = [index[slot, ""] for slot, _ in self._duals]
        self._terms = [
            (term, [index[entry] for entry in zip(term.slots, term.keys, strict=True)])
            for term in terms_on(slots)
        ]

    def point(self) -> Vector:
        """The iterate. It stays valid when the parameters move."""
        primal = [slot.param.detach().clone() for slot in self.slots]
        return primal + [slot.state[key] for slot, key in self._duals]

    def recall(self, name: str) -> Vector:
        """The vector that the state keeps under this name."""
        return [slot.state[state_key(name, key)] for slot, key in self.entries]

    def steps(self, rates: Sequence[float]) -> Steps:
        """The steps for one α a group. Duals that an operator couples share the smallest."""
        scales = [float(group["scale"]) for group in self._groups]
        taus = [s / rate if rate else math.inf for s, rate in zip(scales, rates, strict=True)]
        shared = resolvents.share_steps((slot, taus[slot.group]) for slot in self.slots)
        primal = [rates[slot.group] * scales[slot.group] for slot in self.slots]
        return primal + [1 / float(shared[slot]) for slot, _ in self._duals]

    def field(self, q: Vector) -> Vector:
        """𝓑q, reading `.grad` as the gradient at q's z. A missing gradient counts as zero."""
        primal = []
        for slot, duals in zip(self.slots, self._duals_of, strict=True):
            grad = shards.local_gradient(slot.param)
            grad = torch.zeros_like(slot.param) if grad is None else grad
            maximize = self._groups[slot.group]["maximize"]
            if duals:
                total = torch.add(q[duals[0]], grad, alpha=-1 if maximize else 1)
            else:
                total = grad.neg() if maximize else grad.clone()
            for position in duals[1:]:
                total += q[position]
            primal.append(total)
        return primal + [q[position].neg() for position in self._primal_of]

    def resolve(self, v: Vector, steps: Steps) -> tuple[Vector, Vector]:
        """J(v) by Moreau's identity, and (v − J(v))/α, which is 0 on z and the prox x_i on w_i."""
        q, proxes = list(v), [part.new_zeros(()) for part in v[: len(self.slots)]]
        proxes += v[len(self.slots) :]
        for term, positions in self._terms:
            if step := steps[positions[0]]:
                ts = [v[position] * (1 / step) for position in positions]
                xs = resolvents.resolve_at(term, ts, 1 / step)
                for position, t, x in zip(positions, ts, xs, strict=True):
                    q[position], proxes[position] = (t - x).mul_(step), x
        return q, proxes


def state_key(name: str, dual: str) -> str:
    return f"{name}_{dual}" if dual else name


def descend(q: Vector, direction: Vector, steps: Steps) -> Vector:
    """q − α·direction."""
    return [torch.sub(a, b, alpha=step) for a, b, step in zip(q, direction, steps, strict=True)]


def add(u: Vector, v: Vector) -> Vector:
    return [a + b for a, b in zip(u, v, strict=True)]


def subtract(u: Vector, v: Vector) -> Vector:
    return [a - b for a, b in zip(u, v, strict=True)]


def squared_norm(v: Vector, weights: Iterable[float] | None = None) -> float:
    flat = (part.reshape(-1) for part in v)
    pairs = zip(flat, [1.0] * len(v) if weights is None else weights, strict=True)
    return sum(weight * _square(part) for part, weight in pairs)


def _square(flat: Tensor) -> float:
    square = float(flat.dot(flat))
    if flat.dtype != torch.float64 and square == math.inf:  # perhaps only the square overflowed
        return _square(flat.cpu().double())
    return square
