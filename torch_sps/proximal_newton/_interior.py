"""A primal-dual interior-point method, for models whose terms are all elementwise and built in.

It only finds a starting point for the method of multipliers, which makes the kinks exact. Its
number of steps hardly depends on how many kinks there are.

Each kink is a row with a multiplier low ≤ y ≤ high, and with Gx + offset − kink = above − below.
`above` may be positive only where y = high, and `below` only where y = low. Mehrotra's predictor
and corrector drive the products above·(high − y) and below·(y − low) to zero together.
"""

import math

import torch
from torch import Tensor

from torch_sps.linalg.vectors import dot
from torch_sps.objective.terms import Terms

from ._model import Model
from ._scales import Scales
from ._system import Curvature

_MOST_STEPS = 150
#: The share of the objective, and of the first residuals, at which the path has been followed.
_GAP = 1e-9
#: Near the end, a step this short shows that rounding has taken over, and this share will do.
_STUMBLE, _NEAR_THE_END = 0.01, 1e-6
#: A path that has left more of its residuals or its gap, or whose step is shorter, has led nowhere.
_USEFUL, _SHORTEST_STEP = 1e-4, 1e-8
#: The share of the way to the boundary that a step goes.
_TO_BOUNDARY = 0.995
#: What keeps a row's weight finite, as a share of its natural step: at a kink, and for an equation.
_KINK_SHIFT, _EQUATION_SHIFT = 1e-14, 1e-8
#: The proximal term of each step, as a share of the metric. It keeps the systems regular.
_PROXIMAL = 1e-6
#: In the start's least squares, an equation weighs so many times a kink, and that the damping.
_FIRM = 1e6
#: A start that is too far out costs a step for each factor of ten, and one too near in costs many.
_GENEROUS = 3


class _Rows:
    """The kinks of all terms. Tensors with two rows hold the high side and the low side."""

    def __init__(self, terms: Terms, image: Tensor, steps: Tensor) -> None:
        left, right, low, high, self.ridge, softness = (_joined(terms, field) for field in range(6))
        self.matrix, self.image, self.index = terms.matrix, image, None
        single = (left == right) & (low < high)
        kink = left
        if not bool(single.all()):  # an interval has a kink at each finite end
            ends = torch.stack([single, (left < right) & (left > -math.inf), left < right])
            ends[2] &= right < math.inf
            kind, self.index = ends.nonzero().unbind(1)
            kink = torch.where(kind == 2, right[self.index], left[self.index])
            low, high = low[self.index], high[self.index]
            low[kind == 2], high[kind == 1] = 0, 0
        self.kink, self.softness, steps = kink, self._rows(softness), self._rows(steps)
        self.sides = torch.stack([high < math.inf, low > -math.inf]).to(image)
        self.low, self.high, self.steps = low, high, steps

    def least_squares(self, model: Model, metric: Tensor) -> tuple[Tensor, float, float]:
        """Mehrotra's start, with springs for the kinks: the move that stretches them least.

        Then the largest length that it shows, and the largest force with which they would bear the
        gradient, both in the natural steps.
        """
        is_kink = self.sides.any(0)
        weights = torch.where(is_kink, 1.0, _FIRM) / self.steps
        springs = Curvature(self.matrix, self._gathered(weights))
        solve = model.system.factor(model.damping + metric / _FIRM, [springs])
        move = solve(-self.matrix.adjoint(self._gathered(weights * self._excess())))
        self.image += (change := self.matrix.times(move))
        give = self.matrix.times(solve(-model.gradient - model.system.hessian.times(move)))
        sizes = self._excess().abs() + self._rows(change).abs(), self._rows(give).abs()
        length, force = (float((size * self.steps.rsqrt() * is_kink).max()) for size in sizes)
        return move, length, force

    def _excess(self) -> Tensor:
        """The distance from each kink, on a side where that has a price."""
        distance = self._rows(self.image) - self.kink
        return distance * torch.where(distance > 0, self.high != 0, self.low != 0)

    def start(self, length: float, force: float) -> None:
        """With equal products, for slacks and multipliers of this size in the natural steps."""
        low, high, steps, product = self.low, self.high, self.steps * length / force, length * force
        shift = steps * torch.where(self.sides.any(0), _KINK_SHIFT, _EQUATION_SHIFT)
        self.least_compliance = self.softness + shift
        distance = self._rows(self.image) - self.kink
        # A bound that is far from being reached starts with a small multiplier.
        unreached = torch.where(high < math.inf, distance, -distance).clamp(min=0)
        room = product / ((product * steps).sqrt() + unreached)
        room = torch.where(self.sides.all(0), (high - low) / 2, room)
        self.y = torch.where(high < math.inf, high - room, (low + room).nan_to_num(neginf=0.0))
        self.slack = torch.stack([high - self.y, self.y - low]).nan_to_num(posinf=1.0)
        parts = torch.stack([distance, -distance]).clamp(min=0)
        self.parts = (parts + product / self.slack) * self.sides

    def _rows(self, values: Tensor) -> Tensor:
        return values if self.index is None else values.index_select(0, self.index)

    def _gathered(self, values: Tensor) -> Tensor:
        """Sum values of the kinks over each row of the maps."""
        if self.index is None:
            return values
        return torch.zeros_like(self.image).scatter_add_(0, self.index, values)

    def multiplier(self, change: Tensor | float = 0.0) -> Tensor:
        return self._gathered(self.y + change).addcmul_(self.ridge, self.image)

    def linearize(self) -> Curvature:
        self.ratios = self.parts / self.slack
        self.weights = (self.ratios[0] + self.ratios[1]).add_(self.least_compliance).reciprocal_()
        self.distance = (self._rows(self.image) - self.kink).addcmul_(
            self.softness, self.y, value=-1
        )
        return Curvature(self.matrix, self._gathered(self.weights) + self.ridge)

    def aim(self, product: float | None) -> Tensor:
        """The multiplier if x stood still, for the predictor or for a corrector's product."""
        if product is None:
            self.aimed, self.free = None, self.weights * self.distance
        else:
            self.aimed = (product * self.sides).addcmul_(self.d_slack, self.d_parts, value=-1)
            self.aimed /= self.slack
            self.free = (self.distance - self.aimed[0]).add_(self.aimed[1]).mul_(self.weights)
        return self.multiplier(self.free)

    def follow(self, direction: Tensor) -> float:
        """Find the changes that go with a move of x. Returns one over the longest step allowed."""
        self.d_image = self.matrix.times(direction)
        self.d_y = torch.addcmul(self.free, self.weights, self._rows(self.d_image))
        self.d_slack = self.sides * self.d_y
        self.d_slack[0].neg_()
        self.d_parts = torch.addcmul(self.parts, self.ratios, self.d_slack).neg_()
        if self.aimed is not None:
            self.d_parts += self.aimed
        shrinking = (self.d_parts / self.parts).nan_to_num_(0.0).min()
        return -float(torch.minimum((self.d_slack / self.slack).min(), shrinking))

    def gap(self, t: float = 0.0) -> float:
        if not t:
            return dot(self.slack.view(-1), self.parts.view(-1))
        slack, parts = self.slack.add(self.d_slack, alpha=t), self.parts.add(self.d_parts, alpha=t)
        return dot(slack.view(-1), parts.view(-1))

    def work(self) -> float:
        return abs(dot(self.y, self._rows(self.image) - self.kink))

    def advance(self, t: float) -> None:
        self.image.add_(self.d_image, alpha=t)
        self.y.add_(self.d_y, alpha=t)
        self.slack.add_(self.d_slack, alpha=t)
        self.parts.add_(self.d_parts, alpha=t)


def _joined(terms: Terms, field: int) -> Tensor:
    """One field of all the blocks' `Kinks`, for each row."""
    return terms.each(lambda block: block.kinks[field] + torch.zeros_like(block.offset))


def interior_point(model: Model, scales: Scales) -> tuple[Tensor, Tensor] | None:
    """A move and multipliers close to the model's solution, or None if the path led nowhere."""
    terms, objective = model.terms, scales.share * len(model.centre)
    rows = _Rows(terms, terms.image(model.centre), scales.steps)
    if not len(rows.kink):
        return None
    pairs = float(rows.sides.sum())
    flat = scales.metric - model.system.diagonal  # the Hessian needs no help
    move, *sizes = rows.least_squares(model, flat)
    length, force = (_GENEROUS * max(size, math.sqrt(scales.share)) for size in sizes)
    rows.start(length, force)
    slope, residual, t = model.gradient + model.curved(move), 1.0, 1.0
    damping = model.damping + _PROXIMAL * force / length * flat
    # The gap is held to the work of the penalties. That of constraints vanishes with the gap.
    least_work = objective * _USEFUL ** (3 if rows.sides.all(0).any() else 1)
    for _ in range(_MOST_STEPS):
        if not math.isfinite(gap := rows.gap()):
            return None
        enough = _NEAR_THE_END if t < _STUMBLE else _GAP
        if residual <= enough and gap <= enough * max(rows.work(), least_work):
            break
        solve = model.system.factor(damping, [rows.linearize()])
        blocking = max(rows.follow(solve(-slope - terms.matrix.adjoint(rows.aim(None)))), 1)
        product = gap and min(rows.gap(1 / blocking) / gap, 1) ** 3 * gap / pairs
        rows.d_slack /= math.sqrt(blocking)  # a predictor cut short overstates its second order
        direction = solve(-slope - terms.matrix.adjoint(rows.aim(product)))
        if not (t := 1 / max(rows.follow(direction) / _TO_BOUNDARY, 1)) > _SHORTEST_STEP:
            break
        rows.advance(t)
        move.add_(direction, alpha=t)
        slope.add_(model.curved(direction), alpha=t)
        residual *= 1 - t
    has_closed = rows.gap() <= max(objective, _USEFUL * rows.work())
    return (move, rows.multiplier()) if residual <= _USEFUL and has_closed else None
