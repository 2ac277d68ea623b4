"""SPS beside projected descent-ascent on six convex-concave games, at 1,000 minibatch gradients.

    python benchmarks/games/convex_games.py A9A

Every method has cosine decay, and averages its iterates over the last three quarters of the run.
Each tries six rates on three seeds, and the best is then run on three others. LibAUC, if it is
installed, adds PESG.
"""

import argparse
import importlib.util
import math
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import game_problems as problems
import torch
from game_problems import Game
from torch import Tensor

from torch_sps import SPS, prox

GRADIENTS, AVERAGE_FROM = 1000, 250
POWERS, TUNING_SEEDS, SEEDS = range(-2, 4), range(100, 103), range(3)
Method = Callable[[Game, list[Tensor], float], None]


def rates(game: Game, players: list[Tensor], peak: float) -> Iterator[tuple[int, float]]:
    """Each step's number and rate, with a new gradient in the players."""
    for step in range(GRADIENTS):
        for player in players:
            player.grad = None
        game.payoff(*players).backward()
        yield step + 1, peak * (1 + math.cos(math.pi * step / GRADIENTS)) / 2


def descent_ascent(game: Game, players: list[Tensor], peak: float) -> None:
    points = [player.detach() for player in players]
    sums = [torch.zeros_like(x) for x in points]
    for step, lr in rates(game, players, peak):
        for sign, player, x, op in zip((-1, 1), players, points, game.operators, strict=True):
            assert player.grad is not None
            x.copy_(op(x + sign * lr * player.grad, lr))
        if step >= AVERAGE_FROM:
            torch._foreach_add_(sums, points)
    torch._foreach_copy_(points, [total / (GRADIENTS + 1 - AVERAGE_FROM) for total in sums])


def sps(game: Game, players: list[Tensor], peak: float, **options: Any) -> None:
    pairs = zip(players, game.operators, strict=True)
    groups: list[Any] = [{"params": players[:1]}, {"params": players[1:], "maximize": True}]
    optimizer = SPS(
        groups,
        peak,
        regularizers=[{"params": [p], "prox": op} for p, op in pairs if type(op) is not prox.Zero],
        average_from=AVERAGE_FROM,
        **options,
    )
    for _, lr in rates(game, players, peak):
        for group in optimizer.param_groups:
            group["lr"] = lr
        optimizer.step()
    optimizer.finalize()


def pesg(game: Game, players: list[Tensor], peak: float) -> None:
    """LibAUC's optimizer for the AUC game, with the same prox and averaging as the others."""
    from libauc.optimizers import PESG

    whole, alpha = players
    w, a, b = parts = [part.clone().requires_grad_() for part in whole.detach().split([123, 1, 1])]
    loss = SimpleNamespace(a=a, b=b, alpha=(dual := torch.zeros(1, requires_grad=True)), margin=1.0)
    optimizer = PESG([w], loss, peak, weight_decay=0, epoch_decay=0, device="cpu")
    total = torch.zeros_like(whole)
    for step, lr in rates(game, players, peak):
        assert whole.grad is not None
        w.grad, a.grad, b.grad = whole.grad.split([123, 1, 1])
        dual.grad, optimizer.param_groups[0]["lr"] = torch.zeros(1), lr
        optimizer.step()
        w.data = prox.L1(problems.L1_WEIGHT)(w.data, lr)
        whole.data, alpha.data = torch.cat(parts).detach(), dual.data[0]
        total += whole.data * (step >= AVERAGE_FROM)
    whole.data = total / (GRADIENTS + 1 - AVERAGE_FROM)


METHODS: dict[str, Method] = {
    "descent-ascent": descent_ascent,
    "SPS as published": sps,
    "single call": partial(sps, single_call=True),
}


def error(game: Game, method: Method, lr: float, seed: int) -> float:
    torch.manual_seed(seed)
    players = [start.clone().requires_grad_() for start in game.start]
    method(game, players, lr)
    points = [player.detach() for player in players]
    return game.error(*points) if all(x.isfinite().all() for x in points) else math.inf


def mean_error(game: Game, method: Method, seeds: range, lr: float) -> float:
    return statistics.mean(error(game, method, lr, seed) for seed in seeds)


def tuned(game: Game, method: Method) -> str:
    tried = (game.lr * 2.0**power for power in POWERS)
    lr = min(tried, key=partial(mean_error, game, method, TUNING_SEEDS))
    return f"{mean_error(game, method, SEEDS, lr):.3g} ({lr:g})"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("a9a", type=Path, help="the LIBSVM file of that name")
    path = parser.parse_args(argv).a9a
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", category=RuntimeWarning)  # the highest rates diverge
    games = {
        "AUC with ℓ1": problems.auc(path),
        "worst of eight groups": problems.worst_group(path),
        "lasso with linear limits": problems.constrained_lasso(),
        "matrix game, noise 0.3": problems.matrix(0.3),
        "matrix game, noise 1": problems.matrix(1.0),
        "bilinear, no constraint": problems.bilinear(),
    }
    print(f"| game | {' | '.join(METHODS)} |")
    for name, game in games.items():
        cells = (tuned(game, method) for method in METHODS.values())
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if importlib.util.find_spec("libauc"):
        print("PESG on AUC:", tuned(games["AUC with ℓ1"], pesg))


if __name__ == "__main__":
    main()
