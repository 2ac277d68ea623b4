"""The library's general optimizers on the robust problem, beside its own Newton method."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.endings import ConvergenceWarning
from torch_sps.newton import AdaN
from torch_sps.problems.robust import Fit, Model, RobustProblem, logistic_loss, solve
from torch_sps.projective import ProjectiveSplitting
from torch_sps.sps import SPS

#: Each solver's default for `max_iter`.
MOST_STEPS = {"newton-cholesky": 100, "newton-cg": 100, "adan": 100, "ps": 5000, "sps": 5000}
#: Rows in a batch of SPS, and steps of a first-order method between two looks at the gap.
_BATCH, _PERIOD = 512, 50
#: The logistic loss bends by ¼ at most, and descent is stable up to twice the inverse.
_RATE = 8.0


class _Variables:
    def __init__(self, problem: RobustProblem, start: Model) -> None:
        self.problem, self.w = problem, start.weights.clone().requires_grad_()
        self.b = self.w.new_tensor([start.intercept], requires_grad=problem.has_intercept)
        lam = problem.best_lam(start, problem.margins(start))
        self.lam = self.w.new_tensor([lam], requires_grad=True)
        self.trained = [each for each in (self.lam, self.w, self.b) if each.requires_grad]
        self.regularizers: list[dict[str, Any]] = [
            {"params": [self.lam, self.w], "prox": prox.SecondOrderCone()},
            {"params": [self.w], "prox": prox.L1(problem.l1)},
        ]

    def loss(self, flips: Tensor | None, rows: Tensor | None = None) -> Tensor:
        """Against the adversary's `flips`, or against the best ones. `rows` are drawn by share."""
        features, labels, shares = self.problem[:3]
        if rows is not None:
            features, labels, shares = (
                features.rows(rows),
                labels[rows],
                shares.new_tensor(1 / len(rows)),
            )
        margins = labels * (features @ self.w + self.b)
        each = logistic_loss(margins)
        if self.problem.has_flips:
            gain = margins - self.problem.flip_cost * self.lam
            each = each + (gain.relu() if flips is None else flips * gain)
        return (shares * each).sum() + self.problem.radius * self.lam[0]

    def gains(self, lam: Tensor, w: Tensor, b: Tensor | float = 0.0) -> Tensor:
        problem = self.problem
        return problem.labels * (problem.features @ w + b) - problem.flip_cost * lam


def _adan(v: _Variables, *_: int) -> Iterator[Any]:
    # max(u, 0) = u/2 + |u|/2, and the second half is a regularizer under a map.
    halves = {"params": v.trained, "prox": prox.L1(v.problem.shares / 2), "map": v.gains}
    optimizer = AdaN(v.trained, regularizers=v.regularizers + [halves] * v.problem.has_flips)
    while not optimizer.converged:
        optimizer.step(functools.partial(v.loss, v.w.new_tensor(0.5)))
        yield optimizer


def _ps(v: _Variables, *_: int) -> Iterator[Any]:
    flips = torch.zeros_like(v.problem.labels, requires_grad=True)
    groups: list[dict[str, Any]] = [{"params": v.trained}]
    if v.problem.has_flips:  # a flip's gradient carries its sample's share
        groups.append({"params": [flips], "maximize": True, "scale": len(flips) / 10})
        v.regularizers.append({"params": [flips], "prox": prox.Box(0.0, 1.0)})
    optimizer = ProjectiveSplitting(groups, regularizers=v.regularizers)
    while not optimizer.converged:
        optimizer.step(functools.partial(v.loss, flips))
        yield optimizer


def _sps(v: _Variables, steps: int, seed: int) -> Iterator[Any]:
    features, labels, shares = v.problem[:3]
    curvature = features.squared_norm() / len(labels) + v.problem.has_intercept
    curvature += float(features.gram_diagonal(shares).sum()) / _BATCH
    lr = _RATE / (curvature or 1)
    optimizer = SPS(v.trained, lr, regularizers=v.regularizers, single_call=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    generator, ends = torch.Generator().manual_seed(seed), shares.cumsum(0)[:-1]
    while True:
        rows = torch.searchsorted(
            ends, torch.rand(_BATCH, generator=generator, dtype=ends.dtype, device="cpu")
        )
        optimizer.zero_grad()
        v.loss(None, rows).backward()
        optimizer.step()
        schedule.step()
        yield optimizer


_GENERAL: dict[str, Callable[..., Iterator[Any]]] = {"adan": _adan, "ps": _ps, "sps": _sps}


def fit(
    problem: RobustProblem, solver: str, tol: float, steps: int, start: Model | None, seed: int
) -> Fit:
    if solver not in _GENERAL:
        return solve(problem, tol, steps, start, by_cholesky=solver == "newton-cholesky")
    bound = solve(problem, tol / 10, MOST_STEPS["newton-cg"]).bound  # these have no dual point
    best = Fit(start or problem.without_features(), math.inf, bound, 0)
    with torch.inference_mode(False), torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the gap is the judge
        v = _Variables(problem, best.model)
        for count, optimizer in enumerate(_GENERAL[solver](v, steps, seed), 1):
            is_last = count == steps or getattr(optimizer, "converged", False)
            if is_last or solver == "adan" or count % _PERIOD == 0:
                with optimizer.solution():
                    model = Model(v.w.detach().clone(), v.b.item())
                if (objective := problem.objective(model)) < best.objective:
                    best = Fit(model, objective, bound, count)
                if is_last or best.gap <= tol:
                    break
    return best._replace(steps=count)
