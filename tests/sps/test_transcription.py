"""Both paths against literal transcriptions and numbers worked by hand."""

import numpy as np
import pytest
import torch
from support import published

from torch_sps import DSEG, SPS, SPSAdam, prox
from torch_sps.schedules import SPSDecay, SPSFixed

both_paths = pytest.mark.parametrize("fused", [False, True], ids=["plain", "fused"])


def noisy_operator(size):
    """A monotone affine operator with noise. Each call of this function replays the same noise."""
    rng = np.random.default_rng(0)
    root, skew = rng.normal(size=(2, size, size)) / np.sqrt(size)
    matrix, shift = root @ root.T / 4 + (skew - skew.T) / 2, rng.normal(size=size)

    def oracle(z):
        return (matrix @ z.ravel() + shift + 0.3 * rng.normal(size=size)).reshape(z.shape)

    return oracle


def flat(tensors):
    return torch.cat([t.detach().reshape(-1) for t in tensors]).numpy()


def feed(optimizer, params, oracle):
    field = torch.from_numpy(oracle(flat(params))).split([p.numel() for p in params])
    signs = [-1 if g["maximize"] else 1 for g in optimizer.param_groups for _ in g["params"]]
    for param, piece, sign in zip(params, field, signs, strict=True):
        param.grad = sign * piece.view(param.shape)
    optimizer.step()


def leaves(*shapes):
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


@both_paths
@pytest.mark.parametrize("schedule", ["constant", "decay", "fixed"])
def test_padded_with_zero_it_is_the_published_algorithm(fused, schedule):
    params = lam, beta, gamma = leaves(1, 37, 21)
    optimizer = SPS(
        [{"params": [lam, beta]}, {"params": [gamma], "maximize": True}],
        lr=0.2,
        tau=0.7,
        dual_scale=1,
        regularizers=[
            {"params": [lam, beta], "prox": prox.SecondOrderCone(0.5)},
            {"params": [gamma], "prox": prox.Box(-0.3, 0.4)},
            {"params": [beta], "prox": "l1", "weight": 0.2},
            {"params": [lam, gamma], "prox": prox.Zero()},
        ],
        fused=fused,
    )
    k = np.arange(1, 61)
    if schedule == "decay":
        scheduler, alphas, rhos = SPSDecay(optimizer), 0.2 * k**-0.51, 0.2 * k**-0.25
    elif schedule == "fixed":
        scheduler, alphas, rhos = SPSFixed(optimizer, 60, 2.0), [0.2 / 16] * 60, [0.25] * 60
    else:
        scheduler, alphas, rhos = None, [0.2] * 60, [0.2] * 60
    cone = published.on(slice(0, 38), published.cone(0.5))
    box = published.on(slice(38, None), published.clip(-0.3, 0.4))
    l1 = published.on(slice(1, 38), published.soft_threshold(0.2))
    resolvents = [lambda t, tau: box(cone(t, tau), tau), l1]

    oracle = noisy_operator(59)
    for *points, duals in published.published_sps(
        flat(params), resolvents, noisy_operator(59), alphas, rhos, 0.7
    ):
        for point in points:
            feed(optimizer, params, oracle)
            if scheduler:
                scheduler.step()
            np.testing.assert_allclose(flat(params), point, rtol=0, atol=1e-10)
        for i in range(2):
            ours = flat(optimizer.state[p][f"dual_{i}"] for p in params)
            np.testing.assert_allclose(ours, duals[i], rtol=0, atol=1e-10)


@both_paths
def test_an_iteration_worked_by_hand(fused):
    x = torch.tensor([2.0], dtype=torch.float64, requires_grad=True)
    optimizer = SPS([x], lr=0.1, regularizers=[{"prox": prox.L1(0.5)}], fused=fused)
    x.grad = torch.full_like(x, 3.0)
    optimizer.step()
    assert x.item() == pytest.approx(1.7)  # 2 − 0.1·3
    x.grad = torch.full_like(x, 1.0)
    optimizer.step()
    assert x.item() == pytest.approx(1.85)  # τ = 1, so x_1 = 1.5 and y_1 = 0.5
    assert optimizer.state[x]["dual_0"].item() == pytest.approx(0.01)  # −0.1·(1.5 − 1.6)
    # Now x_1 = 1.36 and y_1 = 0.5.
    assert optimizer.residual("R") == pytest.approx(0.49**2 + 1.5**2)
    assert optimizer.residual("G") == pytest.approx(2 * 0.49**2 + 1.01**2)
    assert optimizer.penalty() == pytest.approx(0.925)
    with optimizer.solution():
        assert x.item() == pytest.approx(1.36)
        assert optimizer.penalty() == pytest.approx(0.68)


@both_paths
def test_dseg_is_extragradient_with_two_step_sizes(fused):
    params = leaves(19)
    optimizer = DSEG(params, lr=0.05, rho=0.2, fused=fused)
    z, theirs, ours = flat(params), noisy_operator(19), noisy_operator(19)
    for _ in range(20):
        z = z - 0.05 * theirs(z - 0.2 * theirs(z))
        feed(optimizer, params, ours)
        feed(optimizer, params, ours)
    np.testing.assert_allclose(flat(params), z, rtol=0, atol=1e-12)


@both_paths
def test_a_joint_operator_takes_the_largest_scale(fused):
    params = lam, beta = leaves(1, 20)
    optimizer = SPS(
        [{"params": [lam], "scale": 3.0}, {"params": [beta], "scale": 0.5}],
        lr=0.05,
        regularizers=[{"prox": prox.SecondOrderCone()}, {"prox": prox.L1(0.1)}],
        fused=fused,
    )
    s = np.array([3.0] + [0.5] * 20)
    resolvents = [published.cone(1.0), published.soft_threshold(0.1)]
    oracle = noisy_operator(21)
    lam.data.fill_(1.01 * float(beta.detach().norm()))  # a start outside would be projected
    for z in published.metric_sps(
        flat(params), resolvents, noisy_operator(21), 30, 0.05, lambda g, _: (g, s), np.max
    ):
        feed(optimizer, params, oracle)
        feed(optimizer, params, oracle)
        np.testing.assert_allclose(flat(params), z, rtol=0, atol=1e-10)


# Each has the operator, its resolvent, how it shares s, and its slope.
ADAM_CASES = {
    "elementwise": (prox.Box(-1, 0.5), published.clip(-1, 0.5), lambda s: s, 0),
    "columns": (
        prox.GroupLasso(0.4, dim=0),
        published.shrink_columns(0.4),
        lambda s: s.max(0),
        0.4 / np.sqrt(5),
    ),
    "callable": (lambda x, tau: x - 0.1 * tau, lambda t, tau: t - 0.1 * tau, np.max, 0.1),
}


@both_paths
@pytest.mark.parametrize("case", ADAM_CASES)
def test_sps_adam_is_sps_in_adams_metric(fused, case):
    op, resolvent, share, slope = ADAM_CASES[case]
    params = leaves((5, 19))
    params[0].data.clamp_(-1, 0.5)  # a start outside would be projected
    regularizers = [{"prox": prox.L1(0.2)}, {"prox": op}]
    optimizer = SPSAdam(params, lr=0.02, scale=1.5, regularizers=regularizers, fused=fused)
    start, oracle = params[0].detach().numpy().copy(), noisy_operator(95)
    resolvents = [published.soft_threshold(0.2), resolvent]

    def floor(v_hat, duals):
        return published.coupled_floor(v_hat, duals[1:], 0.2 + slope) if slope else 0.2

    metric = published.AdamMetric(0.2 + slope, floor, 1.5)
    for z in published.metric_sps(start, resolvents, noisy_operator(95), 40, 0.02, metric, share):
        feed(optimizer, params, oracle)
        feed(optimizer, params, oracle)
        np.testing.assert_allclose(flat(params), z.ravel(), rtol=0, atol=1e-10)


@both_paths
@pytest.mark.parametrize("method", [SPS, SPSAdam])
@pytest.mark.parametrize("missing", [0, 1], ids=["first half", "second half"])
def test_a_gradient_missing_in_one_half_counts_as_zero(fused, method, missing):
    start, gradients = torch.randn(2, 20), torch.randn(12, 2, 20)

    def run(blank):
        params = [row.clone().requires_grad_() for row in start]
        regularizers = [{"prox": prox.L1(0.1)}, {"prox": lambda x, tau: x.clamp(-1, 1)}]
        optimizer = method(params, lr=0.1, regularizers=regularizers, fused=fused)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        for step, (first, second) in enumerate(gradients):
            params[0].grad = first
            params[1].grad = blank if step % 4 == missing else second
            optimizer.step()
            scheduler.step()
        return torch.stack(params)

    assert torch.equal(run(None), run(torch.zeros(20)))
