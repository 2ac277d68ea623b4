"""What the two classifiers share: reading a table, fitting one setting, and predicting."""

import contextlib
import itertools
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from torch_sps.estimators import _solvers as solvers
from torch_sps.estimators._table import Table
from torch_sps.problems.robust import Model, RobustProblem, suits_cholesky

POSITIVE = Interval(numbers.Real, 0, math.inf, closed="neither")


class RobustClassifier(ClassifierMixin, BaseEstimator):
    l1: float
    fit_intercept: bool
    class_weight: Any
    solver: str
    tol: float
    max_iter: int | None
    random_state: Any

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "l1": [Interval(numbers.Real, 0, math.inf, closed="left")],
        "fit_intercept": ["boolean"],
        "class_weight": [dict, StrOptions({"balanced"}), None],
        "solver": [StrOptions({"auto", *solvers.MOST_STEPS})],
        "tol": [POSITIVE],
        "max_iter": [Interval(numbers.Integral, 1, None, closed="left"), None],
        "random_state": ["random_state"],
    }

    def decision_function(self, X: Any) -> np.ndarray:
        """xᵀw + b for each row: for the second class if there are two, or else for each."""
        check_is_fitted(self)
        scores = validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T
        scores = np.asarray(scores) + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest of the labels that `fit` was given."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`. With more than two, their sigmoids are normalized."""
        scores = self.decision_function(X)
        return softmax(log_expit(np.c_[-scores, scores] if scores.ndim == 1 else scores), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return np.log(self.predict_proba(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @contextlib.contextmanager
    def _unchanged_on_error(self) -> Iterator[None]:
        """A fit that fails, or is interrupted, leaves the previous one whole."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """The checked features, labels and weights. It sets `classes_`."""
        self._validate_params()
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        self.classes_ = np.unique(y)
        return X, y, weights

    def _table(self, X: Any, y: np.ndarray, weights: np.ndarray) -> Table:
        classes, count = np.searchsorted(self.classes_, y), len(self.classes_)
        totals = np.bincount(classes, weights, count)
        if self.class_weight == "balanced":
            weights = weights / np.where(totals > 0, totals, 1)[classes]
        elif self.class_weight is not None:
            factors = compute_class_weight(
                self.class_weight, classes=self.classes_, y=self.classes_
            )
            weights = weights * factors[classes]
        if (weights < 0).any():
            raise ValueError(f"class_weight must not be negative; got {self.class_weight}.")
        if len(present := np.unique(y[weights > 0])) < 2:
            found = f"only one class, {present.tolist()[0]!r}" if len(present) else "none"
            raise ValueError(
                f"Fitting needs samples of at least two classes whose weights are not zero, but "
                f"there is {found}."
            )
        return Table(X, classes, weights, count, self.fit_intercept)

    def _solve(
        self, table: Table, radius: float, flip_cost: float, starts: list[Model] | None
    ) -> None:
        """Fit each class against the rest, and leave the result in the attributes."""
        problems = table.problems(radius, flip_cost, self.l1)
        self.solver_ = self._solver_for(problems[0])
        steps = self.max_iter or solvers.MOST_STEPS[self.solver_]
        seed = check_random_state(self.random_state).randint(2**31) if self.solver_ == "sps" else 0
        fits = [
            solvers.fit(problem, self.solver_, self.tol, steps, start, seed)
            for problem, start in itertools.zip_longest(problems, starts or ())
        ]
        self.coef_, self.intercept_ = table.coefficients([fit.model for fit in fits])
        self.n_iter_ = np.array([fit.steps for fit in fits])
        self.gap_ = max(fit.gap for fit in fits)

    def _solver_for(self, problem: RobustProblem) -> str:
        if self.solver != "auto":
            return self.solver
        return "newton-cholesky" if suits_cholesky(problem.features) else "newton-cg"

    def _warn_unless_proved(self, gap: float, tol: float, of: str = "The fit") -> None:
        if not gap <= tol:
            remedy = 'use solver="auto", ' * (self.solver != "auto")
            warnings.warn(
                f"{of} is proved only to within {gap:.1e} of the optimum, not {tol:g}. To "
                f"get closer, {remedy}raise max_iter, or scale the features.",
                ConvergenceWarning,
                stacklevel=3,
            )
