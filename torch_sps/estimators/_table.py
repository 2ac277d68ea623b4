"""A user's samples as the solvers want them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from torch_sps.problems.robust import Model, RobustProblem, as_design_matrix

#: With this share of non-zeros a dense copy is hardly larger, and its products are far faster.
_DENSE = 0.3


class Table:
    """The rows that have weight, with one two-class problem for each class against the rest."""

    def __init__(
        self, x: Any, classes: np.ndarray, weights: np.ndarray, count: int, has_intercept: bool
    ) -> None:
        """`classes` has each row's number, of `count`."""
        if not weights.all():
            x, classes, weights = x[weights > 0], classes[weights > 0], weights[weights > 0]
        if sp.issparse(x) and x.nnz > _DENSE * x.shape[0] * x.shape[1]:
            x = x.toarray()
        shares = weights / weights.sum()
        # The intercept absorbs a shift, and columns far from zero are all but collinear with it.
        self._centre = np.zeros(x.shape[1])
        if has_intercept and not sp.issparse(x):
            self._centre = shares @ x
            x = x - self._centre
        self._features, self._shares = as_design_matrix(x), torch.from_numpy(shares)
        positives = range(count) if count > 2 else [1]
        self._labels = [torch.from_numpy(np.where(classes == k, 1.0, -1.0)) for k in positives]
        self._has_intercept = has_intercept

    def problems(self, radius: float, flip_cost: float, l1: float) -> list[RobustProblem]:
        options = float(radius), float(flip_cost), float(l1), self._has_intercept
        return [RobustProblem(self._features, y, self._shares, *options) for y in self._labels]

    def coefficients(self, models: list[Model]) -> tuple[np.ndarray, np.ndarray]:
        """For the user's own features."""
        weights = np.stack([model.weights.numpy() for model in models])
        return weights, np.array([model.intercept for model in models]) - weights @ self._centre

    def models(self, weights: np.ndarray, intercepts: np.ndarray) -> list[Model]:
        shifted = (intercepts + weights @ self._centre) * self._has_intercept
        return [
            Model(torch.tensor(w, device="cpu").double(), float(b))
            for w, b in zip(weights, shifted, strict=True)
        ]

    def spread(self) -> float:
        """The root mean square distance of the rows from their mean, or 1 if all are alike."""
        means = self._features.rmatvec(self._shares)
        variance = self._features.gram_diagonal(self._shares).sum() - means.square().sum()
        return float(variance.clamp(min=0).sqrt()) or 1.0

    def signal(self) -> float:
        """The norm of the loss's gradient at w = 0, above which the weights vanish. 1 if zero."""
        norms = []
        for problem in self.problems(1.0, np.inf, 0.0):
            errors = (-problem.margins(problem.without_features())).sigmoid()
            norms.append(
                float(self._features.rmatvec(self._shares * problem.labels * errors).norm())
            )
        return max(norms) or 1.0
