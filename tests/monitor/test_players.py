"""The figures for each player, against the weights that a loop records by hand."""

import copy
import math
from functools import partial

import pytest
import torch
from support.monitored_ranks import Table

from torch_sps import SPS, ProxAdamW, monitor, prox

METHODS = {
    "SGD": partial(torch.optim.SGD, lr=0.1),
    "Adam": partial(torch.optim.Adam, lr=0.1),
    "ProxAdamW": partial(ProxAdamW, lr=0.1),
    "SPS": partial(SPS, lr=0.1),
}


def play(method, steps, every=None, **options):
    """min over x, max over y, of ⟨x, y⟩. Returns the logs, and x's values and gradients."""
    x, y = (torch.tensor(start, dtype=torch.float64) for start in ([1.0, 0.2], [0.5, -1.0]))
    players = [{"params": [x], "name": "generator"}, {"params": [y], "maximize": True}]
    optimizer, logs, history = method(players, **options), Table(), [None]
    if every:
        monitor.attach(optimizer, logs, every)
    for _ in range(steps):
        x.grad, y.grad = y.clone(), x.clone()
        optimizer.step()
        history.append((x.clone(), x.grad))
    return logs, history, optimizer


@pytest.mark.parametrize("every", [2, 6])
@pytest.mark.parametrize("name", METHODS)
def test_the_figures_are_those_of_the_weights(name, every):
    logs, history, optimizer = play(METHODS[name], 12, every)
    pace = 2 if name == "SPS" else 1
    first, second, third = (history[12 - back * pace][0] for back in (2, 1, 0))
    expected = {
        "weight_norm": third.norm(),
        "gradient_norm": history[12][1].norm(),
        "update_norm": (third - second).norm(),
        "update_cosine": torch.cosine_similarity(third - second, second - first, 0),
    }
    for tag, value in expected.items():
        assert logs[f"{tag}/generator at 12"] == pytest.approx(value.item())
        assert f"{tag}/1 at 12" in logs
    assert logs["step_size/lr/0 at 12"] == 0.1
    alone = play(METHODS[name], 12)
    torch.testing.assert_close(history[1:], alone[1][1:], rtol=0, atol=0)
    assert optimizer.state_dict()["state"].keys() == alone[2].state_dict()["state"].keys()


def test_a_rate_that_is_too_high_shows_as_updates_that_undo_each_other():
    x, logs = torch.ones(3), Table()
    optimizer = torch.optim.SGD([x], lr=1.9)
    monitor.attach(optimizer, logs, every=5)
    for _ in range(5):
        x.grad = x.clone()
        optimizer.step()
    assert logs["update_cosine/0 at 5"] == pytest.approx(-1)


def test_adams_curves_continue_after_a_checkpoint():
    x, logs = torch.ones(2, dtype=torch.float64), Table()
    optimizer = torch.optim.Adam([{"params": [x]}, {"params": [x.clone()]}])
    optimizer.load_state_dict(copy.deepcopy(play(METHODS["Adam"], 7)[2].state_dict()))
    monitor.attach(optimizer, logs, every=4)
    x.grad = torch.ones_like(x)
    optimizer.step()
    assert logs["gradient_norm/generator at 8"] == pytest.approx(math.sqrt(2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_share_of_weights_on_a_bound(dtype):
    x, free, logs = torch.zeros(8, dtype=dtype), torch.zeros(100), Table()
    boxes = [{"params": [x], "prox": op} for op in (prox.LInfBall(0.3), prox.NonNegative())]
    optimizer = ProxAdamW([x, free], 0.1, regularizers=boxes)
    monitor.attach(optimizer, logs, every=10)
    x[:2], free.grad = 0.1, torch.ones(100)
    for _ in range(10):
        x.grad = torch.tensor([0, 0, 1, 1, 1, -1, -1, -1], dtype=dtype)
        optimizer.step()
    assert logs["on_a_bound/0 at 10"] == 0.75


def test_a_name_that_two_groups_use_gets_two_curves():
    layers, logs = [torch.nn.Linear(4, 4, bias=False) for _ in range(2)], Table()
    budgets = [
        {"params": [layer.weight], "prox": prox.Sparsity(share)}
        for layer, share in zip(layers, (0.25, 0.75), strict=True)
    ]
    optimizer = ProxAdamW([{"params": m.named_parameters()} for m in layers], regularizers=budgets)
    monitor.attach(optimizer, logs, every=1)
    torch.nn.Sequential(*layers)(torch.randn(8, 4)).square().sum().backward()
    optimizer.step()
    assert [logs[f"zeros/{group}/weight at 1"] for group in (0, 1)] == [0.25, 0.75]
