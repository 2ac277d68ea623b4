"""What ordinary training does to an optimizer: loud inputs, spikes, pauses, cuts and bad starts."""

import math

import pytest
import torch
from support.scripts import load_script

from torch_sps import ProxAdamW, SPSAdam, prox

both_paths = pytest.mark.parametrize("fused", [None, False])
both_methods = pytest.mark.parametrize("method", [ProxAdamW, SPSAdam])
CONVEX_SETS = [
    prox.Box(-0.5, 0.5),
    prox.L2Ball(1.0),
    prox.L2Ball(0.5, dim=1),
    prox.L1Ball(3.0),
    prox.Simplex(dim=1),
    prox.PSDCone(),
    prox.SpectralBall(0.5),
    prox.NuclearBall(3.0),
    prox.Monotone(dim=1),
]
SETS = [*CONVEX_SETS, prox.Sphere(dim=1), prox.Orthogonal()]
PENALTIES = [prox.L1(0.5), prox.GroupLasso(1.0, dim=1), prox.Nuclear(1.0)]
THRESHOLDS = [prox.Sparsity(0.5), prox.NofM(2, 4), prox.Rank(2), prox.L0(0.1), prox.MCP(0.5)]
TARGET = 2 * torch.randn(4, 4, generator=torch.Generator().manual_seed(0))


def build(method, x, op, lr, **options):
    return method([x], lr, weight_decay=0, regularizers=[{"prox": op}], **options)


def descend(optimizer, x, gradient, steps, decay=False):
    """Returns the largest weight on the way."""
    group, peak = optimizer.param_groups[0], 0.0
    lr = group["lr"]
    for step in range(steps):
        group["lr"] = lr * (1 + math.cos(math.pi * step / steps * decay)) / 2
        x.grad = gradient()
        optimizer.step()
        peak = max(peak, x.abs().max().item())
    return peak


@both_methods
@pytest.mark.parametrize("loud", [1, 15])
@pytest.mark.parametrize(
    "op", [prox.L1(1e-3), prox.L2Ball(100.0), prox.GroupLasso(1e-3), prox.NonNegative()], ids=repr
)
def test_loud_inputs_do_not_freeze_the_others(method, op, loud):
    sizes = torch.tensor([1.0] * (20 - loud) + [1000.0] * loud)
    x, truth = torch.zeros(20), (sizes == 1).float()
    optimizer = build(method, x, op, 0.02 if method is ProxAdamW else 0.05)
    descend(optimizer, x, lambda: x - truth + 0.1 * sizes * torch.randn(20), 400, decay=True)
    assert x[0].item() == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("op", [prox.L1Ball(1.0), prox.Simplex()], ids=repr)
def test_a_loud_entry_does_not_freeze_a_polytope(op):
    target, x = torch.tensor([0.9, 0.5, *[0.0] * 18]), torch.full((20,), 0.05)
    sizes = torch.tensor([1.0] * 19 + [1000.0])
    optimizer = build(ProxAdamW, x, op, 0.02)
    descend(optimizer, x, lambda: x - target + 0.1 * sizes * torch.randn(20), 800, decay=True)
    assert (x[0] - x[1]).item() == pytest.approx(0.4, abs=0.05)


def test_one_heavy_weight_of_a_penalty_does_not_freeze_the_others():
    x = torch.zeros(3)
    optimizer = build(ProxAdamW, x, prox.L1(torch.tensor([0.0, 0.25, 1e6])), 0.02)
    descend(optimizer, x, lambda: x - 1, 400, decay=True)
    assert x.tolist() == pytest.approx([1.0, 0.75, 0.0], abs=1e-3)


@both_paths
@pytest.mark.parametrize("op", [prox.L2Ball(100.0), prox.L1(0.0), prox.L1Ball(100.0)], ids=repr)
def test_an_operator_with_no_force_leaves_adamw_alone(op, fused):
    ours, theirs = (torch.ones(20, dtype=torch.float64) for _ in range(2))
    optimizers = build(ProxAdamW, ours, op, 0.01, fused=fused), torch.optim.Adam([theirs], 0.01)
    for _ in range(70):
        ours.grad = theirs.grad = torch.randn_like(ours) * torch.logspace(-6, 6, 20)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("betas", [(0.9, 0.95), (0.0, 0.5)], ids=str)
@pytest.mark.parametrize(
    ("method", "op"),
    [(ProxAdamW, op) for op in SETS + PENALTIES + THRESHOLDS]
    + [(SPSAdam, op) for op in CONVEX_SETS + PENALTIES],
    ids=lambda value: getattr(value, "__name__", None) or repr(value),
)
def test_no_weight_grows_when_the_gradient_stops(method, op, betas):
    x = op(torch.randn(4, 4) / 10, 1e-3)
    optimizer = build(method, x, op, 0.01, betas=betas)
    peak = descend(optimizer, x, lambda: x - TARGET, 200)
    assert descend(optimizer, x, lambda: torch.zeros(4, 4), 600) < peak + 0.2


@both_paths
@pytest.mark.parametrize("op", [*SETS, *PENALTIES, *THRESHOLDS], ids=repr)
def test_no_weight_jumps_when_the_rate_is_cut(op, fused):
    x = torch.zeros(4, 4)
    optimizer = build(ProxAdamW, x, op, 0.01, betas=(0.9, 0.95), fused=fused, memory=50)
    descend(optimizer, x, lambda: x - TARGET + torch.randn(4, 4), 200)
    optimizer.param_groups[0]["lr"] /= 100
    for _ in range(40):
        before = x.clone()
        descend(optimizer, x, lambda: x - TARGET + torch.randn(4, 4), 1)
        assert (x - before).abs().max() < 0.01


@both_paths
@pytest.mark.parametrize("op", [prox.Box(-1, 1), prox.L1(0.01), prox.L2Ball(1.0)], ids=repr)
@both_methods
def test_a_gradient_whose_square_overflows_is_a_spike_like_any_other(method, op, fused):
    x = torch.randn(100) / 10
    optimizer = build(method, x, op, 1e-3, fused=fused)
    for size in (1, 1e21, 3e38, 1):
        assert descend(optimizer, x, lambda: torch.rand(100) * size, 3) < 1  # noqa: B023
    assert x.isfinite().all()
    descend(optimizer, x, lambda: torch.full((100,), math.inf), 1)
    assert x.isnan().all()


@pytest.mark.parametrize("op", CONVEX_SETS, ids=repr)
@pytest.mark.parametrize("upset", ["start", "write", "spike", "cut"])
def test_the_nearest_point_is_found_after_an_upset(op, upset):
    x = 1000 * torch.randn(4, 4) if upset == "start" and op._structure else torch.zeros(4, 4)
    if type(op) in (prox.PSDCone, prox.Monotone):  # far outside, and with a projection near by
        x = (x != 0) * -1000 * (torch.eye(4) if type(op) is prox.PSDCone else torch.arange(4) - 1.5)
    optimizer = build(ProxAdamW, x, op, 3.0 if upset == "cut" else 0.03, betas=(0.9, 0.95))
    descend(optimizer, x, lambda: x - TARGET, 40)
    optimizer.param_groups[0]["lr"] = 0.03
    if upset == "write":
        x += 1000 * (TARGET - op(TARGET, 1.0)).flip(0) * (type(op) in (prox.Box, prox.L2Ball))
    descend(optimizer, x, lambda: (x - TARGET) * (-1e4 if upset == "spike" else 1), 1)
    descend(optimizer, x, lambda: x - TARGET, 1500, decay=True)
    torch.testing.assert_close(x, op(TARGET, 1.0), rtol=0, atol=0.01)


@pytest.mark.parametrize("op", [prox.L2Ball(1.0), prox.L1Ball(1.0), prox.Simplex()], ids=repr)
@both_paths
def test_a_start_far_outside_is_as_good_as_its_projection(op, fused):
    start, target = 1000 * torch.randn(20), op(torch.randn(20), 1.0)

    def error(x):
        optimizer = build(ProxAdamW, x, op, 0.02, fused=fused)
        descend(optimizer, x, lambda: (x - target).clamp(-1, 1), 200, decay=True)
        return (x - target).abs().max()

    assert error(start.clone()) < error(op(start, 1.0)) + 0.02


@both_paths
@pytest.mark.parametrize("op", [prox.Box(-1, 1), prox.L2Ball(1.0), prox.NonNegative()], ids=repr)
def test_sps_adam_comes_in_from_far_outside_without_overshooting(op, fused):
    x, target = torch.full((20,), -1000.0), op(torch.randn(20), 1.0)
    optimizer = build(SPSAdam, x, op, 0.02, fused=fused)
    descend(optimizer, x, lambda: (x - target).clamp(-1, 1), 200)
    assert descend(optimizer, x, lambda: (x - target).clamp(-1, 1), 600, decay=True) < 3
    torch.testing.assert_close(x, target, rtol=0, atol=0.02)


@both_paths
@pytest.mark.parametrize("op", [prox.NonNegative(), prox.Box(0.0, 100.0)], ids=repr)
def test_a_multiplier_moves_as_under_adam_with_clipping(op, fused):
    ours, theirs = torch.zeros(()), torch.zeros(())
    optimizers = build(ProxAdamW, ours, op, 0.03, fused=fused), torch.optim.Adam([theirs], 0.03)
    for slope in [20.0] * 300 + [-2.0] * 60:
        ours.grad = theirs.grad = torch.tensor(slope)
        for optimizer in optimizers:
            optimizer.step()
        theirs.clamp_(min=0)
    assert theirs > 0.01 and ours.item() == pytest.approx(theirs.item(), rel=1e-4)


@pytest.mark.parametrize("others", [0.0, 1.0])
def test_weights_on_a_simplex_follow_the_best_option_at_once(others):
    x = torch.full((5,), 0.2)
    optimizer = build(ProxAdamW, x, prox.Simplex(), 0.03)
    descend(optimizer, x, lambda: others - torch.eye(5)[0], 500)
    assert x[0] == 1
    descend(optimizer, x, lambda: others - torch.eye(5)[1], 25)
    assert x[1] > 0.1


def test_a_tensor_whose_gradient_stops_keeps_its_share_of_a_budget():
    params = [torch.randn(40, 40) for _ in range(3)]
    group = {"prox": prox.Sparsity(0.5), "joint": True, "ramp": (50, 400)}
    optimizer = ProxAdamW(params, 1e-4, (0.9, 0.95), regularizers=[group])
    for step in range(500):
        for param, size in zip(params, (1, step < 200, 0), strict=True):
            param.grad = size * torch.randn_like(param)
        optimizer.step()
    assert all(param.any(1).all() and (param == 0).float().mean() < 0.75 for param in params)


@pytest.mark.parametrize("seed", range(1000, 1007))
def test_a_random_setting_ends_near_adamw(seed):
    benchmark = load_script("benchmarks/networks/random_settings.py")
    ours, peer = (benchmark.objective(benchmark.draw(seed), ours) for ours in (True, False))
    assert ours <= 1.5 * peer + 0.03
