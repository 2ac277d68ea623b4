"""The kernels for budgets of zeros: the exact count, and the plain path's numbers."""

import math

import pytest
import torch
from support.kernel_problems import drawn

from torch_sps import ProxAdamW, prox

SHAPES = [(300, 211), (0,), (5,), (), (8, 9, 3, 3), (8193,)]
CHANNELS_LAST = (0, 2, 3, 1)


def zeros_in(params):
    return sum(int((param == 0).sum()) for param in params)


def train(device, fraction, fused, dtype=torch.float64, rates=(0.01,) * 5, rewritten=0, **keys):
    """The parameters after each step, and the last state. The tensors differ in scale."""
    generator = torch.Generator().manual_seed(0)
    params = [drawn(shape, CHANNELS_LAST, dtype, device, generator) for shape in SHAPES]
    regularizer = {"prox": prox.Sparsity(fraction), "joint": True, **keys}
    groups = [{"params": params[:3]}, {"params": params[3:], "amsgrad": True}]
    optimizer = ProxAdamW(groups, regularizers=[regularizer], fused=fused)
    history = []
    for rate in rates:
        for group in optimizer.param_groups:
            group["lr"] = rate
        for scale, param in enumerate(params, 1):
            param.grad = scale * drawn(param.shape, range(4), dtype, device, generator)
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
    ours, plain = (train(device, fused=fused, **case) for fused in (True, False))
    torch.testing.assert_close(ours, plain, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_the_count_is_exact_in_fewer_digits(device, dtype):
    ours, plain = (train(device, 0.8, fused, dtype)[0] for fused in (True, False))
    wanted = math.ceil(0.8 * sum(map(math.prod, SHAPES)))
    assert [zeros_in(params) for params in ours] == [wanted] * len(ours)
    differences = torch.cat([(a - b).flatten() for a, b in zip(ours[-1], plain[-1], strict=True)])
    assert (differences.abs() > 0.01).sum() <= 4  # rounding may swap two neighbours in rank


@pytest.mark.parametrize("levels", [1, 3, 500], ids="{} distinct scores".format)
def test_among_ties_the_first_go(device, levels):
    values = 1.0 + torch.arange(20_000) % levels
    params = [part.to(device, copy=True) for part in values.split([9000, 11_000])]
    for param in params:
        param.grad = torch.ones_like(param)
    regularizer = {"prox": prox.Sparsity(0.6123), "joint": True}
    ProxAdamW(params, regularizers=[regularizer], fused=True).step()
    gone = (torch.cat(params) == 0).nonzero().flatten().cpu()
    assert torch.equal(gone, values.argsort(stable=True)[:12_246].sort().values)


@pytest.mark.parametrize("fraction", [0.1, 0.49, 0.5, 0.51])
def test_half_of_the_weights_are_dead(device, fraction):
    x = torch.linspace(-1, 1, 20_000, device=device).clamp(min=0)
    x.grad = x.clone()
    optimizer = ProxAdamW([x], 1e-6, regularizers=[{"prox": prox.Sparsity(fraction)}], fused=True)
    for _ in range(3):
        optimizer.step()
        assert torch.equal(
            x.cpu() == 0, torch.arange(20_000) < max(10_000, round(fraction * 20_000))
        )


@pytest.mark.parametrize("op", [prox.Sparsity(0.5), prox.NofM(2, 4)], ids=repr)
def test_a_nan_survives_and_the_budget_holds(device, op):
    x = torch.linspace(1, 2, 5000, device=device)
    x.grad = torch.ones_like(x)
    x.grad[::7] = math.nan
    ProxAdamW([x], regularizers=[{"prox": op}], fused=True).step()
    assert torch.equal(x.isnan(), x.grad.isnan())
    assert zeros_in([x]) == 2500


@pytest.mark.parametrize(
    "op", [prox.Sparsity(0.9), prox.Sparsity(0.5, dim=1), prox.NofM(2, 4)], ids=repr
)
def test_a_run_resumed_on_its_ramp_changes_no_bit(device, op):
    def run(stop):
        torch.manual_seed(0)
        x = torch.randn(500, 100, device=device)
        regularizers = [{"prox": op, "ramp": (0, 20)}]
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
            results.append(train(device, 0.9, True, torch.float32))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)


def stepped(device, fused, shapes, regularizers, dtype=torch.float64, order=range(4), offset=0):
    """The parameters after each step, and the last state. The first step only projects."""
    generator = torch.Generator().manual_seed(0)
    params = [drawn(shape, order, dtype, device, generator) for shape in shapes]
    optimizer, history = ProxAdamW(params, regularizers=regularizers, fused=fused), []
    for rate in (0.0, 0.05, 0.05, 0.05, 0.001, 0.05):
        optimizer.param_groups[0]["lr"] = rate
        for param in params:
            memory = param.new_empty(offset + param.numel())[offset:]
            param.grad = memory.as_strided(param.shape, param.stride())
            param.grad.copy_(drawn(param.shape, range(4), dtype, device, generator))
        optimizer.step()
        history.append([param.clone() for param in params])
    assert optimizer.uses_kernels is fused
    return history, optimizer.state_dict()["state"]


# Runs within a vector, across vectors, across the strips of a tile, and across pieces.
RUNS = [
    ((300, 212), 2, 4, 1),
    ((300, 6), 1, 2, -1),
    ((50, 21), 2, 3, 1),
    ((5, 128), 9, 64, 1),
    ((40, 16, 3, 3), 4, 8, 1),
    ((8, 700), 2, 4, 0),
    ((12, 9001), 2, 4, 0),
    ((3, 8), 0, 4, 1),
    ((3, 8), 4, 4, 1),
    ((3, 8), 0, 1, 1),
    ((0, 8), 2, 4, 1),
]


@pytest.mark.parametrize("ramp", [None, (1, 5)], ids=str)
@pytest.mark.parametrize("case", RUNS, ids=str)
def test_runs_are_the_plain_path(device, case, ramp):
    shape, *pattern = case
    problem = [shape], [{"prox": prox.NofM(*pattern), "ramp": ramp}]
    for order in (range(4), CHANNELS_LAST) if len(shape) == 4 else (range(4),):
        ours, plain = (stepped(device, fused, *problem, order=order) for fused in (True, False))
        torch.testing.assert_close(ours, plain, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_runs_are_exact_in_fewer_digits_and_alignment_changes_no_bit(device, dtype):
    problem = [(300, 212)], [{"prox": prox.NofM(2, 4), "ramp": (0, 4)}], dtype
    ours, shifted = (stepped(device, True, *problem, offset=offset) for offset in (0, 1))
    torch.testing.assert_close(ours, shifted, rtol=0, atol=0)
    plain, _ = stepped(device, False, *problem)
    assert list(map(zeros_in, ours[0])) == list(map(zeros_in, plain))
    assert ours[0][-1][0].view(-1, 4).count_nonzero(1).eq(2).all()


@pytest.mark.parametrize("strength", [0.3, 1.0])
def test_among_ties_in_a_run_the_first_go(device, strength):
    x = torch.ones(5000, 4, device=device)
    x.grad = torch.ones_like(x)
    regularizer = {"prox": prox.NofM(2, 4), "strength": strength}
    ProxAdamW([x], regularizers=[regularizer], fused=True).step()
    expected = torch.zeros(5000, 4, dtype=torch.bool)
    expected[: round(5000 * strength), :2] = True
    assert torch.equal(x.cpu() == 0, expected)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("dim", [0, 1, (0, 1)], ids=str)
@pytest.mark.parametrize("others", [(), (prox.L1(0.1), prox.L2Ball(20.0))], ids=["alone", "beside"])
def test_slices_are_the_plain_path(device, dim, joint, others):
    regularizers = [{"prox": prox.Sparsity(0.6, dim=dim), "joint": joint, "ramp": (1, 4)}]
    problem = [(300, 211), (8, 9, 3, 3), (1, 5)], regularizers + [{"prox": op} for op in others]
    ours, plain = (stepped(device, fused, *problem) for fused in (True, False))
    torch.testing.assert_close(ours, plain, rtol=1e-8, atol=1e-8)
