"""A small network under two terms, whose batches depend on the step alone."""

import torch
from torch import nn

from torch_sps import Estimate, Lagrangian, prox


def network(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1)
    ).to(dtype)


def game_for(optimizer, **options):
    gap = {"prox": prox.Box(-0.1, 0.1), "map": torch.diff}
    return Lagrangian(optimizer, gap=gap, groups=prox.Max(), **options)


def setup(method=torch.optim.AdamW, dtype=torch.float64, **options):
    model = network(dtype)
    optimizer = method(model.parameters(), lr=0.01, **options)
    return model, optimizer, game_for(optimizer)


def batch(step):
    x = torch.randn(16, 4, generator=torch.Generator().manual_seed(step), dtype=torch.float64)
    x[::2] += 1  # the even rows are one group
    return x


def terms_of(outputs, x):
    errors = (outputs[:, 0] - x.sum(1).to(outputs)).square()
    means = Estimate(outputs.view(-1, 2).mean(0), count=len(x) // 2)
    return errors.mean(), {"gap": means, "groups": errors.view(-1, 2).mean(0)}


def objective(model, game, x):
    loss, values = terms_of(model(x.to(next(model.parameters()).dtype)), x)
    return game(loss, **values)


def train(model, optimizer, game, steps, rows=slice(None)):
    for step in steps:
        optimizer.zero_grad()
        objective(model, game, batch(step)[rows]).backward()
        optimizer.step()
    return outcome(model, game)


def outcome(model, game):
    weights = [getattr(p, "full_tensor", p.clone)().detach() for p in model.parameters()]
    return {"weights": weights, "multipliers": game.multipliers, "estimates": game.estimates}
