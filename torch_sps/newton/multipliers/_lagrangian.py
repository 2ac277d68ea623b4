"""The proximal method of multipliers, with a semismooth Newton method inside.

With v_i = G_i x + offset_i + μ_i w_i, each round minimizes the differentiable function

    model(x) + Σ (the Moreau envelope of g_i with parameter μ_i, at v_i) + ‖x − x_last‖²_D/(2s²)

and then sets w_i to the envelope's gradient. The stiffness s grows, and μ shrinks with it, for as
long as the rounds gain too little. Only proxes are used, never a regularizer's value.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._vectors import dot
from ._infeasible import refuse_infeasible
from ._interior import interior_point
from ._model import Answer, Model
from ._scales import Scales

#: Newton steps for one model: in all, in one round, and before the interior-point method helps.
_BUDGET, _ROUND_BUDGET, _WARM_BUDGET = 400, 40, 10
_STIFFEST = 1e13
#: The error below which the interior-point method would find no better start.
_NEAR = 1e-5
_EPSILON = torch.finfo(torch.float64).eps


def solve(model: Model, multipliers: Sequence[Tensor], scales: Scales, ceiling: float) -> Answer:
    """Minimize a model until its error is about the square of that at its centre, or `ceiling`.

    Raises:
        InfeasibleError: The constraints have no point in common.
        IndefiniteError: The model is not convex.
    """
    direct = model.system.is_direct([block.matrix for block in model.blocks])
    start = torch.zeros_like(model.centre)
    rounds = _Rounds(model, start, multipliers, scales, direct)
    goal = rounds.error * (min(rounds.error, 1e-2) if direct else 1e-2)
    goal = max(min(goal, 1e-2, ceiling), model.finest)
    if direct and rounds.error > _NEAR and all(block.kinks for block in model.blocks):
        # Newton's method finds a few kinks in a step. A central path is the way to many.
        if any(y.any() for y in multipliers) and rounds.run(goal, _WARM_BUDGET):
            return rounds.answer()
        if (found := interior_point(model, rounds.scales)) is not None:
            rounds = _Rounds(model, *found, model.scales(*found), direct)
            if rounds.error <= goal:
                return rounds.answer()
    rounds.run(goal, _BUDGET if direct else _BUDGET // 4)
    return rounds.answer()


class _Rounds:
    def __init__(
        self,
        model: Model,
        move: Tensor,
        multipliers: Sequence[Tensor],
        scales: Scales,
        direct: bool,
    ) -> None:
        self.model, self.blocks, self.scales, self.direct = model, model.blocks, scales, direct
        self.move, self.multipliers = move.clone(), list(multipliers)
        # Both are kept up by their increments, so that their rounding errors stay the same.
        self.images = [block.image(model.centre + move) for block in self.blocks]
        self.slope = model.gradient + model.curved(move)
        self._begin_round(1.0)
        imbalance = self._relative(self.slope + model.pull(multipliers))
        self.error = max(self._infeasibility(), imbalance)
        self.stiffness = min(max((self.error + 1e-12) ** -0.5, 10.0), 1e6 if direct else 1e3)

    def run(self, goal: float, budget: int) -> bool:
        """Returns whether the error fell to `goal`, or as far as rounding lets it."""
        model, least, idle, infeasibility = self.model, math.inf, 0, math.inf
        while budget > 0:
            self._begin_round(self.stiffness)
            steps, imbalance = self._minimize(goal, min(budget, _ROUND_BUDGET))
            budget -= steps
            previous, before, infeasibility = self.error, infeasibility, self._infeasibility()
            if imbalance is None:
                self.error = max(infeasibility, self._relative(self.slope + model.pull(self.trial)))
                continue
            shortfall = self._shortfall() if infeasibility < 1e-6 else 0.0
            self.error = max(infeasibility, imbalance, shortfall / 100)
            if self.error > goal and infeasibility > before / 2:
                if 1 / self.stiffness < infeasibility <= model.leeway:
                    self.error = imbalance  # the multipliers would grow for ever, and to no avail
                    return True
                refuse_infeasible(model, self.images, self.shifted, self.mus, self.scales)
            self.multipliers = self.trial
            idle = 0 if self.error < least / 2 else idle + 1
            least = min(least, self.error)
            if self.error <= goal or (idle >= 2 and self.error <= 100 * model.finest):
                return True
            if idle >= 20:
                break
            if self.error > previous / (100 if self.direct else 5):
                growth = 3 if steps > 8 or not self.direct else 10 if steps > 1 else 30
                self.stiffness = min(self.stiffness * growth, _STIFFEST)
            x = model.centre + self.move
            if self.error > model.leeway and self.scales.are_outgrown(x, self.multipliers):
                self.scales = model.scales(self.move, self.multipliers)
        return False

    def answer(self) -> Answer:
        rows = zip(self.blocks, self.shifted, self.mus, strict=True)
        outputs = [block.resolve(v, mu) for block, v, mu in rows]
        return Answer(self.move, self.multipliers, outputs, self.error, self.scales)

    def _begin_round(self, stiffness: float) -> None:
        self.mus = self.scales.stiffened(stiffness)
        self.tether = self.scales.metric / stiffness**2
        rows = zip(self.images, self.mus, self.multipliers, strict=True)
        self.shifted = [torch.addcmul(image, mu, w) for image, mu, w in rows]
        self.trial = self._multipliers_at(self.shifted)
        self.jolts: list[Tensor | None] = [None] * len(self.blocks)

    def _multipliers_at(self, shifted: Sequence[Tensor]) -> list[Tensor]:
        rows = zip(self.blocks, shifted, self.mus, strict=True)
        return [block.multiplier(v, mu) for block, v, mu in rows]

    def _minimize(self, goal: float, budget: int) -> tuple[int, float | None]:
        """Take Newton steps towards the round's minimum.

        Returns their number and, if they reached it, the net force that is left without the tether.
        """
        model, origin, blind = self.model, self.move.clone(), False
        for count in range(budget + 1):
            tug = self.tether * (self.move - origin)
            gradient = self.slope + tug + model.pull(self.trial)
            left = self._relative(gradient)
            if count and left <= max(goal, self._infeasibility()) / 2:
                return count, self._relative(gradient - tug)
            if blind:  # a small remainder is rounding
                return count, self._relative(tug) if left < 1e-3 else left
            if count < budget:
                rows = self.shifted, self.mus, self.scales.sizes
                parts = [
                    part
                    for block, jolt, v, mu, sizes in zip(
                        self.blocks, self.jolts, *rows, strict=True
                    )
                    for part in block.curvature(v, mu, sizes, jolt)
                ]
                direction = model.system.factor(model.damping + self.tether, parts)(-gradient, 0.1)
                blind = not self._advance(direction, dot(gradient, direction))
        return budget, None

    def _advance(self, direction: Tensor, descent: float) -> bool:
        """Go to the minimum along a direction. Returns False if rounding hid the descent."""
        changes = [block.matrix.times(direction) for block in self.blocks]
        curved = self.model.curved(direction)
        bend = dot(direction, curved + self.tether * direction)
        shifted, trial = self.shifted, self.trial

        def derivative(t: float) -> float:
            nonlocal shifted, trial
            shifted = [v.add(c, alpha=t) for v, c in zip(self.shifted, changes, strict=True)]
            trial = self._multipliers_at(shifted)
            rows = zip(changes, trial, self.trial, strict=True)
            return descent + t * bend + sum(dot(change, y - old) for change, y, old in rows)

        noise = _EPSILON * dot(direction.abs(), self.scales.force)
        for block, change, v, mu in zip(self.blocks, changes, shifted, self.mus, strict=True):
            noise += dot(change.abs(), block.noise(v, mu))
        t = _root(derivative, descent, 4 * noise)
        self._note_jolts(changes, t)
        self.shifted, self.trial = shifted, trial
        self.move.add_(direction, alpha=t)
        self.slope.add_(curved, alpha=t)
        for image, change in zip(self.images, changes, strict=True):
            image.add_(change, alpha=t)
        return -descent > 4 * noise

    def _note_jolts(self, changes: Sequence[Tensor], t: float) -> None:
        """Remember the forces at the kinks that cut a step short.

        Without a brake, the same rows would overshoot in the next steps, and be caught few by few.
        """
        for i, (block, change) in enumerate(zip(self.blocks, changes, strict=True)):
            jolt, v, mu = self.jolts[i], self.shifted[i], self.mus[i]
            if t > 0.9 or not block.kinks:
                self.jolts[i] = None if jolt is None else 0.3 * jolt
                continue
            jump = (block.multiplier(v + change, mu) - self.trial[i]).abs_() / 2
            jump = jump.minimum(self.scales.sizes[i] / self.scales.steps[i])
            jump.masked_fill_(block.kinks.holds(v, mu), 0)
            self.jolts[i] = jump if jolt is None else jump.maximum(0.8 * jolt)

    def _infeasibility(self) -> float:
        """The largest distance between a map's value and its prox's output, over the row's size."""
        rows = zip(self.trial, self.multipliers, self.mus, self.scales.sizes, strict=True)
        gaps = (float(((y - w) * mu / size).abs().max()) for y, w, mu, size in rows)
        return max(gaps, default=0.0)

    def _shortfall(self) -> float:
        """What those distances cost, as a share of the objective.

        A signal far from zero has large rows, beside which a costly distance can look small.
        """
        cost, objective = 0.0, abs(self.model.loss)
        rows = self.trial, self.multipliers, self.mus, self.scales.sizes, self.images
        for y, w, mu, size, image in zip(*rows, strict=True):
            cost += dot(y.abs(), ((y - w).abs() * mu - 2 * _EPSILON * size).clamp_(min=0))
            objective += dot(y.abs(), image.abs().add_(size, alpha=1e-6))
        return min(cost / objective, 1.0) if cost else 0.0

    def _relative(self, forces: Tensor) -> float:
        return float((forces.abs() / self.scales.force).max())


def _root(derivative: Callable[[float], float], initial: float, noise: float) -> float:
    """Nearly the zero of an increasing function, which was last called with the result.

    The function is close to piecewise linear, with slopes of very different size. So a secant
    through the last two points, exact once they share a piece, takes turns with bisection.
    """
    low, high, last, t = 0.0, math.inf, (0.0, initial), 1.0
    for count in range(60):
        value = derivative(t)
        if abs(value) <= noise - 0.01 * initial or (value < 0 and high - t <= 1e-6 * t):
            return t
        low, high = (t, high) if value < 0 else (low, t)
        guess = t - value * (t - last[0]) / (value - last[1]) if value != last[1] else math.inf
        last = t, value
        if high == math.inf:
            if t > 1e3:
                return t
            t = min(guess, 10 * t) if guess > t else 2 * t
        elif low < guess < high and count % 4 != 3:
            t = guess
        else:
            t = math.sqrt(low * high) if low else high / 10
    derivative(low)
    return low
