"""Ordinary training scripts, of the kinds in which a look-ahead or a long memory goes wrong."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_sps import ProxAdamW, prox

STEPS = 400


@pytest.fixture(scope="module")
def digits():
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images).float() / 16, torch.tensor(labels)


def accuracy_after(model, optimizer, digits, schedule=None):
    images, labels = digits
    schedule = schedule or torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for rows in torch.randint(len(images), (STEPS, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
        schedule.step()
    optimizer.finalize()
    return (model.eval()(images).argmax(1) == labels).float().mean()


def mlp():
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))


def test_filters_dropped_before_batchnorm_leave_a_model_that_works(digits):
    def block():
        return nn.Linear(64, 64, bias=False), nn.BatchNorm1d(64), nn.ReLU()

    model = nn.Sequential(*block(), *block(), nn.Linear(64, 10))
    filters = {"params": ["[03].weight"], "prox": prox.GroupLasso(0.03, dim=1)}
    optimizer = ProxAdamW(model.named_parameters(), lr=0.01, regularizers=[filters])
    assert accuracy_after(model, optimizer, digits) > 0.98
    assert (model[0].weight == 0).all(1).sum() > 16


def test_under_weight_norm_the_lengths_take_the_penalty(digits):
    model = mlp()
    nn.utils.parametrizations.weight_norm(model[0])
    lengths = {"params": ["*.original0"], "prox": prox.L1(0.005)}
    optimizer = ProxAdamW(model.named_parameters(), lr=0.01, regularizers=[lengths])
    assert accuracy_after(model, optimizer, digits) > 0.95
    assert (model[0].weight == 0).all(1).sum() > 16


def test_neither_the_constructors_rate_nor_a_wrappers_keys_matter(digits):
    def train(lr, **keys):
        torch.manual_seed(0)
        model = mlp()
        group = {"params": model.parameters(), **keys}
        optimizer = ProxAdamW([group], lr=lr, regularizers=[{"prox": prox.L1(1e-3)}])
        noam = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda k: min(k / 50, (50 / (k + 1)) ** 0.5) / 128 / lr
        )
        assert accuracy_after(model, optimizer, digits, noam) > 0.9
        return model[0].weight

    assert train(1.0, rho=2.0, adaptive=True).equal(train(1 / 128))


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("op", [prox.L1(0.1), prox.GroupLasso(0.1, dim=0), prox.SquaredL2(1.0)])
def test_weights_written_between_steps_are_kept(op, fused):
    model = nn.Linear(20, 1, bias=False)
    optimizer = ProxAdamW(model.parameters(), lr=0.01, fused=fused, regularizers=[{"prox": op}])

    def train(steps):
        for x in torch.randn(steps, 32, 20):
            optimizer.zero_grad()
            (model(x) - x[:, :1]).square().mean().backward()
            optimizer.step()

    train(151)
    model.weight.data.fill_(-0.3)  # a route that no version counter sees
    train(1)
    assert (model.weight + 0.3).abs().max() < 0.05
    train(4)
    assert (model.weight + 0.3).abs().max() < 0.12
    train(300)
    assert model.weight[0, 1:].abs().max() < 0.1 < model.weight[0, 0]
