"""The update against a transcription in NumPy, and its fixed points against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import published

from torch_sps import ProxAdamW, prox

FLIP = 30  # the step before which the user rewrites the weights


def transcription(x, gradients, rates, l1, group, radius):
    """Group lasso on rows, ℓ1, and a ball, with the default options."""

    def rows(t, step):
        return t * np.maximum(1 - step * group / np.linalg.norm(t, axis=1, keepdims=True), 0)

    def entries(t, step):
        return np.sign(t) * np.maximum(np.abs(t) - step * l1, 0)

    def ball(t, step):
        return t * min(1, radius / np.linalg.norm(t))

    m, v, w, tau, held, cut = 0 * x, 0 * x, [0 * x, 0 * x, 0 * x], 0.0, 0, 0
    floor = slope = l1 + group / np.sqrt(x.shape[1])
    for k, (g, lr) in enumerate(zip(gradients, rates, strict=True), 1):
        x = -x if k == FLIP else x
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2
        v_hat = v / (1 - 0.999**k)
        s = 1 / (np.maximum(np.sqrt(v_hat), floor) + 1e-8)
        tau = tau * (1 - lr / (200 * max(rates[:k]))) + lr
        x = x * (1 - lr * 0.01) - lr * s * (m / (1 - 0.9**k) + sum(w))
        steps = tau * s.max(axis=1, keepdims=True), tau * s, lr * s.max()
        for i, (resolvent, step) in enumerate(zip((rows, entries, ball), steps, strict=True)):
            t = x + step * w[i]
            point = resolvent(t, step)
            if i < 2:
                stale = abs(point - x) > 3 * max(rates[:k]) + lr / tau * abs(t - x)
                x, w[i] = np.where((x == 0) | stale, x, point), (t - point) / step
                held += np.sum(stale)
            else:
                most = 3 * lr + abs(t - x)
                cut += np.sum(abs(x - point) > most)
                x, w[i] = np.where(x == 0, x, point), w[i] + (x - point).clip(-most, most) / step
        if published.is_reviewed(k):
            noise = 0.1 * np.sqrt(v_hat.mean())
            assert published.rms(sum(w)) < 3 * (published.rms(m / (1 - 0.9**k)) + slope) + noise
            floor = published.coupled_floor(v_hat, [w[0], w[2]], slope)
    assert held > 0 and cut > 0
    return x


@pytest.mark.parametrize("fused", [None, False])
def test_the_update_is_the_one_in_the_manual(fused):
    rng = np.random.default_rng(0)
    start = rng.choice([-1, 1], (6, 5)) * rng.uniform(0.5, 1, (6, 5))
    gradients = rng.normal(size=(60, 6, 5)) * np.geomspace(0.02, 3, 30).reshape(6, 5)
    rates = [0.1 * min(k, 10) / (10 + k) for k in range(1, 61)]
    x = torch.tensor(start, requires_grad=True)
    ops = prox.L2Ball(2.0), prox.L1(0.1), prox.GroupLasso(0.2, dim=1)
    optimizer = ProxAdamW([x], fused=fused, regularizers=[{"prox": op} for op in ops])
    for k, (gradient, lr) in enumerate(zip(gradients, rates, strict=True), 1):
        x.data *= -1 if k == FLIP else 1
        x.grad, optimizer.param_groups[0]["lr"] = torch.tensor(gradient), lr
        optimizer.step()
    expected = transcription(start, gradients, rates, 0.1, 0.2, 2.0)
    assert 5 < (expected == 0).sum() < 30
    np.testing.assert_allclose(x.detach(), expected, rtol=1e-8, atol=0)


def soft(x, tau):
    return torch.nn.functional.softshrink(x, 0.3 * tau)


# The operators, and for CVXPY the penalty and the constraints.
PROBLEMS = {
    "l1, rows": (
        [prox.L1(0.2), prox.GroupLasso(0.6, dim=1)],
        lambda x: (0.2 * cp.sum(cp.abs(x)) + 0.6 * cp.sum(cp.norm(x, axis=1)), []),
    ),
    "rows, columns, box": (
        [prox.Box(-0.4, 0.6), prox.GroupLasso(0.6, dim=1), prox.GroupLasso(0.5, dim=0)],
        lambda x: (
            0.6 * cp.sum(cp.norm(x, axis=1)) + 0.5 * cp.sum(cp.norm(x, axis=0)),
            [x >= -0.4, x <= 0.6],
        ),
    ),
    "own l1, box, ball": (
        [soft, prox.Box(-0.5, 0.5), prox.L2Ball(1.2)],
        lambda x: (0.3 * cp.sum(cp.abs(x)), [cp.abs(x) <= 0.5, cp.norm(x, "fro") <= 1.2]),
    ),
    "nuclear, l1": (
        [prox.Nuclear(0.8), prox.L1(0.1)],
        lambda x: (0.8 * cp.normNuc(x) + 0.1 * cp.sum(cp.abs(x)), []),
    ),
    "ridge, simplex, box": (
        [prox.Simplex(dim=0), prox.Box(upper=0.4), prox.SquaredL2(0.5)],
        lambda x: (0.25 * cp.sum_squares(x), [cp.sum(x, axis=0) == 1, x >= 0, x <= 0.4]),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PROBLEMS)
def test_noisy_least_squares_comes_within_a_thousandth_of_cvxpy(name):
    ops, describe = PROBLEMS[name]
    features = torch.randn(256, 8, dtype=torch.float64) * torch.linspace(0.5, 2, 8)
    truth = torch.randn(8, 3, dtype=torch.float64) * (torch.arange(8) % 2)[:, None]
    targets = features @ truth + torch.randn(256, 3)
    variable = cp.Variable((8, 3))
    penalty, constraints = describe(variable)
    objective = cp.sum_squares(features.numpy() @ variable - targets.numpy()) / 512 + penalty
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    x = torch.zeros(8, 3, dtype=torch.float64, requires_grad=True)
    optimizer = ProxAdamW([x], 0.02, weight_decay=0, regularizers=[{"prox": op} for op in ops])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1200)
    for rows in torch.cat([torch.randperm(256) for _ in range(150)]).split(32):
        x.grad = features[rows].T @ (features[rows] @ x.detach() - targets[rows]) / 32
        optimizer.step()
        scheduler.step()
    assert optimizer.violation() < 1e-4
    optimizer.finalize()
    assert optimizer.violation() < 1e-12
    variable.value = x.detach().numpy()
    assert objective.value == pytest.approx(best, rel=1e-3)
