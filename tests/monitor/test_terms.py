"""A Lagrangian's terms on the plots."""

from types import SimpleNamespace

import pytest
import torch

from torch_sps import Lagrangian, monitor, prox


def test_each_term_has_its_value_limit_and_multiplier():
    x, logged = torch.tensor([1.0, -3.0], requires_grad=True), {}
    optimizer = torch.optim.SGD([x], 1e-9)
    terms = {"gap": prox.Box(-0.5, 0.25), "groups": prox.Max(), "many": prox.Box(upper=50.0)}
    game = Lagrangian(optimizer, unused=prox.L1(), **terms)
    monitor.attach(game, SimpleNamespace(add_scalar=lambda tag, y, _: logged.update({tag: y})), 2)
    for _ in range(2):
        game(x.square().sum(), gap=x.sum(), groups=x * 1, many=x[0] * torch.arange(21)).backward()
        optimizer.step()
    expected = {
        **{"value/gap": -2, "limit/gap": -0.5, "violation/gap": 1.5},
        **{"value/groups/1": -3, "value/many/mean": 10, "value/many/max": 20, "limit/many/min": 50},
        "multiplier/gap": game.multipliers["gap"].item(),
        "multiplier/groups/0": game.multipliers["groups"][0].item(),
    }
    assert {tag: logged[tag] for tag in expected} == pytest.approx(expected, rel=1e-5)
    assert logged["multiplier/gap"] < 0 < logged["gradient_norm/0"] and "value/unused" not in logged
