"""The CPU kernel for a budget of zeros: the exact count, and the plain path's numbers."""

import math

import pytest
import torch
from support.kernel_problems import drawn

from torch_sps import ProxAdamW, prox

SHAPES = [(300, 211), (0,), (5,), (), (8, 9, 3, 3), (8193,)]
CHANNELS_LAST = (0, 2, 3, 1)

pytestmark = pytest.mark.parametrize("device", ["baseline", "avx2", "avx512"], indirect=True)


def zeros_in(params):
    return sum(int((param == 0).sum()) for param in params)


def train(fraction, fused, dtype=torch.float64, rates=(0.01,) * 5, rewritten=0, **keys):
    """The parameters after each step, and the last state. The tensors differ in scale."""
    generator = torch.Generator().manual_seed(0)
    params = [drawn(shape, CHANNELS_LAST, dtype, "cpu", generator) for shape in SHAPES]
    regularizer = {"prox": prox.Sparsity(fraction), "joint": True, **keys}
    groups = [{"params": params[:3]}, {"params": params[3:], "amsgrad": True}]
    optimizer = ProxAdamW(groups, regularizers=[regularizer], fused=fused)
    history = []
    for rate in rates:
        for group in optimizer.param_groups:
            group["lr"] = rate
        for scale, param in enumerate(params, 1):
            param.grad = scale * drawn(param.shape, range(4), dtype, "cpu", generator)
        params[0][:rewritten] = 1.0
        optimizer.step()
        history.append([param.clone() for param in params])
    assert optimizer.uses_kernels is fused
    return history, optimizer.state_dict()["state"]


@pytest.mark.parametrize(
    "case",
    [
        *({"fraction": fraction} for fraction in (0.0, 1e-5, 0.5, 0.9, 0.9999)),
        {"fraction": 0.7, "joint": False},
        {"fraction": 0.9, "ramp": (1, 4)},
        {"fraction": 0.6, "rates": (0.0, 0.0, 0.01, 0.01)},  # every entry is ranked
        *({"fraction": 0.9, "rewritten": rows} for rows in (30, 300)),  # which misleads the sample
    ],
    ids=str,
)
def test_it_is_the_plain_path(device, case):
    ours, plain = (train(fused=fused, **case) for fused in (True, False))
    torch.testing.assert_close(ours, plain, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_the_count_is_exact_in_fewer_digits(device, dtype):
    ours, plain = (train(0.8, fused, dtype)[0] for fused in (True, False))
    wanted = math.ceil(0.8 * sum(map(math.prod, SHAPES)))
    assert [zeros_in(params) for params in ours] == [wanted] * len(ours)
    differences = torch.cat([(a - b).flatten() for a, b in zip(ours[-1], plain[-1], strict=True)])
    assert (differences.abs() > 0.01).sum() <= 4  # rounding may swap two neighbours in rank


@pytest.mark.parametrize("levels", [1, 3, 500], ids="{} distinct scores".format)
def test_among_ties_the_first_go(device, levels):
    values = 1.0 + torch.arange(20_000) % levels
    params = [part.clone() for part in values.split([9000, 11_000])]
    for param in params:
        param.grad = torch.ones_like(param)
    regularizer = {"prox": prox.Sparsity(0.6123), "joint": True}
    ProxAdamW(params, regularizers=[regularizer], fused=True).step()
    gone = (torch.cat(params) == 0).nonzero().flatten()
    assert torch.equal(gone, values.argsort(stable=True)[:12_246].sort().values)


@pytest.mark.parametrize("fraction", [0.1, 0.49, 0.5, 0.51])
def test_half_of_the_weights_are_dead(device, fraction):
    x = torch.linspace(-1, 1, 20_000).clamp(min=0)
    x.grad = x.clone()
    optimizer = ProxAdamW([x], 1e-6, regularizers=[{"prox": prox.Sparsity(fraction)}], fused=True)
    for _ in range(3):
        optimizer.step()
        assert torch.equal(x == 0, torch.arange(20_000) < max(10_000, round(fraction * 20_000)))


def test_a_nan_survives_and_the_budget_holds(device):
    x = torch.linspace(1, 2, 5000)
    x.grad = torch.ones_like(x)
    x.grad[::7] = math.nan
    ProxAdamW([x], regularizers=[{"prox": prox.Sparsity(0.5)}], fused=True).step()
    assert torch.equal(x.isnan(), x.grad.isnan())
    assert zeros_in([x]) == 2500


def test_a_run_resumed_on_its_ramp_changes_no_bit(device):
    def run(stop):
        torch.manual_seed(0)
        x = torch.randn(50_000)
        regularizers = [{"prox": prox.Sparsity(0.9), "ramp": (0, 20)}]
        optimizer = ProxAdamW([x], 0.05, regularizers=regularizers, fused=True)
        for step in range(8):
            if step == stop:
                saved = optimizer.state_dict()
                optimizer = ProxAdamW([x], 0.05, regularizers=regularizers, fused=True)
                optimizer.load_state_dict(saved)
            x.grad = torch.randn_like(x)
            optimizer.step()
        return x

    assert torch.equal(run(stop=5), run(stop=None))


def test_the_thread_count_changes_no_bit(device):
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(train(0.9, True, torch.float32))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)
