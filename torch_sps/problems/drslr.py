"""Distributionally robust sparse logistic regression."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_sps import prox
from torch_sps.foundation.endings import warn
from torch_sps.problems._cone import EllipticCone
from torch_sps.problems._matrix import DesignMatrix, as_design_matrix, as_signs
from torch_sps.problems.robust import Model, RobustProblem, solve
from torch_sps.prox.numerics import wide_dtype

# Columns with a smaller mean square than this share of the typical one are not scaled up further:
# there the cone, not the data, holds a weight in place.
_FAINT_COLUMN = 0.1
# A class below this share is rare, and is lost if this share of its labels can be flipped.
_RARE = 0.1
# The relative accuracy of `lower_bound()`, and the most Newton steps that it spends on that.
_BOUND_TOLERANCE, _BOUND_STEPS = 1e-7, 40
# The key in `state_dict()` of the units that `precondition=True` holds λ and β in.
_UNITS = "units"


class _Batch(NamedTuple):
    features: DesignMatrix
    labels: Tensor
    rows: Tensor | None


class DRSLR(nn.Module):
    """Distributionally robust sparse logistic regression, as a game or with the adversary removed.

    With labels y = ±1 and Ψ(t) = log(eᵗ + e⁻ᵗ):

        min over λ, β, max over γ:   λ(δ − κ) + mean Ψ(xᵀβ) + mean γ(y xᵀβ − λκ) + l1·‖β‖₁
        subject to  ‖β‖₂ ≤ λ/2  and  |γ| ≤ 1

    Give an optimizer `param_groups()` and `regularizers()`, and its gradients by `set_grad()` or
    `loss().backward()`. Read results inside `optimizer.solution()`. The parameters `lam`, `beta`
    and `gamma` start at zero. The data starts on the device of `features`, follows `.to()`, and
    is not saved in `state_dict()`. There is no intercept: to fit a table, use
    `estimators.RobustLogisticRegression`.

    Args:
        features: One sample a row: a tensor of any layout, an array or a SciPy sparse matrix.
        labels: Any two values; the larger is the positive class.
        delta: The radius of the Wasserstein ball around the data. From about 1, β is zero.
        kappa: Half of what it costs the adversary to flip a label.
        l1: The weight of the ℓ1 penalty.
        adversary: False replaces γ by its best response, the sign of its term. That leaves no
            variable per sample and suits small batches, but the loss is no longer smooth.
        precondition: Hold λ and β in units taken from the data, in which the columns are even and
            step sizes near 1 are stable. The problem and its optimum are the same;
            `coefficients()` gives λ and β in the data's own units. Features that are large or
            far from centred can still make a splitting method stall.
        dtype: The precision of the data and the parameters.
    """

    _columns: list[Any] | None = None  # a DataFrame's

    def __init__(
        self,
        features: Any,
        labels: Any,
        *,
        delta: float = 0.01,
        kappa: float = 1.0,
        l1: float = 1e-3,
        adversary: bool = True,
        precondition: bool = False,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        for name, value in (("delta", delta), ("kappa", kappa), ("l1", l1)):
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and zero or more; got {value!r}.")
        self.delta, self.kappa, self.l1 = float(delta), float(kappa), float(l1)
        self._features = as_design_matrix(features, dtype)
        self.labels = as_signs(labels, self._features)
        self.samples, width = self._features.shape
        self.lam = nn.Parameter(self.labels.new_zeros(1))
        self.beta = nn.Parameter(self.labels.new_zeros(width))
        self.gamma = nn.Parameter(torch.zeros_like(self.labels)) if adversary else None
        self._beta_unit = self._column_units() if precondition else 1.0
        self._lam_unit = 1 / kappa if precondition and 0 < kappa < 1 else 1.0
        self._columns = list(features.columns) if hasattr(features, "columns") else None
        rarer = (1 - abs(float(self.labels.mean(dtype=torch.float32)))) / 2
        if rarer < _RARE and delta > _RARE * rarer * 2 * kappa:
            warn(
                f"The rarer class has {rarer:.1%} of the samples, and delta={delta:g} lets the "
                "adversary flip over a tenth of that, so the classifier may all but ignore it. "
                "Lower delta, or use torch_sps.estimators.RobustLogisticRegression."
            )

    def param_groups(self, adversary_scale: float | None = None) -> list[dict[str, Any]]:
        """The minimizer's group and γ's, whose gradient carries a factor 1/samples.

        To make up for that, γ's `scale` is samples/10, unless `adversary_scale` gives another.
        """
        groups: list[dict[str, Any]] = [{"params": [self.lam, self.beta]}]
        if self.gamma is not None:
            scale = self.samples / 10 if adversary_scale is None else adversary_scale
            groups.append({"params": [self.gamma], "maximize": True, "scale": scale})
        return groups

    def regularizers(self) -> list[dict[str, Any]]:
        """The cone on (λ, β), the ℓ1 penalty on β, and the box on γ."""
        cone: prox.Prox = prox.SecondOrderCone(slope=0.5)
        if isinstance(self._beta_unit, Tensor):
            cone = EllipticCone(2 * self._beta_unit / self._lam_unit)
        groups: list[dict[str, Any]] = [
            {"params": [self.lam, self.beta], "prox": cone},
            {"params": [self.beta], "prox": prox.L1(self.l1 * self._beta_unit)},
        ]
        if self.gamma is not None:
            groups.append({"params": [self.gamma], "prox": prox.Box(-1.0, 1.0)})
        return groups

    def batch(self, rows: Any = None) -> _Batch:
        """The samples with these row numbers, for `loss` and `set_grad`. Rows may repeat."""
        if rows is None:
            return _Batch(self._features, self.labels, None)
        rows = torch.as_tensor(rows, device=self.labels.device)
        if rows.dim() != 1 or not len(rows) or rows.dtype not in (torch.int32, torch.int64):
            raise ValueError("rows must be a non-empty vector of row numbers, not a mask or slice.")
        labels = self.labels.index_select(0, rows)
        return _Batch(self._features.rows(rows), labels, rows)

    def loss(self, batch: _Batch | None = None) -> Tensor:
        """The game's value on a batch, or on all the data, without the penalty."""
        features, labels, rows = batch or self.batch()
        lam = self._lam_unit * self.lam[0]
        scores = features @ (self._beta_unit * self.beta)
        slack = labels * scores - self.kappa * lam
        mean = (_psi(scores) + self._adversary(slack, rows) * slack).mean()
        return lam * (self.delta - self.kappa) + mean

    @torch.no_grad()
    def set_grad(self, batch: _Batch | None = None) -> None:
        """Overwrite each `.grad` with the gradient of `loss(batch)`, faster than autograd can."""
        features, labels, rows = batch or self.batch()
        scores = features.matvec(self._beta_unit * self.beta)
        slack = torch.addcmul(-self.kappa * self._lam_unit * self.lam, labels, scores)
        gamma = self._adversary(slack, rows)
        # tanh t = 2·sigmoid(2t) − 1, and torch's sigmoid is the faster.
        slopes = scores.mul_(2).sigmoid_().mul_(2).sub_(1).addcmul_(gamma, labels)
        self.beta.grad = features.rmatvec(slopes).mul_(self._beta_unit / len(labels))
        self.lam.grad = self._lam_unit * self._lam_slope(gamma)
        if self.gamma is not None:
            slack *= 1 / len(labels)
            self.gamma.grad = (
                slack if rows is None else torch.zeros_like(self.gamma).index_add_(0, rows, slack)
            )

    def lipschitz(
        self, adversary_scale: float | None = None, *, batch_size: int | None = None
    ) -> float:
        """A Lipschitz constant of the exact gradient, in the metric of `param_groups`.

        It rests on an estimate of ‖X‖₂. Without the adversary it covers the smooth part only.
        `batch_size` adds the curvature that random batches are expected to have beyond the whole
        data's, which is most of it when there are many rare features.
        """
        curvature = self._curvature
        if batch_size is not None and batch_size < self.samples:
            squares = self._mean_squares * self._beta_unit**2
            curvature += float(squares.sum()) * (1 / batch_size - 1 / self.samples)
        if self.gamma is None:
            return curvature
        scale = self.param_groups(adversary_scale)[1]["scale"]
        coupling = (curvature + (self.kappa * self._lam_unit) ** 2) * scale / self.samples
        return curvature / 2 + math.sqrt(curvature**2 / 4 + coupling)

    @torch.no_grad()
    def coefficients(self) -> tuple[Tensor, Tensor]:
        """λ and β in the data's own units, λ being the best feasible one for this β.

        That is the larger of 2‖β‖ and, over κ, the margin that a share δ/2κ of samples exceed.
        """
        problem, model = self._as_robust()
        beta = self._beta_unit * self.beta
        return beta.new_tensor(problem.best_lam(model, problem.margins(model))), beta

    def objective(self) -> float:
        """The robust objective at `coefficients()`: the worst case over γ, with the penalty."""
        problem, model = self._as_robust()
        return problem.objective(model)

    @torch.no_grad()
    def lower_bound(self) -> float:
        """A value that the optimum is proved not to be below, from a point of the dual problem.

        Newton's method finds that point, for as much as some dozens of gradients. The bound does
        not depend on the parameters, so it is remembered.
        """
        key, known = (self.delta, self.kappa, self.l1), vars(self).setdefault("_bounds", {})
        if key not in known:
            known[key] = solve(self._as_robust()[0], _BOUND_TOLERANCE, _BOUND_STEPS).bound
        return known[key]

    def predict_proba(self, features: Any) -> Tensor:
        """The probability of the positive class for each row: sigmoid(2xᵀβ)."""
        return torch.sigmoid(2 * self._scores(features))

    def predict(self, features: Any) -> Tensor:
        """The likelier class of each row, as −1 or +1. A tie gives −1."""
        return (self._scores(features) > 0).to(self.beta.dtype) * 2 - 1

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "DRSLR":
        # The data is no buffer, which DDP would overwrite with the first rank's.
        self._features = self._features.with_values(fn(self._features.values))
        self.labels = fn(self.labels)
        if isinstance(self._beta_unit, Tensor):
            self._beta_unit = fn(self._beta_unit)
        for derived in ("_mean_squares", "_bounds"):
            vars(self).pop(derived, None)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if isinstance(self._beta_unit, Tensor):
            destination[prefix + _UNITS] = self._units()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        """Converts λ and β from the units of the data that they were trained on."""
        theirs, ours = state_dict.pop(prefix + _UNITS, None), self._units()
        if theirs is not None and theirs.shape == ours.shape:
            for name, ratio in zip(
                ("lam", "beta"), (theirs.to(ours) / ours).tensor_split([1]), strict=True
            ):
                if prefix + name in state_dict:
                    state_dict[prefix + name] = state_dict[prefix + name].to(ratio) * ratio
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _units(self) -> Tensor:
        ones = torch.ones_like(self.beta)
        return torch.cat([self._lam_unit * ones[:1], self._beta_unit * ones])

    def _as_robust(self) -> tuple[RobustProblem, Model]:
        """The same problem and classifier in scikit-learn's units, and in full precision."""
        dtype = wide_dtype(self.labels)
        features = self._features.with_values(self._features.values.to(dtype))
        labels, weights = (
            self.labels.to(dtype),
            2 * (self._beta_unit * self.beta.detach()).to(dtype),
        )
        shares = torch.full_like(labels, 1 / self.samples)
        options = self.delta, 2 * self.kappa, self.l1 / 2, False
        return RobustProblem(features, labels, shares, *options), Model(weights)

    def _scores(self, features: Any) -> Tensor:
        if (
            self._columns is not None
            and list(getattr(features, "columns", self._columns)) != self._columns
        ):
            raise ValueError(
                "These columns are not those that the model was built on, in that order. Select "
                f"them first: table[{self._columns}]."
            )
        matrix = as_design_matrix(features, self.beta.dtype)
        if matrix.shape[1] != len(self.beta):
            raise ValueError(
                f"The model has {len(self.beta)} features, but these samples {matrix.shape[1]}. "
                "load_libsvm(path, like=train) gives a test file the right columns."
            )
        return matrix.matvec((self._beta_unit * self.beta.detach()).to(matrix.device))

    def _adversary(self, slack: Tensor, rows: Tensor | None) -> Tensor:
        if self.gamma is None:
            return slack.detach().sign()
        return self.gamma if rows is None else self.gamma.index_select(0, rows)

    def _lam_slope(self, gamma: Tensor) -> Tensor:
        return self.delta - self.kappa * (1 + gamma.mean(0, keepdim=True))

    @functools.cached_property
    def _curvature(self) -> float:
        return self._features.squared_norm(self._beta_unit) / self.samples

    @functools.cached_property
    def _mean_squares(self) -> Tensor:
        return self._features.gram_diagonal(torch.ones_like(self.labels)) / self.samples

    def _column_units(self) -> Tensor:
        """Units that even out the columns and give the smooth part a curvature of 1."""
        squares = self._mean_squares
        if not squares.any():
            return torch.ones_like(squares)
        units = (squares + _FAINT_COLUMN * squares[squares > 0].median()).rsqrt()
        curvature = self._features.squared_norm(units) / self.samples
        if not 0 < curvature < math.inf or not units.all():
            raise ValueError(f"The features' squares are beyond {units.dtype}. Rescale them.")
        return units / math.sqrt(curvature)


def _psi(scores: Tensor) -> Tensor:
    # Unlike logaddexp, softplus keeps a finite second derivative at large scores.
    return nn.functional.softplus(2 * scores, threshold=40) - scores
