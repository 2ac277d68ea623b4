"""Training a network on a device: budgets, checkpoints, GradScaler and pruning."""

import math

import pytest
import torch
from support.training import (
    ALL_METHODS,
    PATHS,
    assert_identical,
    batch,
    network,
    optimizer_for,
    solution_of,
    through_a_file,
    weights,
)
from torch import nn

from torch_sps import ProxAdamW, prox, pruning

SHAPES = [(300, 212), (40, 12), (7, 4)]  # many blocks of a launch, part of one, and part of a warp


def zeros_in(tensors):
    return sum(int((tensor == 0).sum()) for tensor in tensors)


# Each has its regularizer group, a count, and what that count must be.
BUDGETS = {
    "of all": ({"prox": prox.Sparsity(0.75), "joint": True}, zeros_in, 48_081),
    "of each": (
        {"prox": prox.Sparsity(0.5)},
        lambda xs: [zeros_in([x]) for x in xs[1:]],
        [240, 14],
    ),
    "on a ramp": ({"prox": prox.Sparsity(0.75), "joint": True, "ramp": (0, 3)}, zeros_in, 48_081),
    "of rows": (
        {"prox": prox.Sparsity(0.5, dim=1), "joint": True},
        lambda xs: zeros_in(x.abs().amax(1) for x in xs),
        174,
    ),
    "2:4": (
        {"prox": prox.NofM(2, 4)},
        lambda xs: torch.cat([x.view(-1, 4) for x in xs]).count_nonzero(1).unique().tolist(),
        [2],
    ),
    "rank": (
        {"prox": prox.Rank(3)},
        lambda xs: [int(torch.linalg.matrix_rank(x.double(), rtol=0.01)) for x in xs],
        [3, 3, 3],
    ),
}


def under_budget(group, device, dtype, **options):
    generator = torch.Generator().manual_seed(0)
    params = [torch.randn(shape, generator=generator).to(device, dtype) for shape in SHAPES]
    optimizer = ProxAdamW(params, lr=0.05, regularizers=[group], **options)
    for _ in range(5):
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator).to(param)
        optimizer.step()
    return [param.cpu() for param in params]


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
def test_a_budget_is_met_exactly(device, budget, dtype):
    group, count, wanted = BUDGETS[budget]
    params = under_budget(group, device, dtype)
    assert count(params) == wanted
    if dtype == torch.float64:  # with fewer digits, rounding may swap two neighbours in rank
        torch.testing.assert_close(params, under_budget(group, "cpu", dtype, fused=False))


def build(method, device, dtype=torch.float32, **options):
    model = network(dtype).to(device)
    return model, optimizer_for(model, method, **options)


def loss_on(model, index):
    x, y = (part.to(next(model.parameters())) for part in batch(index))
    return (model(x) - y).square().mean()


def train(model, optimizer, steps):
    for index in steps:
        optimizer.zero_grad()
        loss_on(model, index).backward()
        optimizer.step()
    return [weights(model).cpu(), solution_of(model, optimizer).cpu()]


def resumed(first, second):
    """Stop one run between the halves of SPS, and let another go on from its checkpoint."""
    train(*first, range(3))
    for old, new in zip(first, second, strict=True):
        new.load_state_dict(through_a_file(old.state_dict()))
    return train(*second, range(3, 8))


@ALL_METHODS
@PATHS
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_checkpoint_resumes_to_the_bit(device, method, fused, dtype):
    first, second, whole = (
        build(method, device, dtype, fused=None if fused else False) for _ in range(3)
    )
    assert_identical(resumed(first, second), train(*whole, range(8)))


@ALL_METHODS
@pytest.mark.parametrize("direction", [1, -1], ids=["to the cpu", "from the cpu"])
def test_a_checkpoint_moves_between_the_device_and_the_cpus_plain_path(device, method, direction):
    runs = build(method, device, torch.float64), build(method, "cpu", torch.float64, fused=False)
    expected = train(*build(method, "cpu", torch.float64, fused=False), range(8))
    torch.testing.assert_close(resumed(*runs[::direction]), expected)


@ALL_METHODS
@pytest.mark.parametrize("autocast", [False, True], ids=["float32", "autocast"])
def test_under_a_grad_scaler_an_overflow_only_drops_its_batch(device, method, autocast):
    model, optimizer = build(method, device, check_finite=True)
    scaler = torch.amp.GradScaler(device, init_scale=2.0**8)
    for index in range(9):
        optimizer.zero_grad()
        with torch.autocast(device, torch.float16, enabled=autocast):
            loss = loss_on(model, index)
        scaler.scale(loss * (math.inf if index == 3 else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 2.0**7
    expected, _ = train(*build(method, device), [0, 1, 2, 4, 5, 6, 7, 8])
    # Scaling by a power of two rounds nothing. One step more or less would move a weight by 0.05.
    torch.testing.assert_close(weights(model).cpu(), expected, rtol=0, atol=0.01 * autocast)


def test_channels_are_trained_to_zero_and_cut_out(device):
    pytest.importorskip("scipy")
    layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 2, 3)
    model, images = nn.Sequential(*layers).to(device), torch.randn(4, 3, 8, 8).to(device)
    groups = pruning.channels(model, images, 0.5, ramp=(0, 3))
    optimizer = ProxAdamW(model.parameters(), lr=0.01, regularizers=groups)
    for _ in range(5):
        optimizer.zero_grad()
        model(images).square().mean().backward()
        optimizer.step()
    small = pruning.shrink(model.eval(), images)
    assert small[0].weight.shape == (4, 3, 3, 3)
    # A GPU's convolutions use TF32, which keeps three digits.
    torch.testing.assert_close(small(images), model(images), rtol=0, atol=5e-3)
