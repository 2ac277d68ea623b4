"""Masks, fixed parameters and small units, held against `curve_fit` on the plain problem."""

import pytest
import torch
from scipy.optimize import curve_fit
from support.fits import T, decay, fit, measurements, numpy_decay, parameter
from torch.testing import assert_close

from torch_sps import GaussNewton, prox


def by_scipy(y, seen=slice(None), model=numpy_decay, start=(2, 1, 0.3)):
    return torch.tensor(curve_fit(model, T[seen].numpy(), y[seen].numpy(), start, xtol=1e-13)[1])


@pytest.mark.parametrize("select", [torch.mul, lambda r, seen: r.where(seen, 0.0)])
def test_masked_points_are_no_data(select):
    y, seen, p = measurements(4), torch.rand(4, 30) < 0.5, parameter([[2, 1, 0.3]] * 4)
    optimizer = GaussNewton([p], independent=True)
    optimizer.solve(lambda: select(decay(p) - y, seen))
    expected = torch.stack([by_scipy(*pair) for pair in zip(y, seen, strict=True)])
    assert_close(optimizer.covariance(), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("way", ["equal bounds", "a hook"])
def test_a_fixed_parameter_has_no_error_and_adds_none(way):
    y, p = measurements(), parameter([2, 1, 0.5])
    box = prox.Box(torch.tensor([-9, -9, 0.5]), torch.tensor([9, 9, 0.5]))
    if way == "a hook":
        p.register_hook(lambda gradient: gradient * torch.tensor([1, 1, 0]))
    optimizer = GaussNewton([p], [{"prox": box}] * (way == "equal bounds"))
    assert optimizer.solve(lambda: decay(p) - y).solved and p[2] == 0.5
    expected = by_scipy(y, model=lambda t, a, b: numpy_decay(t, a, b, 0.5), start=(2, 1))
    expected = torch.nn.functional.pad(expected, (0, 1, 0, 1))
    assert_close(optimizer.covariance(), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("unit", [1.0, 1e-21, 1e24])
def test_a_variance_that_float32_cannot_hold_comes_in_float64(unit):
    y, units = measurements(), torch.tensor([unit, 1, 1])
    optimizer = fit(lambda p: decay(p / units) - y.float(), [2 * unit, 1, 0.3], torch.float32)[1]
    found = optimizer.covariance()
    assert found.dtype == (torch.float32 if unit == 1 else torch.float64)
    assert_close(found.double() / units / units[:, None], by_scipy(y), rtol=1e-2, atol=0)
