"""The problems of the benchmark by name, each with its data."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import convex_regressions as fit
import convex_structures as shape
from convex_problem import Problem
from sklearn import datasets

from torch_sps.problems import load_libsvm


def diabetes() -> Any:
    return datasets.load_diabetes(return_X_y=True, scaled=False)


def cancer() -> Any:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return X, 2.0 * y - 1


def libsvm(name: str, dense: bool = False) -> tuple[Any, Any]:
    """Raises FileNotFoundError unless the folder TORCH_SPS_DATA holds the file."""
    data = load_libsvm(Path(os.environ.get("TORCH_SPS_DATA", "")) / name)
    return data.features.toarray() if dense else data.features, data.labels


SMALL: dict[str, Callable[[], Problem]] = {
    "lasso, diabetes": lambda: fit.lasso(*diabetes()),
    "non-negative least squares, diabetes": lambda: fit.non_negative_least_squares(*diabetes()),
    "ℓ1 Poisson regression, diabetes": lambda: fit.poisson(*diabetes()),
    "quantile regression, diabetes": lambda: fit.quantile(*diabetes()),
    "Huber regression, diabetes": lambda: fit.huber(*diabetes()),
    "Chebyshev regression, diabetes": lambda: fit.chebyshev(*diabetes()),
    "square-root lasso, diabetes": lambda: fit.square_root_lasso(*diabetes()),
    "SLOPE, diabetes": lambda: fit.slope(*diabetes()),
    "isotonic regression, diabetes": lambda: shape.isotonic_regression(*diabetes()),
    "elastic net, cancer": lambda: fit.elastic_net(*cancer()),
    "group lasso, cancer": lambda: fit.group_lasso(*cancer()),
    "ℓ1 logistic regression, cancer": lambda: fit.logistic(*cancer()),
    "SVM, cancer": lambda: fit.support_vectors(*cancer()),
    "graphical lasso, cancer": lambda: shape.graphical_lasso(cancer()[0]),
    "nearest correlation matrix, cancer": lambda: shape.nearest_correlation(cancer()[0]),
    "ℓ1 logistic regression, australian": lambda: fit.logistic(*libsvm("australian", dense=True)),
    "robust PCA, digits": shape.robust_pca,
    "matrix completion, digits": shape.matrix_completion,
    "isotropic TV in a box, camera": shape.denoising,
    "trend filter": shape.trend_filter,
    "fused lasso": shape.fused_lasso,
    "transport": shape.transport,
    "basis pursuit": shape.basis_pursuit,
    "portfolio": shape.portfolio,
    "maximum entropy": shape.maximum_entropy,
}

LARGE: dict[str, Callable[[], Problem]] = {
    "ℓ1 logistic regression, a9a": lambda: fit.logistic(*libsvm("a9a")),
    "SVM, a9a": lambda: fit.support_vectors(*libsvm("a9a")),
    "ℓ1 logistic regression, reuters": lambda: fit.logistic(*libsvm("reuters.trn.bz2"), 1e-4),
    "trend filter, 100,000 points": lambda: shape.trend_filter(100_000),
}
