"""A primal-dual interior-point method, for models whose terms are all elementwise and built in.

It only finds a starting point for the method of multipliers, which makes the kinks exact and
judges the result. Its number of steps hardly depends on how many kinks there are.

Each kink is a row with a multiplier low ≤ y ≤ high, and with Gx + offset − kink = above − below.
`above` may be positive only where y = high, and `below` only where y = low. Mehrotra's predictor
and corrector drive the products above·(high − y) and below·(y − low) to zero together.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._vectors import dot
from ._linear import Curvature
from ._model import Model
from ._scales import Scales
from ._terms import Block

_MOST_STEPS = 80
#: The share of the objective, and of the first residuals, at which the path has been followed.
_GAP, _RESIDUAL = 1e-9, 1e-9


class _Rows:
    """The kinks of one block. Tensors with two rows hold the high side and the low side."""

    def __init__(self, block: Block, image: Tensor, step: Tensor, energy: float) -> None:
        assert block.kinks is not None
        left, right, low, high, self.ridge, self.softness = block.kinks
        self.block, self.image, self.index = block, image, None
        single = (left == right) & (low < high)
        kink = left
        if not bool(single.all()):  # an interval has a kink at each finite end
            ends = torch.stack([single, (left < right) & (left > -math.inf), left < right])
            ends[2] &= right < math.inf
            kind, self.index = ends.nonzero().unbind(1)
            kink = torch.where(kind == 2, right[self.index], left[self.index])
            low, high = low[self.index] * 1.0, high[self.index] * 1.0
            low[kind == 2], high[kind == 1] = 0, 0
        self.kink, step = kink, self._rows(step)
        self.sides = torch.stack([high < math.inf, low > -math.inf]).to(image)
        self.regularization = step * torch.where(self.sides.any(0), 1e-14, 1e-8)

        distance = self._rows(image) - kink
        size = (energy * step).sqrt()
        # A bound that is far from being reached starts with a small multiplier.
        unreached = torch.where(high < math.inf, distance, -distance).clamp(min=0)
        room = torch.where(self.sides.all(0), (high - low) / 2, energy / (size + unreached))
        self.y = torch.where(high < math.inf, high - room, (low + room).nan_to_num(neginf=0.0))
        self.slack = torch.stack([high - self.y, self.y - low]).nan_to_num(posinf=1.0)
        parts = torch.stack([distance, -distance]).clamp(min=0)
        self.parts = (parts + energy / self.slack) * self.sides

    def _rows(self, values: Tensor) -> Tensor:
        return values if self.index is None else values.index_select(0, self.index)

    def gathered(self, values: Tensor) -> Tensor:
        """Sum values of the kinks over each row of the map."""
        if self.index is None:
            return values
        return torch.zeros_like(self.image).scatter_add_(0, self.index, values)

    def multiplier(self) -> Tensor:
        y = self.gathered(self.y)
        return y + self.ridge * self.image if self.ridge else y

    def linearize(self) -> Curvature:
        self.ratios = self.parts / self.slack
        compliance = self.ratios[0] + self.ratios[1] + self.regularization
        self.weights = compliance.add_(self.softness).reciprocal_()
        self.distance = self._rows(self.image) - self.kink
        if self.softness:
            self.distance -= self.softness * self.y
        return Curvature(self.block.matrix, self.gathered(self.weights) + self.ridge)

    def aim(self, product: float | None) -> Tensor:
        """The multiplier if x stood still, for the predictor or for a corrector's product."""
        if product is None:
            self.aimed, self.free = None, self.weights * self.distance
        else:
            self.aimed = (product * self.sides).addcmul_(self.d_slack, self.d_parts, value=-1)
            self.aimed /= self.slack
            self.free = (self.distance - self.aimed[0]).add_(self.aimed[1]).mul_(self.weights)
        return self.multiplier() + self.gathered(self.free)

    def follow(self, direction: Tensor) -> float:
        """Find the changes that go with a move of x. Returns one over the longest step allowed."""
        self.d_image = self.block.matrix.times(direction)
        self.d_y = torch.addcmul(self.free, self.weights, self._rows(self.d_image))
        self.d_slack = self.sides * self.d_y
        self.d_slack[0].neg_()
        self.d_parts = torch.addcmul(self.parts, self.ratios, self.d_slack).neg_()
        if self.aimed is not None:
            self.d_parts += self.aimed
        if not len(self.y):
            return 0.0
        shrinking = (self.d_parts / self.parts).nan_to_num_(0.0).min()
        return -float(torch.minimum((self.d_slack / self.slack).min(), shrinking))

    def gap(self, t: float = 0.0) -> float:
        if not t:
            return dot(self.slack.view(-1), self.parts.view(-1))
        slack, parts = self.slack.add(self.d_slack, alpha=t), self.parts.add(self.d_parts, alpha=t)
        return dot(slack.view(-1), parts.view(-1))

    def advance(self, t: float) -> None:
        self.image.add_(self.d_image, alpha=t)
        self.y.add_(self.d_y, alpha=t)
        self.slack.add_(self.d_slack, alpha=t)
        self.parts.add_(self.d_parts, alpha=t)


def interior_point(model: Model, scales: Scales) -> tuple[Tensor, list[Tensor]] | None:
    """A move and multipliers close to the model's solution, or None if the path led nowhere."""
    # The path starts where all the products together are about the whole energy.
    share = min(len(model.centre) / max(sum(map(len, scales.steps)), 1), 1.0)
    rows = [
        _Rows(block, block.image(model.centre), step, share * scales.energy)
        for block, step in zip(model.blocks, scales.steps, strict=True)
    ]
    pairs = sum(float(row.sides.sum()) for row in rows)
    move, slope, residual = torch.zeros_like(model.centre), model.gradient.clone(), 1.0
    if not pairs:
        return None
    for _ in range(_MOST_STEPS):
        gap = sum(row.gap() for row in rows)
        if not math.isfinite(gap):
            return None
        if residual <= _RESIDUAL and gap <= _GAP * _size(rows, scales):
            break
        solve = model.system.factor(model.damping, [row.linearize() for row in rows])
        product = None
        for _ in ("predictor", "corrector"):
            direction = solve(-slope - model.pull([row.aim(product) for row in rows]), 0.0)
            blocking = max(row.follow(direction) for row in rows)
            if product is None:
                reached = sum(row.gap(1 / max(blocking, 1)) for row in rows)
                for row in rows:  # a predictor that got only so far overstates its second order
                    row.d_slack /= math.sqrt(max(blocking, 1))
                product = min(reached / gap, 1) ** 3 * gap / pairs
        t = 1 / max(blocking / 0.995, 1)
        if not t > 1e-8:
            break
        for row in rows:
            row.advance(t)
        move.add_(direction, alpha=t)
        slope.add_(model.curved(direction), alpha=t)
        residual *= 1 - t
    return (move, [row.multiplier() for row in rows]) if residual <= 1e-4 else None


def _size(rows: Sequence[_Rows], scales: Scales) -> float:
    """The work that the regularizers do, or failing that a small share of the energy."""
    work = sum(abs(dot(row.y, row.distance)) for row in rows)
    return max(work, 1e-4 * scales.energy * len(scales.metric))
