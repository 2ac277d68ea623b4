"""One proximal Newton step: solve the damped model, then search along the move.

A move p that minimizes the model with the matrix B has gᵀp + Δ(regularizers) ≤ −pᵀBp. So the
objective falls if the loss exceeds its tangent by less than that, and the search needs no
regularizer's value.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.endings import NotFiniteError
from torch_sps.foundation.memory import refuse_unless_it_fits

from .._base import RUNNING
from .._derivatives import FlatParameters, Objective, Point
from .._vectors import dot, is_finite, norm
from ._infeasible import infeasible
from ._lagrangian import solve
from ._linear import BAND_SIZE, Dense, IndefiniteError, Products, Sparse, System, by_combs
from ._model import Answer, Model
from ._run import Evidence, Run
from ._scales import Scales
from ._structure import projected, structured
from ._terms import Block, bounds_of
from ._unbounded import review_long_move, review_ray, unbounded

_LEAST_DAMPING, _MOST_DAMPING = 1e-16, 1e30
#: Damping beyond this is for a loss that is not convex, and not for rounding.
_SLIGHT_DAMPING = 1e-4


class Options(NamedTuple):
    solver: str
    tolerance_grad: float | None
    #: The relative rounding error of the loss, once it has been evaluated.
    epsilon: Callable[[], float]


class ProximalStep:
    """One step's view of the problem. It changes `run` and `multipliers`, and nothing else."""

    def __init__(
        self,
        objective: Objective,
        params: FlatParameters,
        blocks: Sequence[Block],
        multipliers: list[Tensor],
        run: Run,
        options: Options,
    ) -> None:
        self.objective, self.params, self.blocks = objective, params, blocks
        self.multipliers, self.run, self.options = multipliers, run, options
        self.lower, self.upper = bounds_of(blocks, params.start)
        if bool((self.lower > self.upper).any()):
            raise infeasible([b.name for b in blocks if b.is_bound])
        self.start = self._expand()
        self.x, self.gradient = self.start.x.double(), self.start.gradient.double()
        self.epsilon = options.epsilon()

    def take(self) -> Tensor:
        """The new parameters."""
        run = self.run
        run.begin(self.start.loss, self._checksum(self.start), self.epsilon)
        if run.status != RUNNING:
            return self.start.x
        system = System(self._hessian(), self.x, self.options.solver)
        self._measure(system.diagonal)
        model, answer = self._solve(system)
        if self._scales.length(answer.move) > 1e3:
            review_long_move(model, answer, self._scales, self._loss_at)
        target = structured(self.blocks, self.x + answer.move, answer)
        move = target.clamp(self.lower, self.upper) - self.x
        promise = max(dot(p, model.curved(p)) for p in (move, answer.move))
        end, share = self._search(model, target, promise)
        self._refuse_runaway(model, end)
        run.extent = max(run.extent, float(self.x.abs().max()), float(end.x.abs().max()))
        run.judge(self._evidence(model, answer, move, promise, end, share))
        self._adapt_damping(move, promise, share)
        run.end_loss, run.end_checksum = end.loss, self._checksum(end)
        run.solver_iterations, self.multipliers = system.iterations, answer.multipliers
        return end.x

    def _expand(self) -> Point:
        start = self.objective.expand(self._held(self.params.start))
        if not start.finite:  # the loss's domain may begin where the constraints do
            start = self.objective.expand(self._held(projected(self.blocks, start.x.double())))
        if not start.finite:
            raise NotFiniteError(
                f"At the current parameters, moved inside their bounds, the loss is {start.loss} "
                f"and the gradient's norm is {start.gradient_norm}. Nothing was changed. Start "
                "where both are finite."
            )
        return start

    def _held(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds that the parameters can hold."""
        return self.params.rounded(x.to(self.lower).clamp(self.lower, self.upper))

    def _checksum(self, point: Point) -> float:
        x = point.x.double()
        return point.gradient_norm + norm(x) + sum(norm(b.image(x)) for b in self.blocks)

    def _hessian(self) -> Dense | Sparse | Products:
        objective, size = self.objective, len(self.x)

        def product(vector: Tensor) -> Tensor:
            return _finite(objective.product(vector.to(self.params.dtype)).double())

        products = Products(product, product, (size, size))
        if size >= BAND_SIZE and (found := by_combs(products, self.x, self.epsilon)) is not None:
            return found
        if not System.may_be_dense(size, self.options.solver):
            return products
        what, remedy = f"A dense Hessian of {size} parameters", 'Use solver="auto" or "cg".'
        refuse_unless_it_fits(what, size**2, torch.float64, self.x.device, remedy)
        matrix = _finite(objective.matrix().double())
        return Dense((matrix + matrix.T) / 2)

    def _solve(self, system: System) -> tuple[Model, Answer]:
        while self.run.damping < _MOST_DAMPING:
            damping = self._convex_damping(system)
            model = Model(
                self.x, self.gradient, system, damping, self.blocks, self.epsilon, self.start.loss
            )
            try:
                return model, solve(model, self.multipliers, self._scales, self.run.ceiling)
            except IndefiniteError:
                self.run.damping = max(self.run.damping * 10, _SLIGHT_DAMPING)
        raise NotFiniteError(
            "No damping makes the model convex. Nothing was changed. Check that your own "
            "operators are proxes of convex functions."
        )

    def _convex_damping(self, system: System) -> Tensor:
        """The run's damping, raised to little more than a convex model needs."""
        run, least = self.run, 4 * self.epsilon * system.diagonal

        def suffices(factor: float) -> bool:  # with a margin, or the model would be nearly flat
            return system.is_definite(0.8 * (factor * self._scales.metric + least))

        if not suffices(run.damping):
            if not suffices(_SLIGHT_DAMPING):
                self._measure(system.dominant(self._scales.metric))
                # Negative curvature among the entries that a regularizer holds is harmless.
                least = least + 1e3 * self._scales.metric * self._held_entries()
            low = high = run.damping
            while high < _MOST_DAMPING and not suffices(high):
                low, high = high, max(30 * high, self.epsilon)
            while high > max(1.5 * low, _SLIGHT_DAMPING):
                middle = math.sqrt(low * high)
                low, high = (low, middle) if suffices(middle) else (middle, high)
            run.damping = high
        return run.damping * self._scales.metric + least

    def _measure(self, curvature: Tensor) -> None:
        self._scales = Scales(self.blocks, self.x, self.gradient, curvature, self.multipliers)

    def _held_entries(self) -> Tensor:
        held = (self.x == self.lower) | (self.x == self.upper)
        for block in self.blocks:
            if (index := block.index) is not None:
                held[index] |= self.x[index] == 0
        return held & (self._pull(self.multipliers) != 0)

    def _pull(self, multipliers: Sequence[Tensor]) -> Tensor:
        pairs = zip(self.blocks, multipliers, strict=True)
        return sum((block.matrix.adjoint(y) for block, y in pairs), torch.zeros_like(self.x))

    def _search(self, model: Model, target: Tensor, promise: float) -> tuple[Point, float]:
        """A point on the way to `target` with a lower objective, and its share of the way."""
        start, share, self.run.trials, finite = self.start, 1.0, 0, False
        sizes = self.gradient.abs() + model.system.diagonal * self.x.abs()
        blur = 16 * self.epsilon * (abs(start.loss) + dot(sizes, self.x.abs()))
        while self.run.trials < 60:
            x = self._held(target if share == 1 else self.x.lerp(target, share))
            if torch.equal(x, start.x):
                if finite or not self.run.trials:
                    return start, float(share == 1)
                break
            self.run.trials += 1
            end, move = self.objective.evaluate(x), x.double() - self.x
            if not end.finite:  # often the domain ends at the very bound where the target is
                share *= 0.9 if share == 1 else 0.5 if share > 0.1 else 0.1
                continue
            finite, allowed = True, 0.9 * share * promise
            excess = end.loss - start.loss - dot(self.gradient, move)
            if abs(excess - allowed) <= blur:  # the gradients still tell what the losses cannot
                excess = dot(end.gradient.double() - self.gradient, move) / 2
                allowed += 8 * self.epsilon * dot(sizes, move.abs())
            if excess <= allowed:
                return end, share
            share *= min(max(allowed / excess / 2, 0.1), 0.5)
        if finite or self.run.step > 1:
            return start, 0.0
        raise NotFiniteError(
            f"The loss or its gradient was not finite at any of {self.run.trials} trial points, "
            "however close. Nothing was changed. Start further inside the loss's domain."
        )

    def _evidence(
        self, model: Model, answer: Answer, move: Tensor, promise: float, end: Point, share: float
    ) -> Evidence:
        metric, taken = answer.scales.metric, end.x.double() - self.x
        pull, gradient = self._pull(answer.multipliers), end.gradient.double()
        if share == 1:
            surprise = gradient - self.gradient - model.system.hessian.times(taken)
            decrement = promise + dot(surprise, surprise / metric)
        else:
            decrement = promise + dot(move, metric * move)
        pairs = zip(answer.multipliers, answer.outputs, strict=True)
        work = sum(dot(y.abs(), z.abs()) for y, z in pairs)
        tolerance = self.options.tolerance_grad
        return Evidence(
            decrement * max(1.0, self.run.damping / _SLIGHT_DAMPING),
            change=end.loss - self.start.loss + dot(pull, taken),
            error=answer.error,
            objective=abs(end.loss) + work + dot(gradient.abs(), end.x.double().abs()),
            energy=answer.scales.energy * len(move),
            epsilon=self.epsilon,
            within_tolerance=None
            if tolerance is None
            else share == 1 and norm(gradient + pull) <= tolerance,
            is_flat=promise > 0
            and dot(move, 8 * self.epsilon * model.system.diagonal * move) > promise,
            vanished=float(answer.move.abs().max()) * max(self.run.damping, 1)
            <= 1e-30 * self.run.extent,
        )

    def _adapt_damping(self, move: Tensor, promise: float, share: float) -> None:
        run = self.run
        if share >= 0.9:
            run.damping /= 100
        elif share < 0.25:  # enough for the next move to be about as long as this one was let be
            length = dot(move, self._scales.metric * move)
            run.damping += (promise / length if length else 0.0) * (0.25 / (share or 1e-3) - 1)
        run.damping = min(max(run.damping, _LEAST_DAMPING), _MOST_DAMPING / 100)

    def _loss_at(self, x: Tensor) -> float:
        return self.objective.evaluate(self._held(x)).loss

    def _refuse_runaway(self, model: Model, end: Point) -> None:
        """A loss that bends down, or flattens out, can fall without end in modest steps."""
        move, start = end.x.double() - self.x, self.start.loss
        if end.loss < min(2 * start, 0) and dot(move, model.system.hessian.times(move)) < 0:
            review_ray(model, move, self._scales, self._loss_at)
        largest = torch.finfo(self.params.dtype).max
        far = float(end.x.abs().max()) > max(largest**0.4, float(self.x.abs().max()))
        if end.loss < start and (far or end.loss < -(largest**0.8)):
            raise unbounded()


def _finite(values: Tensor) -> Tensor:
    if not is_finite(values):
        raise NotFiniteError(
            "The loss's second derivatives are not finite at the current parameters. Nothing was "
            "changed. Start further inside its domain, or keep a bound a little away from its edge."
        )
    return values
