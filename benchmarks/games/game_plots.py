"""Draws what `monitor.attach` logs of healthy and of failing games, for the guide.

python benchmarks/games/game_plots.py docs/images/game_plots.png
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import game_problems
import torch
from matplotlib.figure import Figure

from torch_sps import SPS, Lagrangian, monitor, prox

STEPS = 1000


class Curves(defaultdict[str, dict[int, float]]):
    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self[tag][step] = value


def limited(limit: float) -> Curves:
    """The smallest weights whose squared error is within a limit. The noise's variance is 0.25."""
    weight = torch.full((10,), 0.05, requires_grad=True)
    optimizer = torch.optim.Adam([weight], 0.005)
    game, curves = Lagrangian(optimizer, error=prox.Box(upper=limit)), Curves(dict)
    monitor.attach(game, curves, every=10)
    for x in torch.randn(STEPS, 128, 10):
        error = (x @ weight - x.sum(1) / 3 - 0.5 * torch.randn(128)).square().mean()
        optimizer.zero_grad()
        game(weight.square().sum(), error=error).backward()
        optimizer.step()
    return curves


def bilinear(method: Any) -> Curves:
    game, curves = game_problems.bilinear(), Curves(dict)
    x, y = (start.clone().requires_grad_() for start in game.start)
    optimizer = method([{"params": [x], "name": "x"}, {"params": [y], "maximize": True}], lr=0.1)
    monitor.attach(optimizer, curves, every=10)
    for _ in range(STEPS):
        optimizer.zero_grad()
        game.payoff(x, y).backward()
        optimizer.step()
    return curves


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture")
    path = parser.parse_args(argv).picture
    torch.manual_seed(0)
    warnings.simplefilter("ignore", RuntimeWarning)
    limits = {"a limit of 0.5": limited(0.5), "a limit of 0.1": limited(0.1)}
    games = {"SPS": bilinear(partial(SPS, single_call=True)), "SGD": bilinear(torch.optim.SGD)}
    tags = ("value/error", "multiplier/error", "gradient_norm/0")
    tags_of_games = ("weight_norm/x", "gradient_norm/x", "update_cosine/x")
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    rows = zip(figure.subplots(2, 3), (limits, games), (tags, tags_of_games), strict=True)
    for panels, runs, row_tags in rows:
        for axes, tag in zip(panels, row_tags, strict=True):
            for (name, curves), colour in zip(runs.items(), ("tab:blue", "tab:red"), strict=True):
                axes.plot(list(curves[tag]), list(curves[tag].values()), color=colour, label=name)
                if limit := curves.get(tag.replace("value", "limit")) if "value" in tag else None:
                    axes.plot(list(limit), list(limit.values()), ":", color=colour)
            axes.set(title=tag, yscale="linear" if "value" in tag or "cosine" in tag else "log")
            axes.spines[["top", "right"]].set_visible(False)
        panels[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
