"""ProxAdamW on every back end against its plain path, and with no regularizer against AdamW."""

import math
import random

import pytest
import torch
from support.kernel_problems import (
    CONCAVE,
    JOINT,
    OPERATORS,
    SHAPES,
    SIZES,
    TOLERANCES,
    assert_paths_agree,
)

from torch_sps import ProxAdamW, prox

NAMES = [*OPERATORS, *CONCAVE]
IN_ORDER = range(4)


def agree(tensors, device, dtype=torch.float64, joint=None, **options):
    assert_paths_agree(ProxAdamW, tensors, joint, dtype, device, **options)


def test_random_problems(device, request):
    for seed in range(8):
        rng = random.Random(f"{request.node.name} {seed}")  # other problems for each back end
        tensors = [
            (
                rng.choice(SHAPES),
                rng.sample(IN_ORDER, 4),
                rng.sample(IN_ORDER, 4),
                [(rng.choice(NAMES), rng.randrange(16)) for _ in range(rng.randrange(4))],
            )
            for _ in range(3)
        ]
        joint, missing = rng.choice([None, rng.choice(JOINT)]), rng.choice([0.0, 0.2])
        agree(tensors, device, joint=joint, missing=missing, amsgrad=seed % 3 == 0)


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_every_operator_and_size(device, dtype):
    # The large ones go first, so that a new operator leaves their draws alone. In a rare draw,
    # rounding decides whether some entry is a zero, which the next operator then keeps.
    tensors = [((size,), [0], [0], [("l1", 0), ("l2 ball", 0)]) for size in SIZES]
    tensors += [((7, 37), IN_ORDER, IN_ORDER, [(name, 1)]) for name in NAMES]
    agree(tensors, device, dtype)


def test_every_operator_under_optimism(device):
    tensors = [((7, 37), IN_ORDER, IN_ORDER, [(name, 1)]) for name in NAMES]
    agree(tensors, device, optimism=1.5, betas=(0.0, 0.9))


def test_every_operator_on_a_ramp(device):
    agree([((7, 37), IN_ORDER, IN_ORDER, [(name, 1)]) for name in NAMES], device, ramp=(1, 5))


@pytest.mark.parametrize("name", NAMES)
def test_a_rate_of_zero(device, name):
    agree([((7, 37), IN_ORDER, IN_ORDER, [("box", 0), (name, 1)])], device, lr=0.0)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 3, 1)], ids=["contiguous", "channels last"])
def test_every_way_to_slice_a_convolution(device, order):
    operators = [[("group lasso", bits), ("l1", 0), ("l2 ball", 15 - bits)] for bits in range(16)]
    agree([((25, 35, 3, 2), order, order, each) for each in operators], device)


def test_slices_that_fit_in_the_cache_before_and_after_some_that_do_not(device):
    rows, columns = ("group lasso", 2), ("l2", 1)
    agree([((301, 233), [0, 1], [0, 1], [rows, columns, ("l2 ball", 2)])], device)


@pytest.mark.parametrize("joint", JOINT, ids=repr)
def test_joint_operators_between_others(device, joint):
    sizes = [0, 40, *range(0, 50, 7), 5000]
    tensors = [((n,), [0], [0], [("l2", 0)] * (n % 3) + [("box", 0)]) for n in sizes]
    agree(tensors, device, joint=joint)


@pytest.mark.parametrize("amsgrad", [False, True])
def test_with_no_regularizer_it_is_adamw(device, amsgrad):
    def train(method, **options):
        torch.manual_seed(0)
        x = torch.randn(1003, dtype=torch.float64, device=device)
        optimizer = method([x], 0.01, (0.8, 0.9), weight_decay=0.3, amsgrad=amsgrad, **options)
        for step in range(20):
            x.grad = torch.randn_like(x) * 10.0 ** -(step // 5) * torch.logspace(-9, 0, 1003).to(x)
            optimizer.step()
        return x, optimizer.state[x]["exp_avg"], optimizer.state[x]["exp_avg_sq"]

    ours, theirs = train(ProxAdamW, fused=True), train(torch.optim.AdamW)
    torch.testing.assert_close(ours, theirs, rtol=1e-10, atol=0)


def test_every_operator_with_an_encoding_runs_in_the_kernel(device):
    def uses_kernels(name):
        x = torch.ones(4, 5, device=device)
        x.grad = torch.ones_like(x)
        optimizer = ProxAdamW([x], regularizers=[{"prox": (OPERATORS | CONCAVE)[name]((4, 5), 1)}])
        optimizer.step()
        return optimizer.uses_kernels

    assert {name for name in NAMES if not uses_kernels(name)} == {"no kernel", "callable"}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bit_updates_add_up_and_a_written_entry_wins(device, dtype):
    x = torch.ones(37, dtype=dtype, device=device)
    x.grad = torch.ones_like(x)
    optimizer = ProxAdamW([x], lr=1e-4, weight_decay=0.0, fused=True)
    for _ in range(200):
        optimizer.step()
    expected = torch.full_like(x, 0.98)
    assert torch.equal(x, expected)
    x[[3, 36]] = expected[[3, 36]] = 8.0
    optimizer.step()
    assert torch.equal(x, expected)


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_a_nan_is_not_hidden_by_a_constraint(device, dtype):
    x = torch.zeros(35, dtype=dtype, device=device)
    x.grad = torch.zeros_like(x)
    x.grad[[2, 34]] = math.nan
    ProxAdamW([x], regularizers=[{"prox": prox.LInfBall()}], fused=True).step()
    assert torch.equal(x.isnan(), x.grad.isnan())
