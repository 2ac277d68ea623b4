"""How far `single_call=True` looks ahead, where `rho` is not given.

The look-ahead stands in for the coming update, by taking the direction u = B + Σ w_i to stay as it
was. It does in a game that circles, which needs ρ > α/2. Across a stiff valley u flips instead, and
the step is stable only if (α + 2ρ) L < 2. So ρ = share · lr grows slowly while successive
directions agree, and is cut at once when they oppose each other. With c = cos(u_k, u_{k−1}):

    share ← max(−¼, min(share + c / 8, 1 + 2c, 1))
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torch_sps.regularizers import measures, shards
from torch_sps.regularizers.layout import Slot
from torch_sps.sps._plain import Gradients, Pulls
from torch_sps.sps._rates import Rates

#: Short enough for any rate near the limit of descent-ascent, and long enough to show in float32.
_FIRST = 0.05
#: With ρ = −α/4 a valley bears twice the rate of plain descent, which is the most for any ρ.
_LEAST = -0.25
#: Slow enough that a valley starts to flip before ρ is far beyond its limit.
_GAIN = 0.125
#: Noise alone gives cosines near zero. One of −½ is a growing flip, and ends the look-ahead.
_CUT = 2.0
#: Steps between two reviews. Each waits for the device.
_PERIOD = 8
#: The most entries of a tensor that a review reads. They give a cosine to about 0.03.
_SAMPLE = 1024


@dataclasses.dataclass
class Reach:
    #: ρ as a share of the default that two calls an iteration have.
    share: float = _FIRST

    @staticmethod
    def is_due(step: int) -> bool:
        """Whether to review after that many steps."""
        return step > 0 and step % _PERIOD == 0

    def reviewed(
        self, slots: Iterable[Slot], gradients: Gradients, pulls: Pulls, rates: Sequence[Rates]
    ) -> "Reach":
        """The next reach, given the gradients at the look-ahead point."""
        alike: dict[Any, list[Slot]] = defaultdict(list)  # each list takes one product
        for slot in slots:
            param = slot.param
            alike[slot.group, param.device, param.dtype, shards.placements(param)].append(slot)
        local = {
            members[0]: _products(members, gradients, pulls, rates[members[0].group].sign)
            for members in alike.values()
        }
        totals = cast(dict[Slot, list[float]], measures.read_back(shards.totals(local)))
        along = new = old = 0.0
        for slot, (u_u, u_d, d_d) in totals.items():
            if alpha := rates[slot.group].alpha:  # groups are compared in the metric of their steps
                along, new, old = along + u_d, new + alpha * u_u, old + d_d / alpha
        if not (new and math.isfinite(new * old)):
            return self
        along *= math.copysign(1, self.share)
        # A look-ahead that rounding has swallowed is too short.
        cosine = along / math.sqrt(new) / math.sqrt(old) if old else 1.0
        return Reach(max(_LEAST, min(self.share + _GAIN * cosine, 1 + _CUT * cosine, 1.0)))


def _products(slots: list[Slot], gradients: Gradients, pulls: Pulls, sign: float) -> Tensor:
    """The inner products of u and d = z − x_{n+1}, which is ρ times the previous u."""
    rows = defaultdict(list)  # by the stride, and how many forces there are
    for slot in slots:
        z, grad = shards.local(slot.state["z"]), gradients[slot]
        parts = [z, shards.local(slot.param), torch.zeros_like(z) if grad is None else grad]
        parts += [shards.local(slot.state[key]) for key in slot.terms]
        parts += [pulls[slot]] if slot in pulls else []
        first, stride = shards.spacing(slot.param, _SAMPLE)
        if stride > 1 or z.dim() != 1:
            places = torch.arange(first, max(first, z.numel()), stride, device=z.device)
            parts = [part.take(places) for part in parts]
        rows[stride, len(parts)].append(parts)
    products = []
    for (stride, _), tensors in rows.items():
        z, ahead, grad, *forces = map(torch.cat, zip(*tensors, strict=True))
        u, d = sum(forces, grad.to(z.dtype) * sign), z - ahead
        products.append(torch.stack([u.dot(u), u.dot(d), d.dot(d)]) * stride)
    return torch.stack(products).sum(0)
