"""Newton's method on the smoothed problem, whose every step also gives a point of the dual.

The smoothing is sharpened as the run goes on. Each kink's curvature comes from an estimate of its
sign that takes Newton steps too (Chan, Golub and Mulet's method for total variation). That keeps
the steps long, however sharp the kinks are.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.problems._matrix import DesignMatrix
from torch_sps.problems.robust._problem import Model, RobustProblem
from torch_sps.problems.robust._smoothed import Point, Smoothed

#: The first smoothing, as a share of the objective, from zero and from a nearby problem's solution.
_COLD, _WARM = 1e-2, 1e-3
#: The smoothing falls by this factor after a full step that gained less than this share of it.
_FALL, _CENTRED = 0.2, 0.1
#: Armijo's condition, and the most halvings of a step.
_DECREASE, _HALVINGS = 1e-4, 30
#: A bound is worth its two products once a step gains less than this many times the tolerance.
_NEAR = 30.0
#: Up to the first width a factorization takes milliseconds. Up to the second it fits in memory, and
#: pays if the data has about as many entries as the Hessian.
_NARROW, _WIDE = 1000, 4000


class Fit(NamedTuple):
    model: Model
    objective: float
    #: The optimum is proved not to be below it.
    bound: float
    steps: int

    @property
    def gap(self) -> float:
        """The most by which the objective can exceed the optimum, relative to the optimum."""
        return max(self.objective / self.bound - 1, 0.0) if self.bound > 0 else math.inf


def suits_cholesky(features: DesignMatrix) -> bool:
    width = features.shape[1]
    return width <= _NARROW or (width <= _WIDE and width**2 <= 10 * features.values.numel())


def solve(
    problem: RobustProblem,
    tol: float,
    max_steps: int,
    start: Model | None = None,
    by_cholesky: bool | None = None,
) -> Fit:
    """The best model and the best bound, once their gap is `tol` or the steps have run out."""
    by_cholesky = suits_cholesky(problem.features) if by_cholesky is None else by_cholesky
    model = problem.without_features() if start is None else start
    best = Fit(model, problem.objective(model), 0.0, 0)
    smoothed, level = Smoothed(problem), (_COLD if start is None else _WARM) * best.objective
    smoothed.sharpen(level)
    margins = problem.margins(model)
    slack = problem.best_lam(model, margins) - float(model.weights.norm())
    point = smoothed.at(
        torch.cat([model.weights, margins.new_tensor([model.intercept, slack])]), margins
    )
    signs = point.u / point.roots

    for count in range(1, max_steps + 1):
        gradient, hessian, bends = smoothed.derivatives(point, signs)
        step = -(hessian.solve_by_cholesky if by_cholesky else hessian.solve_by_cg)(gradient)
        decrement = -float(gradient @ step)
        if not math.isfinite(decrement):
            break
        of_margins = problem.margins(Model(step[:-2], float(step[-2])))
        of_u = smoothed.change_in_u(point, step, of_margins)
        signs = (point.u / point.roots).addcmul_(bends, of_u).clamp_(-1, 1)
        # These are the dual variables after a full step, which meet its equations exactly.
        errors = (-point.margins).sigmoid_()
        errors, flips = errors - errors * (1 - errors) * of_margins, (1 + signs[len(step) :]) / 2

        point, is_full = _search(smoothed, point, step, of_margins, decrement)
        best = best._replace(steps=count)
        if decrement < _NEAR * tol * point.value or count == max_steps:
            best = best._replace(bound=max(best.bound, problem.lower_bound(errors, flips)))
            if (objective := problem.objective(model := smoothed.model(point))) < best.objective:
                best = best._replace(model=model, objective=objective)
            if best.gap <= tol:
                break
        if is_full and decrement < _CENTRED * level and level > _rounding(point):
            smoothed.sharpen(level := level * _FALL)
            point = smoothed.at(point.x, point.margins)
    return best


def _search(
    smoothed: Smoothed, point: Point, step: Tensor, of_margins: Tensor, decrement: float
) -> tuple[Point, bool]:
    """The next point, and whether the whole step was taken."""
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        trial = smoothed.at(point.x + length * step, point.margins + length * of_margins)
        if trial.value <= point.value - _DECREASE * length * decrement + _rounding(point):
            return trial, not halvings
    return point, False


def _rounding(point: Point) -> float:
    return 16 * torch.finfo(point.x.dtype).eps * point.value
