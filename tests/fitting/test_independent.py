"""Many fits at once."""

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from support.fits import T, decay, finish, fit, measurements, numpy_decay, parameter
from torch.testing import assert_close

from torch_sps import ConvergenceWarning, GaussNewton, prox

Y = measurements(12) * torch.logspace(-6, 6, 12, dtype=torch.float64)[:, None]
START = torch.stack([Y[:, 0], torch.ones(12), torch.zeros(12)], 1)


@pytest.mark.parametrize("selects", [False, True])
@pytest.mark.parametrize("most", [np.inf, 1.3])
def test_each_fit_is_that_of_curve_fit(selects, most):
    size, rest = parameter(START[:, 0]), parameter(START[:, 1:])
    bounds = [{"params": [rest], "prox": prox.Box(upper=T.new_tensor([most, np.inf]))}]
    optimizer, asked = GaussNewton([size, rest], bounds, independent=True), []

    def residuals(fits):
        asked.append(len(Y[fits]))
        return decay(torch.cat([size[fits, None], rest[fits]], 1)) - Y[fits]

    finish(optimizer, residuals if selects else lambda: residuals(slice(None)))
    assert optimizer.solved.all() and (min(asked) < 12) == selects
    found = torch.cat([size[:, None], rest], 1).detach()
    for y, p, ours in zip(Y, found, optimizer.covariance(), strict=True):
        units, limits = T.new_tensor([y[0], 1, y[0]]), (-np.inf, [np.inf, most, np.inf])
        best, theirs = curve_fit(numpy_decay, T.numpy(), y / y[0], bounds=limits, ftol=1e-13)
        np.testing.assert_allclose(p / units, best, rtol=1e-4)
        np.testing.assert_allclose(ours / units / units[:, None], theirs, rtol=1e-2)


def test_hopeless_fits_are_marked_and_harm_no_other():
    y, start = Y.clone(), START.clone()
    y[3, 5], y[4], start[7, 1] = np.nan, np.inf, 1e5
    with pytest.warns(ConvergenceWarning, match=r"3 of 12 fits .*\(3, 4, 7\)") as caught:
        p, optimizer = fit(lambda p: decay(p) - y, start, independent=True)
    good = optimizer.solved
    assert len(caught) == 1 and optimizer.status == optimizer.statuses[3] == "stalled"
    assert (~good).nonzero()[:, 0].tolist() == [3, 4, 7] and torch.equal(p[3], start[3])
    alone, _ = fit(lambda p: decay(p) - Y, START, independent=True)
    assert_close(p[good], alone[good], rtol=1e-6, atol=0)
    assert optimizer.covariance()[good].isfinite().all() and optimizer.covariance()[3].isnan().all()


def test_a_fit_whose_data_change_after_its_end_is_taken_up_again():
    y, p = Y.clone(), parameter(START)
    y[0] = decay(START[0])
    optimizer = GaussNewton([p], independent=True)
    optimizer.step(lambda: decay(p) - y)
    assert optimizer.solved.tolist() == [True] + [False] * 11
    finish(optimizer, lambda: decay(p) - Y)
    assert_close(p[0], fit(lambda p: decay(p) - Y[0], START[0])[0], rtol=1e-5, atol=0)


def test_fewer_residuals_than_parameters():
    radii = torch.arange(1.0, 5.0)
    p, _ = fit(lambda p: p.norm(dim=1) - radii, torch.randn(4, 3), independent=True)
    assert p.norm(dim=1).tolist() == pytest.approx(radii.tolist())


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: decay(p) - Y + p[:, :1].mean(), {}, "coupled"),
        (lambda p: (decay(p) - Y).T, {}, "first dimension of every residual"),
        (lambda p: decay(p) - Y, {"regularizers": [{"prox": prox.L1(1.0)}]}, "must be bounds"),
    ],
)
def test_what_is_not_independent_is_refused(function, options, message):
    with pytest.raises(ValueError, match=message):
        fit(function, START, independent=True, **options)


def test_a_shared_parameter_is_refused():
    with pytest.raises(ValueError, match="its own copy"):
        GaussNewton([parameter(START), parameter(1.0)], independent=True)
