"""Robust logistic regression at one radius."""

import math
import numbers
from typing import Any, ClassVar

from sklearn.utils._param_validation import Interval

from torch_sps.estimators._base import POSITIVE, RobustClassifier


class RobustLogisticRegression(RobustClassifier):
    """Logistic regression on the worst data within a Wasserstein distance of yours.

    An adversary may move samples, at the cost of their distance, and flip labels, at `flip_cost`
    each. Its mean cost a sample is at most `radius`. With margins z = y (xᵀw + b), that is

        min over w, b, λ:   radius·λ + mean [log(1 + e⁻ᶻ) + max(z − flip_cost·λ, 0)] + l1·‖w‖₁
        subject to ‖w‖₂ ≤ λ

    Both costs are in the features' units. More than two classes are fitted one against the rest.
    Every fit ends within `tol` of the optimum, by proof, or warns.

    Args:
        radius: The adversary's budget. It can flip up to the share `radius / flip_cost` of labels.
        flip_cost: `math.inf` trusts the labels.
        l1: The weight of the ℓ1 penalty, which makes exact zeros.
        fit_intercept: Whether there is a b. It has no penalty.
        class_weight: A dict from labels to weights, or `"balanced"`.
        solver: `"newton-cholesky"` or `"newton-cg"`, between which `"auto"` picks by the data's
            shape. The library's general optimizers, `"adan"`, `"ps"` and `"sps"`, are slower.
        tol: The relative gap to prove.
        max_iter: The most steps. By default 100 for a Newton method, and 5,000 for the others.
        warm_start: Start from the previous fit, if it has the same shape.
        random_state: For the batches of `"sps"`.

    Attributes:
        classes_: The labels, sorted.
        coef_: w, with one row for two classes, or else one for each.
        intercept_: b, for each row of `coef_`.
        gap_: The most by which the objective can exceed the optimum, relative to it.
        n_iter_: The steps taken for each row of `coef_`.
        solver_: The solver that ran.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **RobustClassifier._parameter_constraints,
        "radius": [POSITIVE],
        "flip_cost": [Interval(numbers.Real, 0, math.inf, closed="right")],
        "warm_start": ["boolean"],
    }

    def __init__(
        self,
        radius: float = 1e-3,
        *,
        flip_cost: float = 2.0,
        l1: float = 1e-4,
        fit_intercept: bool = True,
        class_weight: Any = None,
        solver: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        warm_start: bool = False,
        random_state: Any = None,
    ) -> None:
        self.radius, self.flip_cost, self.l1 = radius, flip_cost, l1
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.solver, self.tol, self.max_iter = solver, tol, max_iter
        self.warm_start, self.random_state = warm_start, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "RobustLogisticRegression":
        """Fit to an array, a sparse matrix or a DataFrame. Only the weights' ratios matter."""
        with self._unchanged_on_error():
            X, y, weights = self._read(X, y, sample_weight)
            table, starts = self._table(X, y, weights), None
            shape = (len(self.classes_) if len(self.classes_) > 2 else 1, X.shape[1])
            if self.warm_start and hasattr(self, "coef_") and self.coef_.shape == shape:
                starts = table.models(self.coef_, self.intercept_)
            self._solve(table, self.radius, self.flip_cost, starts)
        self._warn_unless_proved(self.gap_, self.tol)
        return self
