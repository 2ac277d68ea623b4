"""A small network with regularizers, and the plain loop that other ways of training must match."""

import copy
import io

import pytest
import torch
from torch import nn

from torch_sps import SPS, ProxAdamW, SPSAdam, prox
from torch_sps.schedules import SPSDecay

PATHS = pytest.mark.parametrize("fused", [True, False], ids=["fused", "plain"])
METHODS = pytest.mark.parametrize("method", [SPS, SPSAdam])
ALL_METHODS = pytest.mark.parametrize("method", [ProxAdamW, SPS, SPSAdam])


def network(dtype=torch.float32, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 3)).to(dtype)


def regularizers(model):
    """An elementwise penalty, a sliced one, a box, and a joint constraint that has no kernel."""
    return [
        {"params": [model[0].weight], "prox": prox.L1(0.1)},
        {"params": [model[0].weight], "prox": prox.GroupLasso(0.02, dim=0)},
        {"params": [model[2].weight], "prox": prox.Box(-0.25, 0.25)},
        {"params": [model[0].bias, model[2].bias], "prox": prox.L1Ball(0.5), "joint": True},
    ]


def optimizer_for(model, method=SPSAdam, lr=0.05, **options):
    return method(model.parameters(), lr=lr, regularizers=regularizers(model), **options)


def setup(method=SPSAdam, dtype=torch.float32, seed=0, **options):
    model = network(dtype, seed)
    return model, optimizer_for(model, method, **options)


def schedule_for(optimizer):
    if isinstance(optimizer, SPS):
        return SPSDecay(optimizer)
    return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)


def batch(index, dtype=torch.float32):
    x = torch.randn(8, 6, generator=torch.Generator().manual_seed(index))
    return x.to(dtype), x[:, :3].tanh().to(dtype)


def loss_on(model, index):
    x, y = batch(index, next(model.parameters()).dtype)
    return (model(x) - y).square().mean()


def train(model, optimizer, steps, scheduler=None):
    """One step for each batch number in `steps`."""
    for index in steps:
        optimizer.zero_grad()
        loss_on(model, index).backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
    return model


def weights(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def solution_of(model, optimizer):
    with optimizer.solution():
        return weights(model)


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file)


def snapshot(optimizer):
    """Everything that a failed call must leave as it was."""
    params = [param.detach() for group in optimizer.param_groups for param in group["params"]]
    return copy.deepcopy({"params": params, **optimizer.state_dict()})


def assert_identical(actual, expected):
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_identical(actual[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_identical(*pair)
    else:
        assert actual == expected
