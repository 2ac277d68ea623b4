"""Each rule against its formula, written out with dense algebra."""

import math

import pytest
import torch
from scipy.optimize import brentq, brute, minimize
from support.newton_problems import (
    SOLVERS,
    derivatives,
    double_well,
    logistic,
    rosenbrock,
    solver_name,
    variable,
)
from torch.testing import assert_close

import torch_sps

START = [2.0, -1.0, 0.5, 3.0, -2.0]
LOSS = logistic()


def shifted_step(function, x, shift):
    gradient, hessian = derivatives(function, x)
    return -torch.linalg.solve(hessian + shift * torch.eye(len(x), dtype=x.dtype), gradient)


def gradient_norm(x):
    return derivatives(LOSS, x)[0].norm().item()


def newton(x):
    while True:
        yield (x := x + 0.3 * shifted_step(LOSS, x, 0.0))


def fixed_damping(x):
    while True:
        yield (x := x + shifted_step(LOSS, x, 0.2))


def adapted_damping(x):
    shift = gradient_norm(x) / x.norm().item() / 10
    while True:
        gradient, hessian = derivatives(LOSS, x)
        p = shifted_step(LOSS, x, shift)
        ratio = (LOSS(x + p) - LOSS(x)) / (gradient @ p + p @ hessian @ p / 2)
        shift *= 4 if ratio < 0.1 else 0.25 if ratio >= 0.75 else 1
        if ratio >= 0.1:
            yield (x := x + p)


def cubic(x):
    def mismatch(shift):
        return shift - 0.05 * shifted_step(LOSS, x, shift).norm().item()

    while True:
        yield (x := x + shifted_step(LOSS, x, brentq(mismatch, 0, 10, xtol=1e-15)))


def regularized(x):
    while True:
        yield (x := x + shifted_step(LOSS, x, math.sqrt(0.05 * gradient_norm(x))))


def adan(x):
    H = 1e-7
    while True:
        H *= 2
        shift = math.sqrt(H * gradient_norm(x))
        p = shifted_step(LOSS, x, shift)
        r = p.norm()
        if gradient_norm(x + p) <= 2 * shift * r and LOSS(x + p) <= LOSS(x) - 2 / 3 * shift * r**2:
            yield (x := x + p)
            H /= 4


def adan_plus(x):
    H = 1e-3
    while True:
        gradient, hessian = derivatives(LOSS, x)
        p = shifted_step(LOSS, x, math.sqrt(H * gradient.norm()))
        yield (x := x + p)
        H = max((derivatives(LOSS, x)[0] - gradient - hessian @ p).norm() / (p @ p), H / 2)


def aicn(x):
    while True:
        p = shifted_step(LOSS, x, 0.0)
        u = 3.0 * math.sqrt(-derivatives(LOSS, x)[0] @ p)
        yield (x := x + (math.sqrt(1 + 2 * u) - 1) / u * p)


RULES = {
    newton: (torch_sps.Newton, {"lr": 0.3}),
    fixed_damping: (torch_sps.LevenbergMarquardt, {"damping": 0.2}),
    adapted_damping: (torch_sps.LevenbergMarquardt, {}),
    cubic: (torch_sps.CubicNewton, {"H": 0.05}),
    regularized: (torch_sps.RegularizedNewton, {"H": 0.05}),
    adan: (torch_sps.AdaN, {"H": 1e-7}),
    adan_plus: (torch_sps.AdaNPlus, {"H": 1e-3}),
    aicn: (torch_sps.AICN, {"L": 3.0}),
}


@pytest.mark.parametrize("rule", RULES)
def test_four_steps_match_the_formula_with_every_solver(rule):
    method, constants = RULES[rule]
    path = rule(variable(START).detach())
    expected = [next(path) for _ in range(4)]
    for options in SOLVERS:
        a, b = variable([START[:2]]), variable(START[2:])
        groups = [{"params": [a]}, {"params": [b]}]
        optimizer = method(groups, **constants, **options, tolerance_solver=1e-13)

        def closure(a=a, b=b):
            return LOSS(torch.cat([a[0], b]))

        for point in expected:
            before = closure().detach()
            assert optimizer.step(closure) == before
            assert_close(torch.cat([a[0], b]), point, rtol=0, atol=1e-9)


def test_adan_with_its_own_estimate_damps_each_parameter_in_units_of_its_size():
    x, seen = variable(START), []
    optimizer = torch_sps.AdaN([x])
    optimizer.step(lambda: seen.append(x.detach().clone()) or LOSS(x))
    sizes, figures = seen[0].abs(), optimizer._statistics()
    shift = math.sqrt(figures["H"] * (sizes * derivatives(LOSS, seen[0])[0]).norm())
    expected = sizes * shifted_step(lambda z: LOSS(sizes * z), seen[0] / sizes, shift)
    accepted = seen[1 + int(figures["trials"])]  # one call went to the first H
    assert_close(accepted - seen[0], expected)
    assert LOSS(x) < LOSS(accepted) < LOSS(seen[0])


def test_the_first_H_is_the_change_of_the_hessian():
    x = variable([2.0])
    optimizer = torch_sps.AdaNPlus([x])
    optimizer.step(lambda: (x**3).sum())
    assert optimizer._statistics()["H"] == pytest.approx(3.0)  # half of the third derivative


@pytest.mark.parametrize("options", SOLVERS, ids=solver_name)
def test_an_indefinite_system_is_solved_as_it_stands(options):
    x = variable([0.0, 1.0, -0.5, 2.0])
    assert torch.linalg.eigvalsh(derivatives(rosenbrock, x)[1])[0] < -100
    expected = x.detach() + shifted_step(rosenbrock, x, 0.0)
    torch_sps.Newton([x], **options, tolerance_solver=1e-11).step(lambda: rosenbrock(x))
    assert_close(x, expected)


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
@pytest.mark.parametrize("start", [[0.3, 0.2], [0.3, 1e-12], [0.3, 0.0], [0.0, 0.0]], ids=str)
def test_the_cubic_step_is_the_global_minimum_of_its_model(solver, start):
    x = variable(start)
    gradient, hessian = (t.numpy() for t in derivatives(double_well, x))

    def model(p):
        return gradient @ p + p @ hessian @ p / 2 + 2.0 / 3 * (p @ p) ** 1.5

    # A grid finds the basin: from afar, a local search can stall at the model's saddle point.
    basin = brute(model, [(-1, 1), (-1, 1)], Ns=41, finish=None)
    best = minimize(model, basin, method="Nelder-Mead", tol=1e-9)
    assert best.success
    optimizer = torch_sps.CubicNewton([x], H=2.0, solver=solver, tolerance_solver=1e-12)
    optimizer.step(lambda: double_well(x))
    assert model(x.detach().numpy() - start) == pytest.approx(best.fun, abs=1e-10)


def test_each_group_of_newton_has_its_own_rate():
    a, b = variable([1.0]), variable([1.0])
    optimizer = torch_sps.Newton([{"params": [a], "lr": 0.25}, {"params": [b]}])
    optimizer.step(lambda: (a**2 + a * b + 3 * b**2).sum())
    assert (a.item(), b.item()) == pytest.approx((0.75, 0.0))


def test_statistics_describe_the_last_step():
    x, calls = variable(START), []
    optimizer = torch_sps.AdaN([x], H=1e-7, solver="cg")
    assert optimizer._statistics() == {}
    optimizer.step(lambda: calls.append(1) or LOSS(x))
    figures = optimizer._statistics()
    assert figures["loss"] == LOSS(variable(START)).item()
    assert figures["gradient_norm"] == pytest.approx(gradient_norm(variable(START)))
    assert figures["trials"] == len(calls) - 1 > 1
    assert figures["H"] == 1e-7 * 2 ** figures["trials"]
    assert figures["lambda"] == pytest.approx(math.sqrt(figures["H"] * figures["gradient_norm"]))
    assert figures["solver_iterations"] >= figures["trials"]
