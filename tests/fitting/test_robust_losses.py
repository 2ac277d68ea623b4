"""SciPy's losses, on a curve with outliers."""

import pytest
import scipy.optimize
import torch
from support.fits import TRUTH, T, decay, fit, measurements, parameter
from torch.testing import assert_close

from torch_sps import GaussNewton, prox

START = [2.0, 1.0, 0.3]


def with_outliers(*shape):
    y = measurements(*shape)
    y[..., 3::9] += torch.tensor([2.0, -1.0, 4.0])
    return y


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("scale", [0.1, 1.0])
@pytest.mark.parametrize("upper", [9.0, 2.2])
def test_the_fit_and_its_loss_are_scipys(loss, scale, upper):
    y, p = with_outliers(), parameter(START)
    theirs = scipy.optimize.least_squares(
        lambda v: decay(torch.tensor(v)) - y,
        START,
        bounds=(-9, upper),
        loss=loss,
        f_scale=scale,
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
    )
    optimizer = GaussNewton([p], [{"prox": prox.Box(upper=upper)}], loss=loss, loss_scale=scale)
    result = optimizer.solve(lambda: decay(p) - y, 300)
    assert result.solved and result.loss == pytest.approx(2 * theirs.cost, rel=1e-9)
    assert p.tolist() == pytest.approx(theirs.x, abs=1e-4)


def test_a_penalty_is_added_to_the_robust_loss():
    y = with_outliers()
    p = fit(
        lambda p: decay(p) - y,
        START,
        loss="huber",
        loss_scale=0.1,
        regularizers=[{"prox": prox.L1(0.1)}],
    )[0]
    p.requires_grad_()
    huber = 2 * torch.nn.functional.huber_loss(decay(p), y, reduction="sum", delta=0.1)
    assert torch.autograd.grad(huber + 0.1 * p.abs().sum(), p)[0].abs().max() < 1e-5


def test_the_standard_errors_are_the_spread_of_many_fits():
    t = torch.linspace(0, 4, 200, dtype=torch.float64)
    noise = 0.05 * torch.randn(600, 200) * (1 + 19 * (torch.rand(600, 200) < 0.1))
    y, p = decay(T.new_tensor(TRUTH), t) + noise, parameter([START] * 600)
    optimizer = GaussNewton([p], independent=True, loss="huber", loss_scale=0.07)
    assert optimizer.solve(lambda fits: decay(p[fits], t) - y[fits]).solved
    errors = optimizer.covariance().diagonal(dim1=1, dim2=2).mean(0).sqrt()
    assert_close(errors, p.detach().std(0), rtol=0.15, atol=0)


def test_a_complex_residual_counts_by_its_modulus():
    y, angles = with_outliers(), torch.polar(torch.ones_like(T), T)
    plain = fit(lambda p: decay(p) - y, START, loss="cauchy", loss_scale=0.1)[0]
    turned = fit(lambda p: (decay(p) - y) * angles, START, loss="cauchy", loss_scale=0.1)[0]
    assert_close(turned, plain)


@pytest.mark.parametrize(
    ("options", "message"), [({"loss": "l1"}, "soft_l1"), ({"loss_scale": 0}, "loss_scale")]
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        GaussNewton([parameter(START)], **options)


def test_a_mean_squared_error_has_no_residuals_to_weigh():
    p = parameter(START)
    with pytest.raises(ValueError, match="acts on each residual"):
        GaussNewton([p], loss="huber").step(lambda: torch.nn.functional.mse_loss(decay(p), T))
    assert p.tolist() == START
