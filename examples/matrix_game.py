"""Rock, paper, scissors with noisy payoffs: SPS finds the equilibrium, descent-ascent circles it.

Each player has two constraints: a strategy is a distribution, and no move may be played more than
`--cap` of the time. Both methods get the same number of gradients and the same learning rates.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from common import count, make_parser, progress, save_figure, tensorboard
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from torch import Tensor

from torch_sps import SPS
from torch_sps.baselines import GDA
from torch_sps.problems import MatrixGame

MOVES = ("rock", "paper", "scissors")
# What the row player pays. A win with rock counts for half as much again.
PAYOFF = [[0.0, 1.0, -1.5], [-1.0, 0.0, 1.0], [1.5, -1.0, 0.0]]
COLORS = {"GDA": "tab:orange", "SPS": "tab:blue"}


class Play(NamedTuple):
    path: Tensor  # the row player's strategies
    gaps: dict[int, float]  # by step


def play(game: MatrixGame, optimizer: SPS | GDA, steps: int) -> Play:
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    path, gaps = [game.x.detach().clone()], {0: game.gap()}
    bar = progress(range(1, steps + 1), desc=type(optimizer).__name__, unit="step")
    for step in bar:
        optimizer.zero_grad()
        game.loss().backward()
        optimizer.step()
        scheduler.step()
        if step % 2 == 0 or step == steps:
            with optimizer.solution():
                path.append(game.x.detach().clone())
                gaps[step] = game.gap()
            bar.set_postfix(gap=gaps[step], refresh=False)
    return Play(torch.stack(path), gaps)


def draw_strategies(axes: Axes, path: Tensor, cap: float, color: str) -> None:
    corners = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.5, math.sqrt(0.75)]]).to(path)
    triangle = axes.add_patch(Polygon(corners, fill=False, edgecolor="0.4", zorder=2))
    for move, corner in zip(MOVES, corners, strict=True):
        forbidden = Polygon(corners.lerp(corner, cap), facecolor="0.88")
        axes.add_patch(forbidden).set_clip_path(triangle)
        axes.text(corner[0], corner[1] + (0.03 if corner[1] else -0.06), move, ha="center")
    across, up = (path @ corners).T
    axes.plot(across, up, color=color, linewidth=0.8)
    axes.plot(across[0], up[0], "o", color=color, markerfacecolor="white", label="start")
    axes.plot(across[-1], up[-1], "o", color="black", markersize=5, label="end")
    axes.legend(frameon=False, loc="upper left", handletextpad=0)
    axes.set(aspect="equal", xlim=(-0.08, 1.08), ylim=(-0.14, 0.98))
    axes.axis("off")


def draw(plays: dict[str, Play], cap: float) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    *triangles, curves = figure.subplots(1, 3)
    for axes, (name, result) in zip(triangles, plays.items(), strict=True):
        draw_strategies(axes, result.path, cap, COLORS[name])
        axes.set_title(f"{name}: the row player's path")
        curves.semilogy(list(result.gaps), list(result.gaps.values()), COLORS[name], label=name)
    curves.set(xlabel="gradients", title="Duality gap")
    curves.spines[["top", "right"]].set_visible(False)
    curves.legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Play]:
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=count, default=2000, help="gradients (default: 2000)")
    parser.add_argument("--cap", type=float, default=0.7, help="most for one move (default: 0.7)")
    parser.add_argument("--noise", type=float, default=0.02, help="in each payoff (default: 0.02)")
    args = parser.parse_args(argv)

    plays = {}
    # A look-ahead that is long beside lr is what damps the circling.
    for name, method in (("GDA", GDA), ("SPS", functools.partial(SPS, rho=0.1))):
        torch.manual_seed(args.seed)
        try:
            game = MatrixGame(PAYOFF, cap=args.cap, noise=args.noise)
        except ValueError as error:
            parser.error(str(error))
        with torch.no_grad():
            game.x.copy_(torch.tensor([0.65, 0.15, 0.2]))
        optimizer = method(game.param_groups(), lr=0.05, regularizers=game.regularizers())
        with tensorboard(args.logdir and args.logdir / name, optimizer, every=40):
            result = plays[name] = play(game, optimizer, args.steps)
        shares = ", ".join(f"{m} {p:.3f}" for m, p in zip(MOVES, result.path[-1], strict=True))
        print(f"{name}: {shares}; duality gap {result.gaps[args.steps]:.1e}")
    save_figure(draw(plays, game.cap), args.out / "matrix_game.png")
    return plays


if __name__ == "__main__":
    main()
