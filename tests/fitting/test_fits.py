"""Answers and covariances, against SciPy, closed forms and NIST's certified values."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit, least_squares, nnls
from support.fits import T, decay, finish, fit, measurements, numpy_decay, parameter
from support.scripts import load_script
from torch.testing import assert_close

from torch_sps import GaussNewton, prox

pytestmark = pytest.mark.filterwarnings("error::torch_sps.ConvergenceWarning")
Y = measurements()
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_a_weighted_fit_and_its_covariance_are_those_of_curve_fit(absolute, solver):
    sigma = 0.05 * (1 + T)
    p, optimizer = fit(lambda p: (decay(p) - Y) / sigma, [1, 1, 0], solver=solver)
    best, covariance = curve_fit(numpy_decay, T.numpy(), Y, [1, 1, 0], sigma, absolute, **TIGHT)
    assert optimizer.status == "tolerance" and optimizer.solved.tolist() == [True]
    np.testing.assert_allclose(p, best, rtol=1e-6)
    np.testing.assert_allclose(optimizer.covariance(absolute_sigma=absolute), covariance, rtol=1e-4)


@pytest.mark.parametrize("name", ["BoxBOD", "MGH10", "MGH17", "Bennett5"])
def test_the_hardest_nist_problems_from_the_far_start(name, data_file):
    problem = load_script("benchmarks/newton/nist.py").load(name, data_file("nist"))
    b, optimizer = fit(problem.residuals, problem.starts[0])
    assert problem.digits(b) > 5
    errors = optimizer.covariance().diagonal().sqrt()
    assert_close(errors, problem.standard_errors, rtol=1e-4, atol=0)


def test_a_polynomial_that_the_normal_equations_cannot_fit():
    powers = torch.linspace(1, 2, 40, dtype=torch.float64)[:, None] ** torch.arange(9)
    assert torch.linalg.cond(powers / powers.norm(dim=0)) > 1e8
    y = torch.randn(40, dtype=torch.float64)
    p, _ = fit(lambda p: powers @ p - y, [0] * 9)
    assert_close(p, torch.linalg.lstsq(powers, y, driver="gels").solution, rtol=1e-4, atol=0)


def test_only_the_undetermined_parameters_have_infinite_variance():
    p, optimizer = fit(lambda p: p[0] * p[1] * T + p[2] - Y, [1, 2, 0])
    (slope, offset), covariance = np.polyfit(T, Y, 1, cov="unscaled")
    assert [p[0] * p[1], p[2]] == pytest.approx([slope, offset])
    with pytest.warns(RuntimeWarning, match="do not determine"):
        variances = optimizer.covariance(absolute_sigma=True).diagonal()
    assert variances.tolist() == [np.inf, np.inf, pytest.approx(covariance[1, 1])]


def test_a_dose_of_zero_where_autograd_gives_nan():
    dose, y = T, 3 / (1 + (T / 1.5) ** 0.7)
    p, _ = fit(lambda p: p[0] / (1 + (dose / p[1]) ** p[2]) - y, [2, 1, 0.5])
    assert p.tolist() == pytest.approx([3, 1.5, 0.7])


def test_complex_parameters_and_residuals():
    y = (1 - 2j) * torch.exp((-0.3 + 1j) * T)
    z, optimizer = fit(lambda z: z[0] * torch.exp(z[1] * T) - y, [1, 0.8j], torch.complex128)
    assert z.tolist() == pytest.approx([1 - 2j, -0.3 + 1j])
    assert optimizer.covariance().shape == (4, 4)


def test_bounds_are_met_exactly_and_never_left():
    lower, upper = T.new_tensor([0, 0, 0.6]), T.new_tensor([9, 1.2, 9])

    def residuals(p):
        assert (lower <= p).all() and (p <= upper).all()
        return decay(p) - Y

    p, optimizer = fit(residuals, [1, 5, -1], regularizers=[{"prox": prox.Box(lower, upper)}])
    best = least_squares(
        lambda v: numpy_decay(T.numpy(), *v) - Y.numpy(), [1, 1, 1], bounds=(lower, upper), **TIGHT
    )
    assert p[1:].tolist() == [1.2, 0.6] and p[0] == pytest.approx(best.x[0])
    with optimizer.solution():
        assert optimizer.violation() == 0


@pytest.mark.parametrize("shape", [(60, 40), (20, 40)])
def test_non_negative_least_squares(shape):
    a, y = torch.rand(shape, dtype=torch.float64), torch.rand(shape[0], dtype=torch.float64)
    p, _ = fit(lambda p: a @ p - y, [0] * 40, regularizers=[{"prox": prox.NonNegative()}])
    best = nnls(a, y)[0]
    np.testing.assert_allclose(p, best, atol=1e-6)
    assert ((p == 0).numpy() == (best == 0)).all()


def test_a_penalty_is_added_to_the_sum_of_squares():
    a, y = torch.randn(30, 8, dtype=torch.float64), torch.randn(30, dtype=torch.float64)
    p, optimizer = fit(lambda p: a @ p - y, [0] * 8, regularizers=[{"prox": prox.L1(8.0)}])
    x = cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(a.numpy() @ x - y.numpy()) + 8 * cp.norm1(x))).solve()
    np.testing.assert_allclose(p, x.value, atol=1e-5)
    assert 0 < (p == 0).sum() < 8
    with pytest.raises(RuntimeError, match="biases the fit"):
        optimizer.covariance()


def test_a_nonlinear_fit_on_the_simplex():
    weights, rates = parameter([0.5, 0.5]), parameter([0.5, 2.0])
    y = 0.3 * torch.exp(-0.2 * T) + 0.7 * torch.exp(-3 * T)
    optimizer = GaussNewton([weights, rates], [{"params": [weights], "prox": prox.Simplex()}])
    finish(optimizer, lambda: torch.exp(-T[:, None] * rates) @ weights - y)
    assert [*weights.tolist(), *rates.tolist()] == pytest.approx([0.3, 0.7, 0.2, 3], abs=1e-6)
