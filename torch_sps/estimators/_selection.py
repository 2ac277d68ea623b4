"""Robust logistic regression with its radius and flip cost chosen by cross-validation."""

import copy
import math
import numbers
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import check_scoring, log_loss, make_scorer
from sklearn.model_selection import check_cv
from sklearn.utils._param_validation import Interval

from torch_sps.estimators._base import RobustClassifier
from torch_sps.estimators._table import Table

#: The default radii run between these shares of the one at which the weights vanish.
_LARGEST, _SMALLEST = 0.4, 0.004
#: The default flip costs, as shares of the rows' distance from their mean.
_FLIP_COSTS = (math.inf, 0.3)
#: A fold only ranks the settings, so it is fitted to this many times the tolerance.
_ROUGHLY = 10


class RobustLogisticRegressionCV(RobustClassifier):
    """`RobustLogisticRegression`, at the radius and flip cost that score best on held-out folds.

    The first fold goes down the radii, starting each fit from the one before, and each later fold
    starts from its predecessor. The folds are fitted to ten times `tol`, and the best pair is then
    fitted to all the data. The default grid follows the features' units.

    Args:
        radii: The radii to try, or how many: evenly in the logarithm, from 0.4 to 0.004 of the
            radius at which the weights vanish.
        flip_costs: The flip costs to try. By default infinity, and 0.3 of the rows' root mean
            square distance from their mean.
        cv: A number of stratified folds, a splitter, or pairs of training and test rows.
        scoring: A scorer or its name. By default it is the log-loss. Accuracy can pick a radius
            at which the weights have all but vanished.

    The other arguments are those of `RobustLogisticRegression`, and so are most attributes.

    Attributes:
        radius_: The chosen radius.
        flip_cost_: The chosen flip cost.
        radii_: The radii that were tried, from the largest.
        flip_costs_: The flip costs that were tried.
        scores_: By fold, flip cost and radius.
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **RobustClassifier._parameter_constraints,
        "radii": [Interval(numbers.Integral, 1, None, closed="left"), "array-like"],
        "flip_costs": ["array-like", None],
        "cv": ["cv_object"],
        "scoring": [str, callable, None],
    }

    def __init__(
        self,
        radii: Any = 5,
        *,
        flip_costs: Any = None,
        l1: float = 1e-4,
        fit_intercept: bool = True,
        class_weight: Any = None,
        cv: Any = None,
        scoring: Any = None,
        solver: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.radii, self.flip_costs, self.l1 = radii, flip_costs, l1
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.cv, self.scoring = cv, scoring
        self.solver, self.tol = solver, tol
        self.max_iter, self.random_state = max_iter, random_state

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "RobustLogisticRegressionCV":
        """Fit as `RobustLogisticRegression` does. `groups` goes to the splitter."""
        with self._unchanged_on_error():
            X, y, weights = self._read(X, y, sample_weight)
            table = self._table(X, y, weights)
            self._choose_grid(table)
            self.scores_, gap = self._cross_validate(
                X, y, weights, sample_weight is not None, groups
            )
            means = self.scores_.mean(0)
            if np.isnan(means).all():
                raise ValueError("Every setting has a score of NaN on some fold. Use fewer folds.")
            # Of equal scores, the first has the largest radius.
            at_radius, at_cost = np.argwhere(np.isclose(means, np.nanmax(means), 1e-12, 0).T)[0]
            self.radius_ = float(self.radii_[at_radius])
            self.flip_cost_ = float(self.flip_costs_[at_cost])
            self._solve(table, self.radius_, self.flip_cost_, None)
        self._warn_unless_proved(gap, _ROUGHLY * self.tol, "One of the folds' fits")
        self._warn_unless_proved(self.gap_, self.tol)
        return self

    def _choose_grid(self, table: Table) -> None:
        radii, costs = self.radii, self.flip_costs
        if isinstance(radii, numbers.Integral):
            radii = table.signal() * np.geomspace(_LARGEST, _SMALLEST, int(radii))
        costs = table.spread() * np.array(_FLIP_COSTS) if costs is None else costs
        radii, costs = np.asarray(radii, float), np.asarray(costs, float)
        if radii.ndim != 1 or not (len(radii) and ((radii > 0) & (radii < math.inf)).all()):
            raise ValueError(f"radii must list positive, finite numbers; got {self.radii!r}.")
        if costs.ndim != 1 or not (len(costs) and (costs > 0).all()):
            raise ValueError(f"flip_costs must list positive numbers; got {self.flip_costs!r}.")
        self.radii_, self.flip_costs_ = np.sort(radii)[::-1], costs

    def _cross_validate(
        self, X: Any, y: np.ndarray, weights: np.ndarray, is_weighted: bool, groups: Any
    ) -> tuple[np.ndarray, float]:
        """The scores, and the largest gap among the fits."""
        # A fold may lack a rare class, so the loss is told all the labels.
        by_loss = make_scorer(
            log_loss, response_method="predict_proba", greater_is_better=False, labels=self.classes_
        )
        trial, scorer = copy.copy(self), check_scoring(self, self.scoring or by_loss)
        trial.__dict__.pop("feature_names_in_", None)  # it is scored on arrays
        trial.tol = _ROUGHLY * self.tol
        known: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        scores, gap, grid = [], 0.0, (len(self.flip_costs_), len(self.radii_))
        for train, test in check_cv(self.cv, y, classifier=True).split(X, y, groups):
            table, held_out = self._table(X[train], y[train], weights[train]), (X[test], y[test])
            options = {"sample_weight": weights[test]} if is_weighted else {}
            for cost, radius in np.ndindex(grid):
                nearest = known.get((cost, radius)) or known.get((cost, radius - 1))
                starts = None if nearest is None else table.models(*nearest)
                trial._solve(table, self.radii_[radius], self.flip_costs_[cost], starts)
                known[cost, radius], gap = (trial.coef_, trial.intercept_), max(gap, trial.gap_)
                scores.append(scorer(trial, *held_out, **options))
        return np.reshape(scores, (-1, *grid)), gap
