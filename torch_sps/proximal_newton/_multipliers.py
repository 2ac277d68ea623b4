"""The proximal method of multipliers, with a semismooth Newton method inside.

With v = Gx + offset + μw, each round minimizes the differentiable function

    model(x) + (the Moreau envelope of g with parameter μ, at v) + ‖x − x_last‖²_D/(2σ²)

and then sets w to the envelope's gradient. The penalty σ grows, and μ shrinks with it, for as long
as the rounds gain too little. Only proxes are used, never a regularizer's value.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sps.linalg.vectors import dot
from torch_sps.objective.terms import Block, Terms
from torch_sps.run.certificates import refuse_infeasible

from ._differences import Differences
from ._interior import interior_point
from ._jacobians import envelope_hessian
from ._model import Answer, Model
from ._scales import MOST_PENALTY, Scales
from ._structure import on_kinks

#: Newton steps for one model: in all, in one round, and before the interior-point method helps.
_BUDGET, _ROUND_BUDGET, _WARM_BUDGET = 400, 40, 10
#: Rounds in a row that do not halve the error: anywhere, and within 100 times the finest.
_PATIENCE, _PATIENCE_AT_ROUNDING = 20, 2
#: Every model gains at least this factor.
FORCING = 0.01
#: Below this error few kinks are left to find, so Newton's method gets three times the warm budget.
_NEAR = 1e-5
#: The first penalty is at least the first of these, and at most the others: when systems are
#: factored, and when conjugate gradients pay for their condition.
_FIRST_PENALTY, _MOST_DIRECT, _MOST_ITERATIVE = 10.0, 1e6, 1e3
#: The factor by which the error is to fall in a round: with factors, and with conjugate gradients.
_DIRECT_GAIN, _ITERATIVE_GAIN = 100, 5
#: A round that took more Newton steps than this lets the penalty grow only slowly.
_HARD_ROUND = 8
#: A line search ends at this share of the first slope, or this many times beyond Newton's step.
_FLAT_ENOUGH, _LONGEST, _MOST_TRIALS = 0.01, 1e3, 60
#: A miss that stays while it adds so many times their size to the multipliers will not go away.
_HOPELESS = 1e6
#: Below this error and this miss, a round that neither ends nor gains is blurred by rounding.
_BLURRED, _FEASIBLE = 1e-6, 1e-10
#: What a line search can no longer see, below this error, is rounding.
_BLIND = 1e-3
_EPSILON = torch.finfo(torch.float64).eps


def solve(model: Model, y: Tensor, scales: Scales, ceiling: float) -> Answer:
    """Minimize a model until its error is about the square of that at its centre, or `ceiling`.

    Raises:
        InfeasibleError: The constraints have no point in common.
        IndefiniteError: The model is not convex.
    """
    if Differences.apply_to(model.terms):
        form = Differences(model.terms)
        if model.system.is_direct(form.terms.matrix):
            return _by_differences(form, model, y, scales, ceiling)
    direct = model.system.is_direct(model.terms.matrix)
    rounds = _Rounds(model, torch.zeros_like(model.centre), y, scales, direct)
    goal = rounds.error * (min(rounds.error, FORCING) if direct else FORCING)
    goal = max(min(goal, FORCING, ceiling), model.finest)
    if direct and len(y) and all(b.kinks for b in model.terms.blocks):
        # Newton's method finds a few kinks in a step. A central path is the way to many.
        is_near = rounds.error <= _NEAR
        if (y.any() or is_near) and rounds.run(goal, _WARM_BUDGET * (1 + 2 * is_near)):
            return rounds.answer()
        if (found := interior_point(model, rounds.scales)) is not None:
            # The path leaves entries near their kinks, and sizes are measured from those off them.
            x = model.centre + found[0]
            points = model.terms.resolve(
                model.terms.image(x) + scales.steps * found[1], scales.steps
            )
            rounds = _Rounds(
                model, *found, scales.at(on_kinks(model.terms, x, points), found[1]), direct
            )
            if rounds.error <= goal:
                return rounds.answer()
    rounds.run(goal, _BUDGET if direct else _BUDGET // 4)
    return rounds.answer()


def _by_differences(
    form: Differences, model: Model, y: Tensor, scales: Scales, ceiling: float
) -> Answer:
    w = form.inward(y)
    found = solve(
        model._replace(terms=form.terms), w, scales.at(model.centre, w, form.terms), ceiling
    )
    x, y = model.centre + found.move, form.outward(found.y)
    scales = scales.at(x, y)
    mu = scales.steps_under(_FIRST_PENALTY)  # the proxes themselves make the pieces exactly flat
    points = model.terms.resolve(model.terms.image(x) + mu * y, mu)
    return Answer(found.move, y, points, found.error, scales)


class _Rounds:
    def __init__(self, model: Model, move: Tensor, w: Tensor, scales: Scales, direct: bool) -> None:
        self.model, self.scales, self.direct = model, scales, direct
        self.move, self.w, image = move.clone(), w, model.terms.image(model.centre + move)
        # Rounding v would cost y the digits that μ takes off, so it is counted from where it is.
        self.terms, self.origin = _recentred(model.terms, image)
        # Both are kept up by their increments, so that their rounding errors stay the same.
        self.image = image - self.origin
        self.slope = model.gradient + model.curved(move)
        self._begin_round(1.0)
        self.error = max(self._infeasibility(), self._relative(self._net(w)))
        most = _MOST_DIRECT if direct else _MOST_ITERATIVE
        self.penalty = min(max((self.error or _EPSILON) ** -0.5, _FIRST_PENALTY), most)

    def run(self, goal: float, budget: int) -> bool:
        """Returns whether the error fell to `goal`, or as far as rounding lets it."""
        model, least, idle, infeasibility = self.model, math.inf, 0, math.inf
        while budget > 0 and idle < _PATIENCE:
            self._begin_round(self.penalty)
            steps, imbalance = self._minimize(goal, min(budget, _ROUND_BUDGET))
            budget -= steps
            previous, before, infeasibility = self.error, infeasibility, self._infeasibility()
            if imbalance is None:
                self.error = max(infeasibility, self._relative(self._net(self.y)))
                if previous / 2 < self.error <= _BLURRED and infeasibility <= _FEASIBLE:
                    break
                continue
            self.error = max(infeasibility, imbalance)
            if self.error > goal and infeasibility > before / 2:
                if 1 / self.penalty < infeasibility <= model.least_conflict:
                    self.error = imbalance  # the multipliers would grow for ever, and to no avail
                    return True
                # Either the multipliers or their increments tend to a certificate.
                for v in (self.shifted, self.image):
                    refuse_infeasible(model.terms, v + self.origin, self.mu, model.epsilon)
                if infeasibility * self.penalty > _HOPELESS:
                    self.w = torch.zeros_like(self.w)  # or they would overflow, step by step
                    break
            self.w = self.y
            idle, least = 0 if self.error < least / 2 else idle + 1, min(least, self.error)
            at_rounding = idle >= _PATIENCE_AT_ROUNDING and self.error <= 100 * model.finest
            if self.error <= goal or at_rounding:
                return True
            if self.error > previous / (_DIRECT_GAIN if self.direct else _ITERATIVE_GAIN):
                growth = 3 if steps > _HARD_ROUND or not self.direct else 10 if steps > 1 else 30
                self.penalty = min(self.penalty * growth, MOST_PENALTY)
            x = model.centre + self.move
            if self.error > model.least_conflict and self.scales.are_outgrown(x, self.w):
                self.scales = self.scales.at(x, self.w)
        return False

    def answer(self) -> Answer:
        points = self.model.terms.resolve(self.shifted + self.origin, self.mu)
        return Answer(self.move, self.w, points, self.error, self.scales)

    def _begin_round(self, penalty: float) -> None:
        # A factorization needs no help where the loss curves, however slightly.
        metric = (self.scales.metric - self.model.system.diagonal * self.direct).clamp_(min=0)
        self.mu, self.proximal = self.scales.steps_under(penalty), metric / penalty**2
        self.shifted = torch.addcmul(self.image, self.mu, self.w)
        self.y = self.terms.multiplier(self.shifted, self.mu)

    def _net(self, y: Tensor) -> Tensor:
        return self.slope + self.terms.matrix.adjoint(y)

    def _minimize(self, goal: float, budget: int) -> tuple[int, float | None]:
        """Take Newton steps towards the round's minimum.

        Returns their number and, if they reached it, the net force without the proximal term's.
        """
        model, origin, blind = self.model, self.move.clone(), False
        for count in range(budget + 1):
            net, restoring = self._net(self.y), self.proximal * (self.move - origin)
            gradient = net + restoring
            left = self._relative(gradient)
            if count and left <= max(goal, self._infeasibility()) / 2:
                return count, self._relative(net)
            if blind:
                return count, self._relative(restoring) if left < _BLIND else left
            if count < budget:
                parts = envelope_hessian(self.terms, self.shifted, self.mu, self.scales.rows)
                shift = model.damping + self.proximal
                if not self.direct:
                    shift += self._affine_scaling(gradient)
                direction = model.system.factor(shift, parts)(-gradient)
                blind = not self._advance(direction, dot(gradient, direction))
        return budget, None

    def _affine_scaling(self, gradient: Tensor) -> Tensor:
        """The curvature at which an entry's force would take it just to its kink (Coleman and Li).

        Without it entries overshoot, the line search is short, and kinks are found few by few.
        """
        curvature = torch.zeros_like(gradient)
        for block, v, mu in zip(
            self.terms.blocks, *map(self.terms.split, (self.shifted, self.mu)), strict=True
        ):
            if (index := block.index) is not None and (kinks := block.kinks):
                force = gradient[index]
                distance = torch.minimum((v - kinks.left).abs(), (v - kinks.right).abs())
                own = (force.abs() / distance).minimum(1 / mu).nan_to_num_(0.0)
                curvature[index] += own * ~kinks.holds(v, mu)
        return curvature

    def _advance(self, direction: Tensor, descent: float) -> bool:
        """Go to the minimum along a direction. Returns False if rounding hid the descent."""
        change, curved = self.terms.matrix.times(direction), self.model.curved(direction)
        bend, start, before = (
            dot(direction, curved + self.proximal * direction),
            self.shifted,
            self.y,
        )
        noise = _EPSILON * dot(direction.abs(), self.scales.forces + self.model.gradient.abs())
        noise = 4 * (noise + dot(change.abs(), self.terms.each(_noise, start, self.mu)))

        def derivative(t: float) -> float:
            self.shifted = start.add(change, alpha=t)
            self.y = self.terms.multiplier(self.shifted, self.mu)
            return descent + t * bend + dot(change, self.y - before)

        t = _root(derivative, descent, noise)
        self.move.add_(direction, alpha=t)
        self.slope.add_(curved, alpha=t)
        self.image.add_(change, alpha=t)
        return -descent > noise

    def _infeasibility(self) -> float:
        """The largest distance between a map's value and its prox's output, over the row's size."""
        gaps = ((self.y - self.w) * self.mu / self.scales.rows).abs_()
        return float(gaps.max()) if len(gaps) else 0.0

    def _relative(self, forces: Tensor) -> float:
        return float((forces.abs() / self.scales.forces).max())


def _recentred(terms: Terms, image: Tensor) -> tuple[Terms, Tensor]:
    """The terms with their kinks counted from `image`, and the origin of each row."""
    blocks, origin = list(terms.blocks), image.clone()
    for i, (block, own) in enumerate(zip(terms.blocks, terms.split(origin), strict=True)):
        if (kinks := block.kinks) is None or kinks.ridge:
            own.zero_()
        else:
            moved = kinks._replace(left=kinks.left - own, right=kinks.right - own)
            blocks[i] = dataclasses.replace(block, kinks=moved)
    return Terms(blocks, terms.like), origin


def _noise(block: Block, v: Tensor, mu: Tensor) -> Tensor:
    """The rounding error of a block's multiplier."""
    epsilon = torch.finfo(block.dtype).eps
    if block.kinks is not None:
        return epsilon * v.abs() * block.kinks.curvature(v, mu)
    sizes = v.abs().view(block.shape)
    sizes = sizes.amax(block.dims, keepdim=True).expand(block.shape) if block.dims else sizes
    return epsilon * sizes.reshape(-1) / mu


def _root(derivative: Callable[[float], float], initial: float, noise: float) -> float:
    """Nearly the zero of an increasing function, which was last called with the result.

    The function is close to piecewise linear, with slopes of very different size. So a secant
    through the last two points, exact once they share a piece, takes turns with bisection.
    """
    low, high, last, t = 0.0, math.inf, (0.0, initial), 1.0
    for count in range(_MOST_TRIALS):
        value = derivative(t)
        is_bracketed = value < 0 and math.isclose(high, t, rel_tol=_FLAT_ENOUGH**3)
        if abs(value) <= noise - _FLAT_ENOUGH * initial or is_bracketed:
            return t
        low, high = (t, high) if value < 0 else (low, t)
        guess = t - value * (t - last[0]) / (value - last[1]) if value != last[1] else math.inf
        last = t, value
        if high == math.inf:
            if t > _LONGEST:
                return t
            t = min(guess, 10 * t) if guess > t else 2 * t
        elif low < guess < high and count % 4 != 3:
            t = guess
        else:
            t = math.sqrt(low * high) if low else high / 10
    derivative(low)
    return low
