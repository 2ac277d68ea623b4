"""Small problems whose units, offsets or closures invite a false ending."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize_scalar
from torch.nn.functional import softplus

from torch_sps import AdaN, GaussNewton, ProjectiveSplitting, UnboundedError, prox

pytestmark = pytest.mark.filterwarnings("error::torch_sps.ConvergenceWarning")
either = pytest.mark.parametrize("method", [AdaN, ProjectiveSplitting])


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def variable(values):
    return tensor(values).clone().requires_grad_()


def quietly(optimizer, closure):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return optimizer.solve(closure, max_steps=5000)


def test_a_solution_far_away_is_not_infeasibility():
    x, growth = variable([0.0] * 25), tensor(np.eye(25) - 3 * np.eye(25, k=-1))
    rows = {"prox": prox.Box(lower=tensor([1.0] + [0.0] * 24)), "map": growth}
    result = AdaN([x], regularizers=[{"prox": prox.NonNegative()}, rows]).solve(lambda: 1 * x[-1])
    assert result.solved and result.loss == pytest.approx(3.0**24, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_program_in_mixed_units_meets_every_row(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-5, 6, (6, 10)) * (rng.random((6, 10)) < 0.35) + 7 * np.eye(6, 10)
    sides, cost = rows @ rng.integers(0, 4, 10), rng.integers(1, 9, 10)
    units, x = tensor(10.0 ** rng.integers(-5, 6, 10)), variable([0.0] * 10)
    equations = {"prox": prox.Box(tensor(sides), tensor(sides)), "map": tensor(rows) * units}
    optimizer = AdaN([x], regularizers=[{"prox": prox.NonNegative()}, equations])
    result = optimizer.solve(lambda: (tensor(cost) * units) @ x)
    assert result.solved and optimizer.violation() < 1e-6
    assert result.loss == pytest.approx(linprog(cost, A_eq=rows, b_eq=sides).fun, rel=1e-6)


@either
def test_a_huge_cost_does_not_hide_the_others(method):
    x, cost = variable([0.25] * 4), tensor([3.0, 1e11, 2.0, 2.5])
    total = {"prox": prox.Box(1.0, 1.0), "map": tensor([[1.0] * 4])}
    optimizer = method([x], regularizers=[{"prox": prox.NonNegative()}, total])
    result = optimizer.solve(lambda: cost @ x)
    assert result.solved and result.loss == pytest.approx(2.0, rel=1e-5)


@pytest.mark.parametrize("constant", [0.0, 1e3, 1e8])
def test_a_game_is_called_solved_only_at_its_equilibrium(constant):
    payoff, x, y = tensor([[3, -1], [-2, 1]]) + constant, variable([0.5] * 2), variable([0.5] * 2)
    players = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = ProjectiveSplitting(players, regularizers=[{"prox": prox.Simplex()}])
    result = quietly(optimizer, lambda: x @ payoff @ y)
    miss = max(abs(x[0].item() - 3 / 7), abs(y[0].item() - 2 / 7))
    ending = "equilibrium" if result.solved and miss < 1e-4 else result.status
    assert ending in (("equilibrium", "stalled") if constant else ("equilibrium",))


def test_a_runaway_game_blames_the_player():
    x, y = variable(0.0), variable(0.0)
    optimizer = ProjectiveSplitting([{"params": [x]}, {"params": [y], "maximize": True}])
    with pytest.raises(UnboundedError, match="a player gains"):
        optimizer.solve(lambda: (x - 1) ** 2 + 2 * y)


@either
def test_with_no_loss_any_feasible_point_is_a_solution(method):
    generator = torch.Generator().manual_seed(3)
    rows = torch.randn(8, 20, generator=generator).double()
    sides, x = rows @ torch.rand(20, generator=generator).double(), variable([0.0] * 20)
    groups = [{"prox": prox.NonNegative()}, {"prox": prox.Box(sides, sides), "map": rows}]
    assert method([x], regularizers=groups).solve().solved
    assert x.min() >= 0 and (rows @ x - sides).abs().max() < 1e-5


def test_an_idle_bound_does_not_slow_a_line_over_time_stamps():
    seconds, p = tensor(np.linspace(0, 900, 50)), variable([0.0, 0.0])
    values = 5 + 2e-3 * seconds + 0.01 * seconds.sin()
    optimizer = AdaN([p], regularizers=[{"prox": prox.Box(tensor([-math.inf, 0]), math.inf)}])
    result = optimizer.solve(lambda: (p[0] + p[1] * (1.6e9 + seconds) - values).square().sum(), 50)
    assert result.solved
    assert p[1].item() == pytest.approx(np.polyfit(seconds, values, 1)[0], rel=1e-3)


@pytest.mark.parametrize("method", [AdaN, GaussNewton])
def test_a_saddle_point_on_a_bound_is_left(method):
    t, p = tensor(np.linspace(0.2, 2, 20)), variable([0.0])

    def closure():
        residuals = 1 / (1 + (p * t) ** 2) - 1 / (1 + (0.7 * t) ** 2)
        return residuals if method is GaussNewton else residuals.square().sum()

    assert method([p], regularizers=[{"prox": prox.NonNegative()}]).solve(closure).solved
    assert p.item() == pytest.approx(0.7, rel=1e-6)


def test_a_model_that_runs_in_float32_ends_at_its_rounding():
    t, p = torch.arange(30.0), variable([100.0, 0.5])
    counts = (400 * torch.exp(-0.2 * t)).round().double()
    assert GaussNewton([p]).solve(lambda: p[0] * torch.exp(-p[1] * t) - counts).solved
    assert p.tolist() == pytest.approx([400, 0.2], rel=2e-3)


@either
def test_a_backward_pass_for_an_attack_is_not_the_gradient(method):
    margins, w = tensor([2.0, 1.0, 1.5, -0.5]), variable(0.3)

    def closure():
        shift = torch.zeros_like(margins, requires_grad=True)
        softplus(-w * (margins + shift)).sum().backward()
        return softplus(-w * (margins + 0.2 * shift.grad.sign())).sum()

    best = minimize_scalar(lambda v: softplus(0.2 * abs(v) - v * margins).sum().item())
    assert method([w]).solve(closure).solved and w.item() == pytest.approx(best.x, rel=1e-4)


@pytest.mark.parametrize("method", [AdaN, GaussNewton, ProjectiveSplitting])
def test_convolutions_run_without_tf32_and_the_switch_comes_back(method):
    x, seen = variable([1.0]), set()

    def closure():
        seen.add(torch.backends.cudnn.conv.fp32_precision)
        return x - 2 if method is GaussNewton else (x - 2).square().sum()

    before = torch.backends.cudnn.conv.fp32_precision
    method([x]).step(closure)
    assert seen and "tf32" not in seen
    assert torch.backends.cudnn.conv.fp32_precision == before == "tf32"


@either
def test_the_result_has_the_error_that_was_checked(method):
    x = variable([3.0, -2.0])
    optimizer, closure = method([x]), lambda: (x - 1).cosh().sum()
    assert optimizer.solve(closure, max_steps=1).error > 1e-7
    assert optimizer.solve(closure).error <= 1e-7
