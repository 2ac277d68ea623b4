"""Budgets in ProxAdamW: met exactly at every step, and with the right answer where one is known."""

import math

import numpy as np
import pytest
import torch
from support import published
from support.training import through_a_file
from torch import nn

from torch_sps import SPS, AdaN, ProjectiveSplitting, ProxAdamW, SPSAdam, prox

both_paths = pytest.mark.parametrize("fused", [False, None])


def minimize(loss, params, groups, steps, lr, **options):
    optimizer = ProxAdamW(params, lr, weight_decay=0, regularizers=groups, **options)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    return optimizer


def noisy_steps(optimizer, params, steps, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for step in range(1, steps + 1):
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator).to(param)
        optimizer.step()
        yield step


@both_paths
@pytest.mark.parametrize("dim", [None, 1])
def test_the_update_is_the_one_written_down(fused, dim):
    params = [nn.Parameter(torch.randn(rows, 4, dtype=torch.float64)) for rows in (3, 5)]
    group = {"prox": prox.Sparsity(0.5, dim), "joint": True}
    optimizer = ProxAdamW(params, 0.1, weight_decay=0, regularizers=[group], fused=fused)
    x = torch.cat(params).detach().numpy()
    m = v = d = tau = last = typical = 0

    def typical_by_row(v_hat):
        return np.repeat([published.typical(part) for part in np.split(v_hat, [3])], [3, 5])[
            :, None
        ]

    for step in noisy_steps(optimizer, params, 30):
        g = torch.cat([param.grad for param in params]).numpy()
        m, v, tau = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2, tau * (1 - 1 / 200) + 0.1
        v_hat = v / (1 - 0.999**step)
        typical = typical_by_row(v_hat) if step == 1 else typical
        t = x - 0.1 * m / (1 - 0.9**step) / (np.sqrt(v_hat) + 1e-8) + (1 - 0.1 / tau) * d
        most = np.maximum(2 * typical + 1e-8, typical * abs(t) / (10 * 0.1))
        squares = t**2 * ((np.sqrt(v_hat) + 1e-8).clip(0.3 * typical + 1e-8, most))
        score = np.sqrt(squares.sum(1, keepdims=True) if dim else squares)
        theta = np.sort(score, None)[score.size // 2 - 1]
        x = (
            (score > theta)
            * t
            * np.sqrt(np.maximum(1 - ((theta if dim else last) / score) ** 4, 1e-3))
        )
        d, last = t - x, theta
        typical = typical_by_row(v_hat) if published.is_reviewed(step) else typical
        np.testing.assert_allclose(torch.cat(params).detach(), x, rtol=1e-6)


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_count_is_exact_at_every_step_when_everything_ties(fused, dtype):
    params = [nn.Parameter(torch.ones(size, dtype=dtype)) for size in (30, 70)]
    group = {"prox": "sparsity", "fraction": 0.83, "joint": True, "ramp": (2, 10)}
    optimizer = ProxAdamW(params, regularizers=[group], fused=fused)
    counts = []
    for _ in range(20):
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer.step()
        counts.append(int((torch.cat(params) == 0).sum()))
    assert counts[:2] == [0, 0]
    assert counts == sorted(counts)
    assert counts[10:] == [83] * 10


BUDGETS = {
    "entries": (prox.Sparsity(0.75), lambda x: (x == 0).sum() >= 48),
    "rows": (prox.Sparsity(0.5, dim=1), lambda x: (x == 0).all(1).sum() >= 4),
    "2:4": (prox.NofM(2, 4), lambda x: ((x.view(-1, 4) != 0).sum(1) <= 2).all()),
    "rank": (prox.Rank(2), lambda x: torch.linalg.matrix_rank(x) == 2),
}


@pytest.mark.parametrize(("op", "holds"), BUDGETS.values(), ids=BUDGETS)
def test_a_budget_holds_beside_a_penalty_and_resumes_exactly(op, holds):
    def build(start):
        x = nn.Parameter(start.detach().clone())
        return x, ProxAdamW([x], 0.01, regularizers=[{"prox": op, "ramp": (1, 6)}, {"prox": "l2"}])

    x, optimizer = build(torch.randn(8, 8))
    assert all(step < 7 or holds(x) for step in noisy_steps(optimizer, [x], 12))
    twin, resumed = build(x)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    list(noisy_steps(optimizer, [x], 3, seed=1)), list(noisy_steps(resumed, [twin], 3, seed=1))
    assert torch.equal(x, twin)
    with optimizer.solution():
        assert holds(x)
        torch.testing.assert_close(x, twin)


@pytest.mark.parametrize(("op", "holds"), BUDGETS.values(), ids=BUDGETS)
def test_a_rate_of_zero_only_projects(op, holds):
    x = nn.Parameter(op(torch.randn(8, 8), 1.0))
    before = x.detach().clone()
    list(noisy_steps(ProxAdamW([x], 0.0, regularizers=[{"prox": op}]), [x], 3))
    torch.testing.assert_close(x.detach(), before)


@pytest.mark.parametrize("method", [SPS, SPSAdam, ProjectiveSplitting, AdaN])
@pytest.mark.parametrize("op", [prox.Sparsity(0.5), prox.MCP()], ids=repr)
def test_other_optimizers_name_the_one_to_use(method, op):
    with pytest.raises(ValueError, match="ProxAdamW"):
        rate = {"lr": 0.1} if method is SPS else {}
        method([nn.Parameter(torch.ones(4))], **rate, regularizers=[{"prox": op}])


@pytest.mark.parametrize(
    "op", [prox.Sparsity(0.875), prox.L0(0.005), prox.MCP(0.1), prox.SCAD(0.1)], ids=repr
)
def test_a_regression_ends_at_the_fit_on_the_true_variables(op):
    torch.manual_seed(0)
    features, x = torch.randn(100, 40), nn.Parameter(torch.zeros(40))
    y = features[:, :5] @ torch.tensor([2, -1.5, 1, 0.7, -0.5]) + 0.1 * torch.randn(100)
    minimize(lambda: (features @ x - y).square().mean() / 2, [x], [{"prox": op}], 1000, 0.05)
    assert x.nonzero().flatten().tolist() == [0, 1, 2, 3, 4]
    oracle = torch.linalg.lstsq(features[:, :5], y).solution
    torch.testing.assert_close(x[:5].detach(), oracle, rtol=0, atol=0.02)


def test_a_fit_of_low_rank_ends_at_the_truncated_svd():
    target = torch.randn(12, 2) @ torch.randn(2, 10) + 0.3 * torch.randn(12, 10)
    x = nn.Parameter(0.1 * torch.randn(12, 10))
    minimize(lambda: (x - target).square().sum(), [x], [{"prox": prox.Rank(2)}], 600, 0.1)
    best = torch.linalg.svdvals(target)[2:].square().sum()
    assert (x - target).square().sum().item() == pytest.approx(best.item(), rel=1e-3)


@both_paths
def test_the_rule_does_not_depend_on_the_size_of_the_problem(fused):
    start, gradients = torch.randn(4, 4, dtype=torch.float64), torch.randn(60, 4, 4)

    def train(copies):
        x, batches = nn.Parameter(start.repeat(copies, 1)), iter(gradients.repeat(1, copies, 1))
        groups = [{"prox": prox.Sparsity(0.5)}]
        minimize(lambda: (x * next(batches)).sum(), [x], groups, 60, 0.1, fused=fused)
        return x[:4]

    torch.testing.assert_close(train(1000), train(1))


@both_paths
def test_a_loud_weight_that_is_no_noise_outranks_a_larger_quiet_one(fused):
    x = nn.Parameter(torch.tensor([0.1, *[0.3] * 19]))
    x.grad = torch.tensor([100.0, *[1.0] * 19])
    ProxAdamW([x], 1e-4, regularizers=[{"prox": prox.Sparsity(0.5)}], fused=fused).step()
    assert x[0] > 0


@both_paths
def test_rows_that_the_data_never_reaches_are_pruned_by_magnitude(fused):
    table = nn.Parameter(torch.randn(200, 32))
    group = {"prox": prox.Sparsity(0.5), "ramp": (10, 70)}
    optimizer = ProxAdamW([table], 1e-4, regularizers=[group], fused=fused)
    for _ in range(100):
        table.grad = torch.randn(200, 32) * (torch.arange(200) < 100)[:, None]
        optimizer.step()
    assert table.any(1).all()


@pytest.mark.parametrize("beta2", [0.999, 0.95])
def test_a_loud_input_is_not_kept_for_being_loud(beta2):
    x = torch.randn(2048, 12) * torch.tensor([1.0] * 6 + [10.0] * 6)
    y, batches = x[:, :1] * x[:, 1:2] + x[:, 2:3], iter(torch.randint(2048, (600, 64)))
    model = nn.Sequential(nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 1))
    group = {"params": [model[0].weight], "prox": prox.Sparsity(0.75, dim=0), "ramp": (60, 420)}

    def loss():
        rows = next(batches)
        return (model(x[rows]) - y[rows]).square().mean()

    minimize(loss, model.parameters(), [group], 600, 0.01, betas=(0.9, beta2))
    assert model[0].weight.any(0).nonzero().flatten().tolist() == [0, 1, 2]


@pytest.mark.parametrize("op", [prox.Sparsity(0.5), prox.L0(0.05), prox.Rank(1)], ids=repr)
def test_the_residual_vanishes_where_the_offset_balances_the_gradient(op):
    target = torch.tensor([[2.0, 0.01], [1.0, -0.02]], dtype=torch.float64)
    x = nn.Parameter(target.clone())
    optimizer = ProxAdamW([x], 1e-4, weight_decay=0, regularizers=[{"prox": op}], memory=2)
    for _ in range(600):
        x.grad = x.detach() - target
        optimizer.step()
    assert optimizer.residual() < 0.01 * x.grad.square().sum()
