"""One proximal Newton step: solve the damped model, then search along the move.

A move p that minimizes the model with the matrix B has gᵀp + Δ(regularizers) ≤ −pᵀBp. So the
objective falls if the loss exceeds its tangent by less than that, and the search needs no
regularizer's value.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.endings import NotFiniteError
from torch_sps.linalg.bordered import MOST_PROBES, SPARSE_SIZE, Patterns
from torch_sps.linalg.matrices import Dense, Matrix, Products
from torch_sps.linalg.vectors import dot, is_finite, norm
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.smooth import Objective, Point
from torch_sps.objective.terms import Terms
from torch_sps.run.certificates import Field, refuse_crossed_bounds
from torch_sps.run.check import ULPS

from ._diagnosis import refuse_unsolvable
from ._model import FIRST_DAMPING, Answer, Model
from ._multipliers import solve
from ._scales import Scales, prior_weights
from ._structure import projected, structured
from ._system import IndefiniteError, System, refuse_too_large

_LEAST_DAMPING, _MOST_DAMPING = 1e-18, 1e30
#: Damping beyond this is for a loss that is not convex, and not for rounding.
SLIGHT_DAMPING = 1e-4
#: The factor by which λ falls after a full step.
_RELIEF = 100
#: The entries that a regularizer holds are damped this heavily if the model is not convex.
_HELD_DAMPING = 1e3
#: A model is convex with this share of its damping too, or it would be nearly flat.
_MARGIN = 0.8
#: The share of the predicted reduction that the loss's excess over its tangent may take.
_EXCESS = 0.9
_MOST_TRIALS = 60
#: A move of so many times x's size may be a ray. At the start, that size may be far too small.
_LONG_MOVE, _LONG_FIRST_MOVE = 30.0, 1e5


@dataclasses.dataclass
class State:
    """All that the method remembers but the duals."""

    #: λ, the multiple of the metric that is added to the Hessian.
    damping: float = FIRST_DAMPING
    #: The most error that the next model may be left with.
    ceiling: float = 1.0
    #: The largest `Scales.share` of the run, and an upper bound on the objective's change in it.
    extent: float = 0.0
    level: float = 0.0
    # Of the last step.
    loss: float = math.inf
    decrement: float = math.inf
    error: float = math.inf
    trials: int = 0
    solver_iterations: int = 0


class Report(NamedTuple):
    model: Model
    answer: Answer
    #: The move to the model's solution, pᵀBp for it, and the share of it that was taken.
    move: Tensor
    predicted: float
    share: float
    end: Point


class ProximalStep:
    """One step's view of the problem. It changes `state`, and nothing else."""

    def __init__(
        self, objective: Objective, params: FlatParameters, terms: Terms, state: State
    ) -> None:
        self.objective, self.params, self.terms, self.state = objective, params, terms, state
        self.lower, self.upper = terms.bounds(params.dtype)
        refuse_crossed_bounds(terms, self.lower, self.upper)
        self.start = self._expand()
        self.x, self.gradient = self.start.x.double(), self.start.gradient.double()

    def take(
        self, y: Tensor, solver: str, epsilon: float, is_first: bool, patterns: Patterns
    ) -> Report:
        system = System(self._hessian(solver, epsilon, patterns), self.x, solver, epsilon, patterns)
        if not self.gradient.any() and all(block.op.is_constraint for block in self.terms.blocks):
            y, self.state.ceiling = 0 * y, 0.0  # there is only the nearest feasible point to find
        prior = prior_weights(self.terms, self.gradient, system.diagonal)
        self.scales = Scales(self.terms, self.x, y, self.gradient, system.diagonal, prior)
        model, answer = self._solve(system, y, epsilon)
        # Only the damping ends a move along a ray. A loss that bends down makes that a short one.
        damped = dot(answer.move, model.damping * answer.move)
        curved = dot(answer.move, system.hessian.times(answer.move))
        is_long = self.scales.length(answer.move) > (_LONG_FIRST_MOVE if is_first else _LONG_MOVE)
        # x's size grows as it runs off, but a negative loss that still doubles gives it away.
        is_undamped = self.state.damping < FIRST_DAMPING
        is_long |= is_undamped and dot(self.gradient, answer.move) < self.start.loss < 0
        if (is_long and damped > curved) or curved < self.start.loss < 0:
            self.diagnose(model, answer.move)
        target = structured(self.terms, self.x + answer.move, answer)
        move = target.clamp(self.lower, self.upper) - self.x
        predicted = max(dot(p, model.curved(p)) for p in (move, answer.move))
        end, share = self._search(model, target, predicted, is_first)
        self.state.solver_iterations = system.iterations
        return Report(model, answer, move, predicted, share, end)

    def diagnose(self, model: Model, direction: Tensor | None) -> bool:
        """Raise if there is no solution. Returns whether the constraints are known to meet."""

        def gradient_at(x: Tensor) -> Tensor:
            return self.objective.evaluate(self.admitted(x)).gradient.double()

        field = Field(gradient_at, self.start.loss, self.params.dtype, model.epsilon)
        return refuse_unsolvable(self.terms, field, self.x, direction, model.system.diagonal)

    def adapt_damping(self, report: Report) -> None:
        state, move, share = self.state, report.move, report.share
        if share >= _EXCESS:
            state.damping /= _RELIEF
        elif share < 1 / 4:  # enough for the next move to be about as long as this one was let be
            curvature = report.predicted / (dot(move, self.scales.metric * move) or math.inf)
            state.damping += curvature * (1 / 4 / (share or 1e-3) - 1)
        state.damping = min(max(state.damping, _LEAST_DAMPING), _MOST_DAMPING / _RELIEF)

    def admitted(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds that the parameters can hold."""
        return self.params.rounded(x.to(self.lower).clamp(self.lower, self.upper))

    def fingerprint(self, point: Point) -> list[float]:
        x = point.x.double()
        return [point.loss, point.gradient_norm + norm(x) + norm(self.terms.image(x))]

    def _expand(self) -> Point:
        start = self.objective.expand(self.admitted(self.params.start))
        if not start.finite:  # the loss's domain may begin where the constraints do
            start = self.objective.expand(self.admitted(projected(self.terms, start.x.double())))
        if not start.finite:
            raise NotFiniteError(
                f"At the current parameters, moved inside their bounds, the loss is {start.loss} "
                f"and the gradient's norm is {start.gradient_norm}. Nothing was changed. Start "
                "where both are finite."
            )
        return start

    def _hessian(self, solver: str, epsilon: float, patterns: Patterns) -> Matrix:
        objective, size = self.objective, len(self.x)

        def product(vector: Tensor) -> Tensor:
            return _finite(objective.product(vector.to(self.params.dtype)).double())

        products = Products(product, product, (size, size))
        most = min(size, MOST_PROBES)
        if size >= SPARSE_SIZE and (
            found := patterns.entries.read(products, self.x, epsilon, most)
        ):
            return found
        if not System.may_be_dense(size, solver):
            return products
        refuse_too_large("dense", size, size**2, self.x.device)
        matrix = _finite(objective.matrix().double())
        return Dense((matrix + matrix.T) / 2)

    def _solve(self, system: System, y: Tensor, epsilon: float) -> tuple[Model, Answer]:
        state = self.state
        while state.damping < _MOST_DAMPING:
            damping = self._convex_damping(system, y, epsilon)
            model = Model(self.x, self.gradient, system, damping, self.terms, epsilon)
            try:
                return model, solve(model, y, self.scales, state.ceiling)
            except IndefiniteError:
                state.damping = max(state.damping * 10, SLIGHT_DAMPING)
        raise NotFiniteError(
            "No damping makes the model convex. Nothing was changed. Check that your own "
            "operators are proxes of convex functions."
        )

    def _convex_damping(self, system: System, y: Tensor, epsilon: float) -> Tensor:
        """The run's damping, raised to little more than a convex model needs."""
        state, metric, least = self.state, self.scales.metric, epsilon * system.diagonal

        def suffices(factor: float) -> bool:
            return system.is_definite(_MARGIN * (factor * metric + least))

        if not suffices(state.damping):
            if not suffices(SLIGHT_DAMPING):
                # Negative curvature among the entries that a regularizer holds is harmless.
                least = least + _HELD_DAMPING * metric * self._held_entries(y)
            low = high = state.damping
            while high < _MOST_DAMPING and not suffices(high):
                low, high = high, max(30 * high, epsilon)
            while high > max(1.5 * low, SLIGHT_DAMPING):
                middle = math.sqrt(low * high)
                low, high = (low, middle) if suffices(middle) else (middle, high)
            state.damping = high
        return state.damping * metric + least

    def _held_entries(self, y: Tensor) -> Tensor:
        on_bound = (self.x == self.lower) | (self.x == self.upper)
        held = on_bound & (self.terms.matrix.adjoint(y) != 0)
        for block in self.terms.blocks:
            if (index := block.index) is not None and not block.is_bound:
                held[index] |= self.x[index] == 0
        return held

    def _search(
        self, model: Model, target: Tensor, predicted: float, is_first: bool
    ) -> tuple[Point, float]:
        """A point on the way to `target` with a lower objective, and its share of the way."""
        state, start, share, finite = self.state, self.start, 1.0, False
        terms = self.gradient.abs() + model.system.diagonal * self.x.abs()
        noise = 2 * ULPS * model.epsilon * (abs(start.loss) + dot(terms, self.x.abs()))
        for state.trials in range(_MOST_TRIALS):
            x = self.admitted(target if share == 1 else self.x.lerp(target, share))
            if torch.equal(x, start.x):
                if finite or not state.trials:
                    return start, float(share == 1)
                break
            end, move = self.objective.evaluate(x), x.double() - self.x
            if not end.finite:  # often the domain ends at the very bound where the target is
                share *= _EXCESS if share == 1 else 0.5 if share > 0.1 else 0.1
                continue
            finite, allowed = True, _EXCESS * share * predicted
            excess = end.loss - start.loss - dot(self.gradient, move)
            if abs(excess - allowed) <= noise:  # the gradients still tell what the losses cannot
                excess = dot(end.gradient.double() - self.gradient, move) / 2
                allowed += ULPS * model.epsilon * dot(terms, move.abs())
            if excess <= allowed:
                state.trials += 1
                return end, share
            share *= min(max(allowed / excess / 2, 0.1), 0.5)
        if finite or not is_first:
            return start, 0.0
        raise NotFiniteError(
            f"The loss or its gradient was not finite at any of {state.trials} trial points, "
            "however close. Nothing was changed. Start further inside the loss's domain."
        )


def _finite(values: Tensor) -> Tensor:
    if not is_finite(values):
        raise NotFiniteError(
            "The loss's second derivatives are not finite at the current parameters. Nothing was "
            "changed. Start further inside its domain, or keep a bound a little away from its edge."
        )
    return values
