"""The objective, and the lower bounds that points of its dual prove."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_sps.problems._matrix import DesignMatrix
from torch_sps.prox.numerics import soft_threshold

#: Newton's method on the dual's one constraint converges from above, in two or three steps.
_MOST_SCALINGS = 30
#: The share of a class that has no samples, as in a fold of a rare one.
_RAREST = 1e-12


class Model(NamedTuple):
    weights: Tensor
    intercept: float = 0.0


class RobustProblem(NamedTuple):
    """With margins z = y (xᵀw + b), the logistic loss ℓ, and the samples' `shares` p:

    min over w, b, λ:   radius·λ + Σ p [ℓ(z) + max(z − flip_cost·λ, 0)] + l1·‖w‖₁,    ‖w‖₂ ≤ λ
    """

    features: DesignMatrix
    labels: Tensor  # ±1
    shares: Tensor  # which sum to one
    radius: float
    flip_cost: float
    l1: float
    has_intercept: bool

    @property
    def has_flips(self) -> bool:
        return self.radius > 0 and self.flip_cost < math.inf

    def without_features(self) -> Model:
        """w = 0, and the intercept that gives the classes' shares."""
        positive = self.shares @ (self.labels > 0).to(self.shares)
        intercept = float(positive.logit(_RAREST)) if self.has_intercept else 0.0
        return Model(self.shares.new_zeros(self.features.shape[1]), intercept)

    def margins(self, model: Model) -> Tensor:
        return self.features.matvec(model.weights).add_(model.intercept).mul_(self.labels)

    def best_lam(self, model: Model, margins: Tensor) -> float:
        """‖w‖, or if it is more, the λ at which the share radius / flip_cost is worth flipping."""
        norm = float(model.weights.norm())
        if not self.radius < self.flip_cost < math.inf:
            return norm
        is_beyond = margins > self.flip_cost * norm
        ordered, order = margins[is_beyond].sort(descending=True)
        flipped = self.shares[is_beyond][order].cumsum(0)
        count = int((flipped <= self.radius / self.flip_cost).sum())
        return float(ordered[count]) / self.flip_cost if count < len(ordered) else norm

    def objective(self, model: Model) -> float:
        """At the best λ for this model."""
        margins = self.margins(model)
        lam, losses = self.best_lam(model, margins), logistic_loss(margins)
        if self.flip_cost < math.inf:
            losses += (margins - self.flip_cost * lam).clamp_(min=0)
        penalty = self.radius * lam + self.l1 * float(model.weights.abs().sum())
        return float(self.shares @ losses) + penalty

    def lower_bound(self, errors: Tensor, flips: Tensor) -> float:
        """The dual's value, once this point has been made feasible. With s = p y (α − γ), it is

            max Σ p·entropy(α)  over 0 ≤ α, γ ≤ 1
            subject to  ‖shrink(Xᵀs, l1)‖ + flip_cost·Σ p γ ≤ radius,  and with an intercept Σ s = 0

        At a solution the `errors` α are sigmoid(−z), and the `flips` γ mark the flipped labels.
        """
        errors, flips = errors.clamp(0, 1), flips.clamp(0, 1) * self.has_flips
        signed = self.shares * self.labels
        if self.has_intercept:  # raise the errors of the class that pulls too little
            surplus = float(signed @ (errors - flips))
            room = (1 - errors) * (self.labels * surplus < 0)
            if surplus and not abs(surplus) <= (total := float(self.shares @ room)):
                return 0.0
            errors = errors.add_(room, alpha=abs(surplus) / total) if surplus else errors
        pull = self.features.rmatvec(signed * (errors - flips))
        spent = self.flip_cost * float(self.shares @ flips) if self.has_flips else 0.0
        errors *= self._feasible_share(pull, spent)
        return float(self.shares @ (torch.special.entr(errors) + torch.special.entr(1 - errors)))

    def _feasible_share(self, pull: Tensor, spent: float) -> float:
        """The largest θ ≤ 1 for which θ·(α, γ) meets the constraint, whose left side is convex."""
        share = 1.0
        for _ in range(_MOST_SCALINGS):
            left = soft_threshold(share * pull, self.l1)
            norm = float(left.norm())
            excess = norm + share * spent - self.radius
            if not excess > 0:
                return share if excess <= 0 else 0.0
            slope = spent + (float(left @ pull) / norm if norm else 0.0)
            share = max(share - excess / slope, 0.0) * (1 - 1e-12)  # to end inside
        return 0.0


def logistic_loss(margins: Tensor) -> Tensor:
    return softplus(-margins, threshold=40)
