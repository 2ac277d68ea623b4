"""A linear classifier that minimizes its worst group's loss, beside one that minimizes the mean.

The smallest group has 3 % of the rows, so some batches lack it. The borrowers are simulated.
"""

import argparse
from collections.abc import Sequence

import torch
from borrowers import FEATURES, borrowers
from common import batches, count, make_parser, save_figure, tensorboard
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

from torch_sps import Estimate, Lagrangian, prox

SHARES = [0.6, 0.27, 0.1, 0.03]


def group_losses(
    model: nn.Module, features: Tensor, repays: Tensor, group: Tensor
) -> tuple[Tensor, Tensor]:
    """Each group's mean loss, and its number of rows."""
    each = binary_cross_entropy_with_logits(model(features)[:, 0], repays, reduction="none")
    sizes = group.bincount(minlength=len(SHARES))
    return torch.zeros(len(SHARES)).index_add(0, group, each) / sizes.clamp(min=1), sizes


def train(data: TensorDataset, name: str, args: argparse.Namespace) -> dict[int, Tensor]:
    """The groups' losses on all the data, by step."""
    torch.manual_seed(args.seed)
    loader = DataLoader(data, batch_size=64, shuffle=True, drop_last=True)
    model = nn.Linear(FEATURES, 1)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    game = Lagrangian(optimizer, groups=prox.Max()) if name == "worst" else None

    history = {}
    with tensorboard(args.logdir and args.logdir / name, game or optimizer, every=20):
        for step, batch in enumerate(batches(loader, args.steps), 1):
            losses, sizes = group_losses(model, *batch)
            mean = (losses * sizes).sum() / sizes.sum()
            optimizer.zero_grad()
            (game(groups=Estimate(losses, count=sizes)) if game else mean).backward()
            optimizer.step()
            scheduler.step()
            if step % 20 == 0 or step == args.steps:
                history[step] = group_losses(model, *data.tensors)[0].detach()
    return history


def draw(histories: dict[str, dict[int, Tensor]]) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, history) in zip(panels, histories.items(), strict=True):
        labels = [f"{share:.0%} of the rows" for share in SHARES]
        axes.plot(list(history), torch.stack(list(history.values())), label=labels)
        axes.set(title=f"Minimizing the {name} loss", xlabel="steps")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("each group's loss")
    panels[1].legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=count, default=3000, help="batches (default: 3000)")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    data = borrowers(10_000, SHARES, shift=0.0, turn=0.5)
    histories = {name: train(data, name, args) for name in ("mean", "worst")}
    worst = {name: float(history[args.steps].max()) for name, history in histories.items()}
    for name, loss in worst.items():
        print(f"Minimizing the {name} loss leaves the worst group at {loss:.3f}")
    save_figure(draw(histories), args.out / "worst_group.png")
    return worst


if __name__ == "__main__":
    main()
