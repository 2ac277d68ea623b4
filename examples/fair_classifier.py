"""A classifier whose rates of approval in two groups may differ by 0.05 at most.

A rate of hard decisions has no gradient. So the limit is held on the rate itself, while the model
learns from a smooth stand-in, the mean probability. The borrowers are simulated.
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import torch
from borrowers import FEATURES, borrowers
from common import amount, batches, count, make_parser, save_figure, tensorboard
from matplotlib.figure import Figure
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot
from torch.utils.data import DataLoader, TensorDataset

from torch_sps import Estimate, Lagrangian, prox


class Score(NamedTuple):
    gap: float  # the first group's rate of approval, less the second's
    accuracy: float
    multiplier: float


@torch.no_grad()
def evaluate(model: nn.Module, game: Lagrangian, data: TensorDataset) -> Score:
    features, repays, group = data.tensors
    approved = (model(features)[:, 0] > 0).float()
    gap = approved[group == 0].mean() - approved[group == 1].mean()
    accuracy = (approved == repays).float().mean()
    return Score(float(gap), float(accuracy), float(game.multipliers["gap"]))


def train(
    data: TensorDataset, limit: float, name: str, args: argparse.Namespace
) -> dict[int, Score]:
    torch.manual_seed(args.seed)
    loader = DataLoader(data, batch_size=256, shuffle=True, drop_last=True)
    model = nn.Sequential(nn.Linear(FEATURES, 16), nn.ReLU(), nn.Linear(16, 1))
    optimizer = torch.optim.AdamW(model.parameters(), lr=5e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    game = Lagrangian(
        optimizer, gap={"prox": prox.Box(-limit, limit), "map": lambda r: r[0] - r[1]}
    )

    history, progress = {}, batches(loader, args.steps)
    with tensorboard(args.logdir and args.logdir / name, game, every=20):
        for step, (features, repays, group) in enumerate(progress, 1):
            logits, members = model(features)[:, 0], one_hot(group, 2).float()
            sizes = members.sum(0)
            means = members / sizes.clamp(min=1)
            rates = Estimate(
                logits.sigmoid() @ means, exact=(logits > 0).float() @ means, count=sizes
            )

            optimizer.zero_grad()
            game(binary_cross_entropy_with_logits(logits, repays), gap=rates).backward()
            optimizer.step()
            scheduler.step()
            if step % 20 == 0 or step == args.steps:
                history[step] = evaluate(model, game, data)
                progress.set_postfix(gap=history[step].gap, refresh=False)
    return history


def draw(histories: dict[str, dict[int, Score]], limit: float) -> Figure:
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    panels = figure.subplots(1, 3)
    titles = "The gap in approvals", "Accuracy", "The multiplier"
    for field, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        for name, history in histories.items():
            axes.plot(list(history), [score[field] for score in history.values()], label=name)
        axes.set(title=title, xlabel="steps")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].axhline(limit, color="black", linestyle=":", label="limit")
    panels[0].legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Score]:
    parser = make_parser(__doc__)
    parser.add_argument("--limit", type=amount, default=0.05, help="on the gap (default: 0.05)")
    parser.add_argument("--steps", type=count, default=2000, help="batches (default: 2000)")
    args = parser.parse_args(argv)
    if args.limit > 1:
        parser.error(f"--limit is a share, between 0 and 1; got {args.limit:g}")

    torch.manual_seed(args.seed)
    data, histories = borrowers(10_000, [0.6, 0.4], shift=1.0, turn=0.0), {}
    for name, limit in (("constrained", args.limit), ("unconstrained", 1.0)):
        histories[name] = train(data, limit, name, args)
        gap, accuracy, multiplier = histories[name][args.steps]
        print(f"{name}: gap {gap:.3f}, accuracy {accuracy:.1%}, multiplier {multiplier:.3f}")
    save_figure(draw(histories, args.limit), args.out / "fair_classifier.png")
    return {name: history[args.steps] for name, history in histories.items()}


if __name__ == "__main__":
    main()
