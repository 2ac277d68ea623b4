"""A run ends, and says "tolerance" or "rounding" only at a solution."""

import pytest
import torch
from support.fits import TRUTH, T, decay, finish, fit, measurements, parameter
from torch.testing import assert_close

from torch_sps import ConvergenceWarning, GaussNewton, NotFiniteError

pytestmark = pytest.mark.filterwarnings("error::torch_sps.ConvergenceWarning")
Y = measurements()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("size", "unit"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1e-6, 1e-6)])
def test_units_do_not_matter(dtype, size, unit):
    best, _ = fit(lambda p: decay(p) - Y, [1, 1, 0])
    units = torch.tensor([1, unit, 1], dtype=dtype)
    p, _ = fit(lambda p: size * (decay(p / units) - Y.to(dtype)), [1, unit, 0], dtype)
    assert_close((p / units).double(), best, rtol=1e-5, atol=0)


def powell(p):
    a, b, c, d = p
    return torch.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def freudenstein_roth(p):
    a, b = p
    return torch.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def jennrich_sampson(p):
    k = torch.arange(1, 11)
    return 2 + 2 * k - (k * p[0]).exp() - (k * p[1]).exp()


def brown_dennis(p):
    t = torch.arange(1, 21).double() / 5
    return (p[0] + t * p[1] - t.exp()) ** 2 + (p[2] + p[3] * t.sin() - t.cos()) ** 2


@pytest.mark.parametrize(
    ("function", "start", "least"),
    [
        (powell, [3, -1, 0, 1], 0),
        (freudenstein_roth, [15, -2], 48.9842),
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (brown_dennis, [25, 5, -5, -1], 85822.2),
        (lambda p: p**2 + 1, [1.0], 1),
        (lambda p: p[:1] * p[1:] - 1, [3, -0.1], 0),
        (lambda p: p[:1] * p[1:] - 1, [0, 0], 0),
        (lambda p: (-p * T[:, None]).exp().sum(1) - (-T).exp() - (-3 * T).exp(), [2, 2], 0),
    ],
)
def test_saddles_singular_jacobians_and_large_residuals(function, start, least):
    p, _ = fit(function, start)
    assert function(p).square().sum() == pytest.approx(least, rel=1e-5, abs=1e-25)


def test_rounding_inside_the_closure_is_measured():
    y = (decay(T.new_tensor(TRUTH)) + 1000).float()
    p, optimizer = fit(lambda p: decay(p) + 1000 - y, [1, 1, 0], torch.float32)
    assert p.tolist() == pytest.approx(TRUTH, rel=1e-3) and optimizer.solved.all()


def test_an_unused_parameter_stays_and_is_no_obstacle():
    p, optimizer = fit(lambda p: decay(p) - Y, [1, 1, 0, 7])
    assert optimizer.status == "tolerance" and p[3] == 7


@pytest.mark.parametrize(
    ("function", "start", "cause"),
    [
        (lambda p: decay(p) - Y, [1, 1e5, 0], "plateau"),
        (lambda p: torch.stack([p[0].abs() + 1, p[0] / 2 + 0.2]), [1], "kink"),
        (lambda p: 2 * p.detach() - p - 3, [1], "detach"),
        (lambda p: 1 + (-p).exp(), [1], "infinity|plateau"),
    ],
)
def test_what_is_no_solution_stalls_with_one_warning(function, start, cause):
    p = parameter(start)
    optimizer = GaussNewton([p])
    with pytest.warns(ConvergenceWarning, match=cause) as caught:
        finish(optimizer, lambda: function(p))
    end = p.detach().clone()
    optimizer.step(lambda: function(p))
    assert len(caught) == 1 and optimizer.status == "stalled" and torch.equal(p, end)


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda p: T.float()[:, None] ** torch.arange(20) @ p - Y.float(), [0] * 20),
        (lambda p: p[0] * (-((T - p[1]) ** 2)).exp().float() - (-8 * T**2).exp().float(), [1, 30]),
    ],
)
def test_what_float32_cannot_see_is_not_called_solved(function, start):
    with pytest.warns(ConvergenceWarning):
        assert fit(function, start, torch.float32)[1].status == "stalled"


def test_a_closure_that_keeps_changing_ends_as_noise():
    with pytest.warns(ConvergenceWarning, match="changes from step to step"):
        _, optimizer = fit(lambda p: p - torch.randn(2), [3.0])
    assert optimizer.status == "noise"


def test_new_data_reopens_a_run():
    p = parameter([1, 1, 0])
    optimizer = GaussNewton([p])
    finish(optimizer, lambda: decay(p) - Y)
    finish(optimizer, lambda: decay(p) - measurements(noise=0))
    assert p.tolist() == pytest.approx(TRUTH)


def test_a_domain_is_backed_away_from_and_a_start_outside_it_refused():
    def residuals(p):
        return torch.linalg.cholesky(p.diag()).diag() - 0.01

    assert fit(residuals, [9.0])[0] == pytest.approx(1e-4)
    with pytest.raises(NotFiniteError, match="Nothing was changed"):
        fit(torch.log, [-1.0])


def test_tolerance_grad_ends_the_run_early():
    p, optimizer = fit(lambda p: decay(p) - Y, [1, 1, 0], tolerance_grad=0.5)
    slope = torch.func.grad(lambda p: (decay(p) - Y).square().sum())(p).norm()
    assert optimizer.status == "tolerance" and 1e-5 < slope <= 0.5


def growth(p, t):
    return p[0] / (1 + (p[1] - p[2] * t).exp()) ** (1 / p[3])


def peak(p, t):
    return p[0] / p[1] * (-(((t - p[2]) / p[1]) ** 2) / 2).exp()


@pytest.mark.parametrize(
    ("model", "t", "truth", "start", "spread"),
    [
        (growth, torch.arange(1.0, 16), [700, 5.3, 0.76, 1.3], [80, 26, 0.6, 1], 0.2),
        (peak, torch.linspace(400, 500, 35), [1.5, 4, 450], [0.5, 9.5, 528], 0.005),
    ],
    ids=["saturated from the start", "a peak outside the data"],
)
def test_a_plateau_in_float32_is_not_taken_for_a_solution(model, t, truth, start, spread):
    clean = model(torch.tensor(truth), t)
    y = clean * (1 + 0.05 * torch.randn_like(t)) + 1e-4
    p = (torch.tensor(start) * (spread * torch.randn(60, len(start))).exp()).requires_grad_()
    optimizer = GaussNewton([p], independent=True)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        while not optimizer.converged:
            optimizer.step(lambda: model(p.T[..., None], t) - y)
    losses = (model(p.T[..., None], t) - y).square().sum(1)
    on_a_plateau = losses > 5 * (clean - y).square().sum()
    assert on_a_plateau.any() and not (optimizer.solved & on_a_plateau).any()
