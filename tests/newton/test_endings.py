"""How a run ends: success only at a minimum, whatever the units, and a warning anywhere else."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from support.newton_problems import METHODS, double_well, logistic, run, samples, solve, variable
from support.scripts import load_script
from torch import nn

from torch_sps import AICN, AdaN, AdaNPlus, LevenbergMarquardt, Newton
from torch_sps.foundation.endings import SOLVED, ConvergenceWarning, UnboundedError

pytestmark = pytest.mark.filterwarnings("error::torch_sps.foundation.endings.ConvergenceWarning")
both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def stalls(optimizer, closure, cause, limit=300):
    with pytest.warns(ConvergenceWarning, match=cause) as caught:
        solve(optimizer, closure, limit)
        run(optimizer, closure, 3)
    assert len(caught) == 1 and optimizer.status == "stalled"


def test_an_exact_fit_with_a_tiny_gradient_is_solved_unless_the_user_sets_a_tolerance():
    kelvin = torch.linspace(300, 400, 30, dtype=torch.float64)

    def fit(**options):
        p = variable([5e7, 55e3])
        optimizer = AdaN([p], **options)

        def loss():
            rates = p[0] * torch.exp(-p[1] / 8.314 / kelvin)
            return (rates - 1e8 * torch.exp(-59e3 / 8.314 / kelvin)).square().sum()

        solve(optimizer, loss)
        assert optimizer.status == "tolerance"
        return p.tolist(), torch.autograd.grad(loss(), p)[0].norm()

    assert fit()[0] == pytest.approx([1e8, 59e3], rel=1e-10)
    assert 1e-9 < fit(tolerance_grad=1e-2)[1] <= 1e-2


@both_precisions
@pytest.mark.parametrize(("of_loss", "of_entry"), [(1e-6, 1.0), (1e6, 1e-6), (1.0, 1e6)])
@pytest.mark.parametrize("method", METHODS)
def test_a_success_is_true_in_any_units(method, of_loss, of_entry, dtype):
    loss, factors = logistic(dtype=dtype), torch.tensor([of_entry, 1, 1, 1, 1], dtype=dtype)
    x = variable(0.1 * factors, dtype)
    optimizer = method([x])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        run(optimizer, lambda: of_loss * loss(x / factors), 15)
    # SciPy's minimum, as in test_convergence.py. A fixed constant suits only some units.
    is_near = logistic()(x.double() / factors).item() == pytest.approx(0.36811205616, rel=1e-5)
    allowed = {*SOLVED} if is_near else set()
    assert optimizer.status in (allowed if method in (AdaN, Newton) else {*allowed, "running"})


def test_adans_steps_do_not_depend_on_units():
    def path(of_loss, of_entry):
        factors = torch.tensor([of_entry, 1, 1, 1, 1], dtype=torch.float64)
        x, loss = variable(3 * factors), logistic()
        run(AdaN([x]), lambda: of_loss * loss(x / factors), 2)
        return x / factors

    torch.testing.assert_close(path(1e-6, 1e6), path(1.0, 1.0), rtol=1e-6, atol=0)


@both_precisions
def test_without_a_matrix_a_parameter_of_little_weight_is_not_overlooked(dtype):
    x, target = variable([0.0] * 6, dtype), torch.arange(1.0, 7)
    factors = torch.tensor([1e-6, 1, 1, 1, 1, 1], dtype=dtype)
    solve(AdaN([x], solver="cg"), lambda: (x * factors - target).cosh().sum())
    assert x[0].item() == pytest.approx(1e6, rel=1e-3)


@both_precisions
@pytest.mark.parametrize("name", ["Misra1b", "Bennett5", "BoxBOD", "Eckerle4", "Lanczos3"])
def test_nist_runs_are_solved_and_no_success_is_false(data_file, name, dtype):
    benchmark = load_script("benchmarks/newton/newton_nist.py")
    data = benchmark.nist.load(name, data_file("nist"))
    start = 1 if name == "Bennett5" else 0
    status, solved, false, _ = benchmark.judge(data, start, "AdaN", dtype, 1.0, 200)
    assert not false
    if dtype == torch.float64 or name in ("Misra1b", "BoxBOD"):
        assert solved and status in SOLVED


@both_precisions
def test_redundant_parameters_are_no_obstacle_to_success(dtype):
    features, signs = samples(dtype=dtype)
    model, labels = nn.Linear(5, 2, bias=False).to(dtype), (signs > 0).long()
    optimizer = AdaN(model.parameters())
    loss = solve(optimizer, lambda: nn.functional.cross_entropy(model(features), labels))
    w = variable([0.0] * 5)
    best = solve(Newton([w]), lambda: logistic()(w) - 5e-3 * w @ w)
    assert optimizer.status in SOLVED and loss == pytest.approx(best, rel=1e-6)


@both_precisions
@pytest.mark.parametrize("start", [[1e-30, 3.0], [2.0, 1e-17]], ids=["singular", "tiny"])
def test_a_start_close_to_zero_is_left(dtype, start):
    x = variable(start, dtype)
    solve(AdaN([x]), lambda: x[0] * x[0].log() + (x[1] - 1).cosh())
    assert x.tolist() == pytest.approx([1 / math.e, 1.0], rel=1e-3)


def test_a_large_constant_in_the_loss_costs_no_digits():
    x = variable([2.0, -3.0])
    solve(AdaN([x]), lambda: 1e12 + (x - 0.3).cosh().sum())
    assert x.tolist() == pytest.approx([0.3, 0.3], abs=1e-7)


@pytest.mark.parametrize("method", [Newton, LevenbergMarquardt, AICN, AdaNPlus])
def test_a_saddle_point_is_no_success(method):
    x = variable([0.0, 0.0])
    stalls(method([x]), lambda: double_well(x), "saddle")


@pytest.mark.parametrize("size", [2, 400])
def test_adan_leaves_a_saddle_point_where_the_gradient_is_zero(size):
    x = variable([0.0] * size)
    loss = solve(AdaN([x]), lambda: double_well(x) + x[2:].square().sum())
    assert loss == pytest.approx(-0.25)


def test_a_start_where_the_loss_depends_on_nothing_is_no_success():
    t, centre = torch.linspace(199, 201, 9), variable(100.0, torch.float32)
    bump = (-((t - 200) ** 2)).exp()
    stalls(AdaN([centre]), lambda: ((-((t - centre) ** 2)).exp() - bump).square().sum(), "plateau")


@both_precisions
def test_a_rate_that_has_run_onto_a_plateau_is_brought_back(dtype):
    t, p = torch.arange(1.0, 9, dtype=dtype), variable([1.0, 1e4], dtype)
    solve(
        AdaN([p]),
        lambda: (p[0] * (1 - (-p[1] * t).exp()) - 3 * (1 - (-t / 2).exp())).square().sum(),
    )
    assert p.tolist() == pytest.approx([3.0, 0.5], rel=1e-4)


def test_kinks_end_with_a_warning_close_to_the_minimum():
    features, labels = samples(30, 3)
    w, slack = variable([0.0] * 3), np.eye(30)
    stalls(AdaN([w]), lambda: (features @ w - labels).abs().sum(), "kink")
    best = linprog(
        [0] * 3 + [1] * 60,
        A_eq=np.hstack([features, slack, -slack]),
        b_eq=labels,
        bounds=[(None, None)] * 3 + [(0, None)] * 60,
    )
    assert (features @ w - labels).abs().sum().item() == pytest.approx(best.fun, rel=1e-5)


def test_a_gradient_that_is_not_the_losss_is_no_success():
    x = variable([3.0])

    def closure():
        x.grad = x.detach() + 2
        return x.item() ** 2 + 1

    stalls(AdaN([x]), closure, "not the loss's")
    assert abs(x) < 0.1


def test_a_cycle_ends_at_its_best_point():
    x, seen = variable(0.0), []  # Newton's method goes 0, 1, 0, 1, ...
    stalls(Newton([x]), lambda: seen.append(x.item()) or x**4 / 4 - x**2 + 2 * x, "no search")
    assert set(seen) == {0.0, 1.0} and x.item() == 0.0


def test_a_run_that_has_ended_goes_on_when_an_option_changes():
    x = variable([3.0])
    optimizer = Newton([x], lr=1e-30)
    stalls(optimizer, lambda: x.cosh().sum(), "no search")
    optimizer.param_groups[0]["lr"] = 1.0
    assert solve(optimizer, lambda: x.cosh().sum()) == pytest.approx(1.0)


def test_errors_at_trial_points_outside_the_domain_shorten_the_step():
    data, p = 1e3 + 0.1 * torch.randn(50, dtype=torch.float64), variable([0.0, 1.0])
    solve(AdaN([p]), lambda: -torch.distributions.Normal(*p).log_prob(data).sum())
    assert p.tolist() == pytest.approx([data.mean().item(), data.std(correction=0).item()])
    x = variable([[30.0]])
    solve(Newton([x]), lambda: (x - 2 * torch.linalg.cholesky(x).log()).sum())
    assert x.item() == pytest.approx(1.0)


def test_a_loss_without_a_minimum_raises_the_shared_error():
    x = variable([1.0])
    with pytest.raises(UnboundedError):
        solve(AdaN([x]), lambda: -x.square().sum(), 1000)
