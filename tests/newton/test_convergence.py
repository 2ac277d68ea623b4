"""Runs to the end, on easy problems and on those where line searches come to grief."""

import math

import pytest
import torch
from scipy.optimize import minimize
from support.newton_problems import (
    METHODS,
    SOLVERS,
    derivatives,
    double_well,
    logistic,
    rosenbrock,
    run,
    samples,
    solve,
    solver_name,
    variable,
)
from torch import nn
from torch.testing import assert_close

from torch_sps import AdaN, AdaNPlus, CubicNewton, LevenbergMarquardt, Newton
from torch_sps.foundation.endings import SOLVED, ConvergenceWarning

every_method = pytest.mark.parametrize("method", METHODS)
both_kinds = pytest.mark.parametrize("solver", ["auto", "cg"])
searching = pytest.mark.parametrize("method", [AdaN, LevenbergMarquardt])


def scipy_minimum(function, size):
    def value_and_gradient(x):
        gradient, value = torch.func.grad_and_value(function)(torch.from_numpy(x))
        return value.item(), gradient.numpy()

    return minimize(value_and_gradient, [0.0] * size, jac=True, tol=1e-10).fun


@every_method
@both_kinds
def test_every_method_reaches_the_minimum(method, solver):
    loss, x = logistic(), variable([0.0] * 5)
    optimizer = method([x], solver=solver)
    assert solve(optimizer, lambda: loss(x)) == pytest.approx(scipy_minimum(loss, 5), abs=1e-12)
    assert optimizer.status == "tolerance"
    assert derivatives(loss, x)[0].norm() <= 1e-8


@pytest.mark.parametrize("options", SOLVERS, ids=solver_name)
def test_adan_solves_rosenbrock(options):
    x = variable([-1.2, 1.0, 0.0])
    solve(AdaN([x], **options), lambda: rosenbrock(x), limit=100)
    assert_close(x, torch.ones_like(x))


def test_adan_takes_long_steps_in_powells_badly_scaled_valley():
    x = variable([0.0, 1.0])
    loss = solve(AdaN([x]), lambda: (1e4 * x.prod() - 1) ** 2 + ((-x).exp().sum() - 1.0001) ** 2)
    assert loss < 1e-9


@searching
@both_kinds
def test_log_sum_exp_from_far_away(method, solver):
    matrix, _ = samples(40, 8)

    def loss(x):
        return 0.05 * torch.logsumexp((matrix @ x - matrix[:, 0].cos()) / 0.05, dim=0)

    x = variable([10.0] * 8)
    reached = solve(method([x], solver=solver), lambda: loss(x))
    assert reached == pytest.approx(scipy_minimum(loss, 8), abs=1e-10)


@pytest.mark.parametrize("method", METHODS[1:-1])
def test_regularization_converges_where_newton_diverges(method):
    x, y = variable(10.0), variable(10.0)
    plain = Newton([y])
    run(plain, lambda: (1 + y**2).sqrt(), 20)
    assert abs(y) > 1e6 and not plain.converged
    solve(method([x]), lambda: (1 + x**2).sqrt())
    assert abs(x) < 1e-8


def test_a_cycle_is_not_convergence():
    x = variable(1.0)
    optimizer = Newton([x])
    run(optimizer, lambda: (1 + x**2).sqrt(), 10)
    assert abs(x.item()) == pytest.approx(1) and not optimizer.converged


@pytest.mark.parametrize("method", [AdaN, CubicNewton])
def test_a_saddle_point_is_avoided_from_the_line_that_leads_to_it(method):
    x = variable([5.0, 0.0])
    assert solve(method([x]), lambda: double_well(x)) == pytest.approx(-0.25)


@every_method
@pytest.mark.parametrize("solver", ["cholesky", "strassen", "cg", "minres"])
def test_singular_hessians_and_unused_parameters(method, solver):
    unused, x = variable([7.0, 8.0]), variable([3.0, 1.0, -2.0])
    optimizer = method([unused, x], solver=solver)
    assert solve(optimizer, lambda: (x @ x.new_tensor([0.3, 0.7, 1.1]) - 1) ** 2) < 1e-15
    assert unused.tolist() == [7.0, 8.0] and x.norm() < 5


@pytest.mark.parametrize("method", [m for m in METHODS if m is not AdaNPlus])  # which cycles here
@both_kinds
def test_a_zero_hessian_still_gives_a_step(method, solver):
    x = variable([4.3, -3.0])
    loss = solve(
        method([x], solver=solver), lambda: torch.nn.functional.huber_loss(x, 0 * x.detach())
    )
    assert loss < 1e-15


@every_method
@both_kinds
def test_indefinite_hessians_give_no_nan(method, solver):
    x = variable([0.0, 1.0, -0.5, 2.0])
    run(method([x], solver=solver), lambda: rosenbrock(x), 15)
    assert x.isfinite().all()


@every_method
@both_kinds
def test_a_zero_gradient_at_a_minimum_moves_nothing(method, solver):
    x = variable([0.0, 0.0])
    optimizer = method([x], solver=solver, tolerance_grad=0.0)
    run(optimizer, lambda: (x**4).sum(), 2)
    assert optimizer.status == "tolerance" and x.tolist() == [0.0, 0.0]


@every_method
@both_kinds
def test_a_hessian_that_is_not_finite_gives_a_gradient_step(method, solver):
    x = variable([3.0, 4.0])
    optimizer = method([x], solver=solver, hessian=lambda: torch.full((2, 2), math.nan))
    optimizer.step(lambda: x @ x / 20)
    assert x.norm() < 5 and (x[0] / x[1]).item() == pytest.approx(0.75)


@both_kinds
def test_differences_stand_in_where_autograd_gives_nan(solver):
    def loss(x):
        margins = torch.cat([x, -x, x - 1000])
        return torch.logaddexp(torch.zeros_like(margins), margins).sum()

    x = variable([5.0, -300.0])
    assert derivatives(loss, x)[1].isnan().any()
    assert solve(AdaN([x], solver=solver), lambda: loss(x), 40) == pytest.approx(4 * math.log(2))


@every_method
def test_a_thousand_float32_steps_past_convergence(method):
    loss, x, calls = logistic(dtype=torch.float32), variable([0.0] * 5, torch.float32), []
    features, labels = samples(dtype=torch.float32)

    def hessian():  # by hand, which keeps a thousand steps quick
        p = torch.sigmoid(features @ x)
        return features.T * (p * (1 - p)) @ features / len(labels) + 0.01 * torch.eye(5)

    optimizer = method([x], tolerance_grad=0.0, hessian=hessian)
    solve(optimizer, lambda: loss(x))
    assert optimizer.status == "rounding"
    run(optimizer, lambda: calls.append(1) or loss(x), 1000)
    assert derivatives(logistic(), x.double())[0].norm() < 1e-6
    assert len(calls) <= 2000


@every_method
def test_a_trial_outside_the_domain_is_rejected(method):
    x = variable([30.0, 0.01])
    assert solve(method([x]), lambda: (x - x.log()).sum()) == pytest.approx(2.0)


@searching
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", [torch.sum, lambda x: -x @ x, lambda x: -x.exp().sum()])
def test_a_loss_without_a_minimum_is_named(method, dtype, loss):
    x = variable([1.0, 2.0], dtype)
    with pytest.raises(FloatingPointError, match="no minimum"):
        solve(method([x]), lambda: loss(x), limit=1000)
    assert x.isfinite().all()


@searching
@pytest.mark.parametrize(
    ("loss", "start", "minimum"),
    [
        pytest.param(lambda x: (x - 0.3).abs().sum(), [2.0], 0.3, id="kink"),
        pytest.param(lambda x: (x.cosh() + 1e9).sum() - 1e9, [2.0], 0.0, id="cancellation"),
        pytest.param(lambda x: 1e30 * x.cosh().sum(), [2.0], 0.0, id="huge"),
        pytest.param(lambda x: 1e-30 * x.cosh().sum(), [2.0], 0.0, id="tiny"),
        pytest.param(lambda x: (1 + (x - 1e6) ** 2).sqrt().sum(), [0.0], 1e6, id="distant"),
    ],
)
def test_the_loop_ends_at_the_minimum_of_awkward_losses(method, loss, start, minimum):
    x = variable(start)
    solve(method([x], tolerance_grad=0.0), lambda: loss(x))
    assert x.item() == pytest.approx(minimum, abs=1e-7)


@both_kinds
def test_adan_follows_a_kink_where_the_published_search_jams(solver):
    def loss_after(H):
        x = variable([-3.0, -5.0])

        def loss():
            return 10 * (x[1] - 2 * x[0]).abs() + (1 - x[0]) ** 2

        run(AdaN([x], H, solver=solver), loss, 25)
        return loss()

    assert loss_after(None) < loss_after(1.0) / 10


def test_a_smooth_bend_among_many_large_parameters_is_no_kink():
    x = variable([100.0] * 10_000)
    target = x.detach().clone()
    target[0] += 3
    optimizer = AdaN([x])
    solve(optimizer, lambda: (1 + 100 * (x - target).square()).sqrt().sum())
    assert x[0].item() == pytest.approx(103)
    assert optimizer.status in SOLVED


@searching
def test_a_run_on_a_relu_network_ends(method):
    x = torch.randn(100, 2, dtype=torch.float64)
    model = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 1)).double()
    optimizer = method(model.parameters())
    with pytest.warns(ConvergenceWarning, match="kink"):
        loss = solve(optimizer, lambda: (model(x)[:, 0] - x.prod(dim=1).sin()).square().mean())
    assert optimizer.status == "stalled" and loss < 0.02


@pytest.mark.parametrize("H", [1e-60, 1e30])
def test_adan_recovers_from_any_given_H(H):
    x = variable([10.0], torch.float32)
    solve(AdaN([x], H=H), lambda: (1 + x**2).sqrt().sum())
    assert abs(x) < 1e-6


def test_the_loop_ends_when_every_step_sees_other_data():
    x = variable([5.0])
    optimizer = AdaN([x])
    solve(optimizer, lambda: (x - torch.randn(20)).square().mean(), limit=1000)
    assert optimizer.status == "noise" and abs(x) < 1


def test_a_new_closure_starts_a_converged_run_again():
    x = variable([3.0], torch.float32)
    optimizer = AdaN([x], tolerance_grad=0.0)
    for target in (0.3, 5.7, -2.1):
        solve(optimizer, lambda t=target: ((x - t).cosh() + 0.1 * x + t * t).sum())
        assert x.item() == pytest.approx(target - math.asinh(0.1), abs=1e-5)
