"""A sparse linear ranker that maximizes the area under the ROC curve, as a min-max game.

The square loss on pairs of a positive and a negative equals a game on single samples, so it trains
on ordinary batches. a and b become the two classes' mean scores, and α the margin that is
missing between them. The task is to find the eights among scikit-learn's digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from common import amount, batches, count, make_parser, save_figure, tensorboard
from images import load_images
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch.utils.data import DataLoader

from torch_sps import SPS, prox

DIGIT = 8


class Score(NamedTuple):
    auc: float  # on held-out images
    pixels: int  # with a weight that is not zero


def draw(history: dict[int, Score], weight: Tensor) -> Figure:
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    area, used, picture = figure.subplots(1, 3)
    for field, (axes, title) in enumerate([(area, "Held-out AUC"), (used, "Pixels in use")]):
        axes.plot(list(history), [score[field] for score in history.values()])
        axes.set(title=title, xlabel="steps")
        axes.spines[["top", "right"]].set_visible(False)
    largest = float(weight.abs().max())
    picture.imshow(weight.view(8, 8), cmap="bwr", vmin=-largest, vmax=largest)
    picture.set(title="The weights; white is exactly zero", xticks=[], yticks=[])
    return figure


def main(argv: Sequence[str] | None = None) -> Score:
    parser = make_parser(__doc__)
    parser.add_argument("--l1", type=amount, default=2e-3, help="the penalty (default: 0.002)")
    parser.add_argument("--steps", type=count, default=2000, help="batches (default: 2000)")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    train, test = load_images(None)
    loader = DataLoader(train, batch_size=128, shuffle=True, drop_last=True)
    share = (train.tensors[1] == DIGIT).float().mean()

    weight, a, b, alpha = (torch.zeros(size, requires_grad=True) for size in (64, (), (), ()))
    players: list[dict[str, Any]] = [
        {"params": [weight, a, b], "name": "ranker"},
        {"params": [alpha], "name": "adversary", "maximize": True},
    ]
    optimizer = SPS(
        players,
        lr=0.2,
        regularizers=[
            {"params": [weight], "prox": prox.L1(args.l1)},
            {"params": [alpha], "prox": prox.NonNegative()},
        ],
        single_call=True,
        average_from=args.steps // 4,
    )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    history, progress = {}, batches(loader, args.steps)
    with tensorboard(args.logdir, optimizer, every=20):
        for step, (images, labels) in enumerate(progress, 1):
            scores = images.flatten(1) @ weight
            positives = (1 - share) * ((scores - a) ** 2 - 2 * alpha * scores)
            negatives = share * ((scores - b) ** 2 + 2 * alpha * scores)
            payoff = torch.where(labels == DIGIT, positives, negatives).mean()

            optimizer.zero_grad()
            (payoff + share * (1 - share) * (2 * alpha - alpha**2)).backward()
            optimizer.step()
            scheduler.step()
            if step % 50 == 0 or step == args.steps:
                with optimizer.solution(), torch.no_grad():
                    area = roc_auc_score(
                        test.tensors[1] == DIGIT, test.tensors[0].flatten(1) @ weight
                    )
                    history[step] = Score(area, int(weight.count_nonzero()))
                progress.set_postfix(auc=area, refresh=False)

    optimizer.finalize()
    last = history[args.steps]
    print(f"Held-out AUC {last.auc:.3f}, from {last.pixels} of 64 pixels")
    save_figure(draw(history, weight.detach()), args.out / "auc.png")
    return last


if __name__ == "__main__":
    main()
