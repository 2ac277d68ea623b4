"""Total variation and isotonic regression, native and in Python."""

import math

import pytest
import torch
from scipy.optimize import isotonic_regression
from support.operators import randn

from torch_sps import prox
from torch_sps.foundation import native

needs_kernels = pytest.mark.skipif(bool(native.why_missing("cpu")), reason="no native kernels")


@pytest.fixture(params=[pytest.param("native", marks=needs_kernels), "python"])
def _backend(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(native, "available", lambda: False)


def signals(length):
    ramp = torch.arange(length, dtype=torch.float64)
    return torch.stack(
        [
            randn(length),
            randn(length).cumsum(0),
            randn(length).round() / 10,
            randn(length) + 1e4,
            (ramp // 7) * 0.1,
            -ramp.sqrt(),
            (-1) ** ramp * ramp / length,
            torch.full_like(ramp, 0.1),
        ]
    )


@pytest.mark.usefixtures("_backend")
@pytest.mark.parametrize("length", [1, 2, 3, 50, 1000])
@pytest.mark.parametrize("weight", [0.0, 1e-20, 0.03, 0.1, 1.0, 30.0, 1e9])
def test_total_variation_meets_its_optimality_conditions(length, weight):
    y = signals(length)
    x = prox.TotalVariation(weight)(y, 1.0)
    # The running sum of x − y is the dual: within ±weight, and at the bound wherever x jumps.
    dual, jumps = (x - y).cumsum(1), x.diff(dim=1).sign()
    rounding = 1e-13 * length * y.abs().amax(1, keepdim=True)
    assert (dual[:, -1:].abs() <= rounding).all()
    assert (dual[:, :-1].abs() <= weight + rounding).all()
    assert ((dual[:, :-1] - weight * jumps).abs() * jumps.abs() <= rounding).all()
    assert not jumps[y.diff(dim=1) == 0].any()


@pytest.mark.usefixtures("_backend")
@pytest.mark.parametrize("length", [1, 2, 50, 1000])
def test_monotone_matches_scipy(length):
    y = signals(length)
    x = prox.Monotone(dim=1)(y, 1.0)
    for row, result in zip(y.numpy(), x.numpy(), strict=True):
        assert result == pytest.approx(isotonic_regression(row).x, rel=1e-12, abs=1e-14)
    assert (x.diff(dim=1) >= 0).all()
    assert torch.equal(prox.Monotone(dim=1)(x, 1.0), x)


@pytest.mark.usefixtures("_backend")
@pytest.mark.parametrize("op", [prox.TotalVariation(0.3), prox.Monotone(dim=1)])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_entry_spoils_only_its_row(op, bad):
    y = randn(3, 9).float()
    expected = op(y, 1.0)
    y[1, 4], expected[1] = bad, math.nan
    torch.testing.assert_close(op(y, 1.0), expected, equal_nan=True)


@needs_kernels
def test_threads_do_not_change_the_result():
    y, before = randn(300, 200), torch.get_num_threads()
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append([op(y, 1.0) for op in (prox.TotalVariation(), prox.Monotone(dim=1))])
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)


@needs_kernels
def test_opcheck():
    rows = randn(7, 3).T
    torch.library.opcheck(torch.ops.torch_sps.total_variation.default, (rows, rows[:, 0].abs()))
    torch.library.opcheck(torch.ops.torch_sps.monotone.default, (rows.float(),))


@needs_kernels
@pytest.mark.parametrize(
    ("rows", "weights", "message"),
    [
        (torch.ones(3), torch.ones(3), "must be a matrix"),
        (torch.ones(2, 3).half(), torch.ones(2).half(), "float32 or float64"),
        (torch.ones(2, 3), torch.ones(3), "one entry for each row"),
        (torch.ones(2, 3), torch.ones(2).double(), "dtype"),
        (torch.ones(2, 3), -torch.ones(2), "negative"),
    ],
)
def test_the_native_op_checks_its_input(rows, weights, message):
    with pytest.raises(RuntimeError, match=message):
        torch.ops.torch_sps.total_variation(rows, weights)
