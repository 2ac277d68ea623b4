"""Loops that repeat every two steps, and so would feed each half its own data."""

import contextlib
import copy
import math
import warnings

import pytest
import torch
from support.training import assert_identical, through_a_file
from torch import nn

from torch_sps import DSEG, SPS, SPSAdam, prox

pytestmark = pytest.mark.filterwarnings("error")


def reported(symptom):
    return pytest.warns(RuntimeWarning, match=f"repeats every two steps: {symptom}")


@pytest.mark.parametrize("batches", [2, 10, 11])
def test_unshuffled_batches_are_all_fitted(batches):
    x = torch.randn(batches, 88 // batches, 10)
    y = x[..., 0] + torch.randn(x.shape[:2])
    w = torch.zeros(10, requires_grad=True)
    optimizer, steps = SPS([w], lr=0.03), 1500
    with contextlib.nullcontext() if batches % 2 else reported("odd and even steps"):
        for step in range(steps):
            a, b = x[step % batches], y[step % batches]
            w.grad = 2 * a.T @ (a @ w.detach() - b) / len(a)
            optimizer.param_groups[0]["lr"] = 0.015 * (1 + math.cos(math.pi * step / steps))
            optimizer.step()
    best = torch.linalg.lstsq(x.flatten(0, 1), y.reshape(-1, 1)).solution[:, 0]
    assert (w - best).norm() < 0.05


def discriminate(bias, optimizer, steps):
    """The real and the fake batch are alike, so the answer is a probability of one half."""
    for step in steps:
        bias.grad = bias.detach().sigmoid() - step % 2 + 0.05 * math.sin(step**2)
        optimizer.step()


def discriminator():
    bias = torch.zeros(1, requires_grad=True)
    return bias, SPSAdam([bias], lr=0.02, betas=(0.5, 0.99))


def test_real_then_fake_is_unbiased():
    bias, optimizer = discriminator()
    with reported("odd and even steps") as caught:
        discriminate(bias, optimizer, range(1200))
    assert abs(bias.sigmoid() - 0.5) < 0.02 and len(caught) == 1


def test_checkpoints_on_the_way_change_no_bit():
    warnings.filterwarnings("ignore", "The training loop")
    (expected, plain), (bias, optimizer) = discriminator(), discriminator()
    discriminate(expected, plain, range(170))
    for step in range(170):
        discriminate(bias, optimizer, [step])
        saved, optimizer = through_a_file(optimizer.state_dict()), SPSAdam([bias])
        optimizer.load_state_dict(saved)
        if step % 3 == 0:
            bias, optimizer = copy.deepcopy((bias, optimizer))
    assert optimizer.param_groups[0]["step"] < 169, "steps must have been dropped"
    assert_identical(bias, expected)


@pytest.mark.parametrize("period", [2, 4])
def test_a_parameter_with_gradients_on_odd_steps_only_is_trained(period):
    branch, *trunk = params = [torch.zeros(2, requires_grad=True) for _ in range(3)]
    optimizer = DSEG(params, lr=0.2)
    with reported("a parameter gets"):
        for step in range(200 * period):
            branch.grad = None if step % period else branch.detach() - 1
            for param in trunk:
                param.grad = param.detach() - 1
            optimizer.step()
    torch.testing.assert_close(branch.detach(), torch.ones(2), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "field",
    [
        lambda w: w - 1 + torch.randn(4),
        lambda w: 9 * (w - 1),
        lambda w: 5 * w.roll(2) * torch.tensor([1, 1, -1, -1]) + 1,
        lambda w: (w - 1 + 0.1 * torch.randn(4)).sign(),
    ],
    ids=["noisy", "stiff", "game", "kinked"],
)
def test_other_runs_drop_no_step(field):
    w = nn.Parameter(torch.zeros(4))
    optimizer = SPS([w], lr=0.1, regularizers=[{"prox": prox.L1(0.1)}])
    for _ in range(600):
        w.grad = field(w.detach())
        optimizer.step()
    assert optimizer.param_groups[0]["step"] == 600


def test_a_difference_that_the_look_ahead_causes_costs_one_step_and_no_warning():
    w = nn.Parameter(torch.zeros(1))
    optimizer = SPS([w], lr=1e-3, rho=0.99)
    for _ in range(400):
        w.grad = w.detach() - 1
        optimizer.step()
    assert optimizer.param_groups[0]["step"] == 399
    assert w.item() == pytest.approx(1 - (1 - 1e-5) ** 199 * 0.01, rel=1e-4)


def test_an_iterate_that_a_long_look_ahead_has_stranded_is_reported():
    w = nn.Parameter(torch.zeros(1))
    optimizer = SPS([w], lr=0.1, rho=1.0)
    with pytest.warns(RuntimeWarning, match="lower rho"):
        for step in range(300):
            w.grad = 0.99 * (w.detach() - (0.1 if step < 4 else 10))
            optimizer.step()
    assert optimizer.param_groups[0]["step"] == 300
