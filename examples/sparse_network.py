"""A network trained under ℓ1 plus group lasso, which ends with exact zeros and unused inputs.

The penalties are not in the loss. ProxAdamW applies them through their proxes, so the model is
sparse after every step. To ask for a share of zeros in place of a weight, see prune.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from common import amount, batches, count, make_parser, save_figure, tensorboard
from images import add_data_root, load_images, standardized, tiled
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_sps import ProxAdamW, prox


class Score(NamedTuple):
    accuracy: float
    zeros: float
    inputs_dropped: int


@torch.no_grad()
def evaluate(model: nn.Module, weight: Tensor, test: TensorDataset) -> Score:
    images, labels = test.tensors
    accuracy = (model(images).argmax(1) == labels).float().mean()
    zero = weight == 0
    return Score(float(accuracy), float(zero.float().mean()), int(zero.all(0).sum()))


def draw(weight: Tensor, history: dict[int, Score]) -> Figure:
    side, last = round(weight.shape[1] ** 0.5), history[max(history)]
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    units, pixels, curves = figure.subplots(1, 3, width_ratios=[1.65, 1, 1.2])

    strongest = weight[weight.norm(dim=1).argsort(descending=True)[:15]]
    strongest = strongest / strongest.abs().amax(1, keepdim=True).clamp(min=1e-30)
    # A square root makes small weights visible, so that only exact zeros are white.
    shades = tiled(
        (strongest.sign() * strongest.abs().sqrt()).view(-1, 1, side, side), 5, torch.nan
    )
    colors = colormaps["coolwarm"].with_extremes(bad="0.25")((shades.numpy() + 1) / 2)
    colors[shades == 0] = 1.0
    units.imshow(colors, interpolation="nearest")
    units.set_title("The strongest hidden units (white: exactly zero)")

    norms = np.ma.masked_equal(weight.norm(dim=0).view(side, side).numpy(), 0)
    pixels.imshow(norms, cmap=colormaps["viridis"].with_extremes(bad="white"))
    pixels.set_title(f"{last.inputs_dropped} of {side**2} inputs dropped")
    for axes in (units, pixels):
        axes.set(xticks=[], yticks=[])

    curves.plot(list(history), [100 * s.accuracy for s in history.values()], label="test accuracy")
    curves.plot(list(history), [100 * s.zeros for s in history.values()], label="exact zeros")
    curves.set(xlabel="gradients", ylabel="%", ylim=(0, 100))
    curves.set_title(f"{last.accuracy:.1%} right with {last.zeros:.0%} zeros")
    curves.spines[["top", "right"]].set_visible(False)
    curves.legend(frameon=False, loc="lower right")
    return figure


def main(argv: Sequence[str] | None = None) -> Score:
    parser = make_parser(__doc__)
    add_data_root(parser)
    parser.add_argument("--steps", type=count, default=5600, help="gradients (default: 5600)")
    parser.add_argument("--l1", type=amount, default=1e-4, help="on each weight (default: 1e-4)")
    parser.add_argument("--group", type=amount, default=5e-4, help="on each input (default: 5e-4)")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    train, test = standardized(*load_images(args.data_root))
    loader = DataLoader(train, batch_size=128, shuffle=True, drop_last=True)

    first = nn.Linear(train[0][0].numel(), 128)
    model = nn.Sequential(nn.Flatten(), first, nn.ReLU(), nn.Linear(128, 10))
    optimizer = ProxAdamW(
        model.parameters(),
        lr=3e-3,
        regularizers=[
            {"params": [first.weight], "prox": prox.L1(args.l1)},
            {"params": [first.weight], "prox": prox.GroupLasso(args.group, dim=0)},
        ],
    )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    history, progress = {}, batches(loader, args.steps)
    with tensorboard(args.logdir, optimizer, every=200) as writer:
        for step, (images, labels) in enumerate(progress, 1):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()
            scheduler.step()
            if step % 200 == 0 or step == args.steps:
                score = history[step] = evaluate(model, first.weight, test)
                progress.set_postfix(accuracy=score.accuracy, zeros=score.zeros, refresh=False)
                if writer:
                    writer.add_scalar("test/accuracy", score.accuracy, step)

    print(f"Test accuracy {score.accuracy:.1%}")
    print(f"First layer: {score.zeros:.1%} exact zeros, {score.inputs_dropped} inputs dropped")
    save_figure(draw(first.weight.detach(), history), args.out / "sparse_network.png")
    return score


if __name__ == "__main__":
    main()
