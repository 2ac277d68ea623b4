"""Convex-concave games on minibatches, each with an error that is least at its solution."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_sps import prox
from torch_sps.problems import load_libsvm

BATCH, L1_WEIGHT = 128, 1e-3


class Game(NamedTuple):
    """The first tensor minimizes the payoff, and the second maximizes it."""

    start: tuple[Tensor, Tensor]
    operators: tuple[prox.Prox, prox.Prox]
    #: On a new minibatch at each call.
    payoff: Callable[[Tensor, Tensor], Tensor]
    error: Callable[[Tensor, Tensor], float]
    #: The rates to try are this one times powers of two.
    lr: float


@functools.cache
def census(path: Path) -> tuple[Tensor, Tensor]:
    data = load_libsvm(path)
    return torch.tensor(data.features.toarray()).float(), torch.as_tensor(data.labels) > 0


def auc(path: Path) -> Game:
    """The square loss on pairs, as a game on single samples. The error is the relative gap."""
    x, positive = census(path)
    p, width = positive.float().mean(), x.shape[1]

    def payoff(u: Tensor, alpha: Tensor, rows: Tensor | None = None) -> Tensor:
        rows = torch.randint(len(x), (BATCH,)) if rows is None else rows
        h, (a, b) = x[rows] @ u[:width], u[width:]
        above, below = (h - a) ** 2 - 2 * alpha * h, (h - b) ** 2 + 2 * alpha * h
        each = torch.where(positive[rows], (1 - p) * above, p * below)
        return each.mean() + p * (1 - p) * (2 * alpha - alpha**2)

    # With a, b and α at their best, it is a quadratic in the weights.
    classes = x[positive].double(), x[~positive].double()
    spread = classes[0].T.cov(correction=0) + classes[1].T.cov(correction=0)
    gap, w = classes[0].mean(0) - classes[1].mean(0), cp.Variable(width)
    smooth = cp.quad_form(w, cp.psd_wrap(spread.numpy())) + cp.square(1 - gap.numpy() @ w)
    objective = float(p * (1 - p)) * smooth + L1_WEIGHT * cp.norm1(w)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)

    def error(u: Tensor, _: Tensor) -> float:
        w.value = u[:width].double().numpy()
        return objective.value / best - 1

    l1 = prox.L1(torch.tensor([L1_WEIGHT] * width + [0.0, 0.0]))
    start = torch.zeros(width + 2), torch.zeros(())
    return Game(start, (l1, prox.NonNegative()), payoff, error, 0.1)


def worst_group(path: Path) -> Game:
    """The worst logistic loss of eight groups, by label, sex and marriage, plus the penalty."""
    x, positive = census(path)
    signed = x * (2 * positive[:, None] - 1)
    labels = (4 * positive + 2 * x[:, 71] + x[:, 39]).long()
    groups = [signed[labels == label] for label in range(8)]

    def losses(w: Tensor, parts: list[Tensor]) -> Tensor:
        return torch.stack([softplus(-part @ w).mean() for part in parts])

    def payoff(w: Tensor, q: Tensor) -> Tensor:
        batch = torch.stack([part[torch.randint(len(part), (BATCH // 8,))] for part in groups])
        return q @ softplus(-batch @ w).mean(1)

    def error(w: Tensor, _: Tensor) -> float:
        return float(losses(w, groups).max() + L1_WEIGHT * w.abs().sum())

    start = torch.zeros(x.shape[1]), torch.full((8,), 1 / 8)
    return Game(start, (prox.L1(L1_WEIGHT), prox.Simplex()), payoff, error, 0.1)


def matrix(noise: float) -> Game:
    """Mixed strategies for a 20 × 20 table of noisy payoffs. The error is the duality gap."""
    table = torch.randn(20, 20, generator=torch.Generator().manual_seed(0))
    return Game(
        (torch.full((20,), 0.05), torch.full((20,), 0.05)),
        (prox.Simplex(), prox.Simplex()),
        lambda x, y: x @ (table + noise * torch.randn(20, 20)) @ y,
        lambda x, y: float((x @ table).max() - (table @ y).min()),
        0.02,
    )


def bilinear() -> Game:
    """(x − x*)ᵀ A (y − y*) with noisy gradients and no constraint. The error is the distance."""
    generator = torch.Generator().manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, 20, 20, generator=generator)).Q
    table, (best_x, best_y) = (
        left * torch.linspace(0.2, 1, 20) @ right,
        torch.randn(2, 20, generator=generator),
    )

    def payoff(x: Tensor, y: Tensor) -> Tensor:
        return (x - best_x) @ table @ (y - best_y) + 0.1 * torch.randn(40) @ torch.cat([x, y])

    def error(x: Tensor, y: Tensor) -> float:
        return float(torch.cat([x - best_x, y - best_y]).norm())

    return Game((torch.zeros(20), torch.zeros(20)), (prox.Zero(), prox.Zero()), payoff, error, 0.1)


def constrained_lasso() -> Game:
    """The Lagrangian of a lasso with ten linear limits. The error is the distance."""
    generator = torch.Generator().manual_seed(0)
    x, limits = (torch.randn(rows, 40, generator=generator) for rows in (2000, 10))
    y, limits = x[:, :8].sum(1) + torch.randn(2000, generator=generator), limits / 40**0.5
    w = cp.Variable(40)
    objective = cp.sum_squares(x.numpy() @ w - y.numpy()) / 4000 + 0.1 * cp.norm1(w)
    cp.Problem(cp.Minimize(objective), [limits.numpy() @ w <= 0]).solve(cp.CLARABEL)

    def payoff(weights: Tensor, prices: Tensor) -> Tensor:
        rows = torch.randint(2000, (32,))
        return (x[rows] @ weights - y[rows]).square().mean() / 2 + prices @ limits @ weights

    def error(weights: Tensor, _: Tensor) -> float:
        return float(torch.dist(weights, torch.tensor(w.value).float()))

    start = torch.zeros(40), torch.zeros(10)
    return Game(start, (prox.L1(0.1), prox.NonNegative()), payoff, error, 0.025)
