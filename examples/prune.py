"""Ask for a share of zeros, or of channels, and get a smaller network.

A convolutional network is trained dense, then under budgets on its weights, then under budgets on
its channels, which `pruning.shrink` cuts out. With --pretrained, a Hugging Face language model is
fine-tuned to a budget instead.
"""

import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common import amount, batches, count, make_parser, save_figure, tensorboard
from images import add_data_root, load_images, standardized
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_sps import ProxAdamW, prox, pruning

BUDGETS = {"dense": [0.0], "weights": [0.8, 0.9, 0.95, 0.98], "channels": [0.5, 0.75, 0.875]}


class Score(NamedTuple):
    accuracy: float
    parameters: int
    non_zeros: int
    milliseconds: float


def network() -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs, stride in ((1, 16, 1), (16, 32, 2), (32, 64, 2)):
        conv = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        layers += [conv, nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4 * 64, 10))


def train(
    kind: str, fraction: float, data: TensorDataset, steps: int, logdir: Path | None
) -> nn.Module:
    model, example = network(), data.tensors[0][:1]
    ramp = (steps // 10, steps * 7 // 10)
    groups: list[dict[str, Any]] = []
    if kind == "weights":
        weights = [param for param in model.parameters() if param.dim() > 1]
        groups = [{"params": weights, "prox": prox.Sparsity(fraction), "joint": True, "ramp": ramp}]
    elif kind == "channels":
        groups = pruning.channels(model, example, fraction, ramp=ramp)
    optimizer = ProxAdamW(model.named_parameters(), lr=1e-2, regularizers=groups)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    loader = DataLoader(data, batch_size=64, shuffle=True)
    with tensorboard(logdir and logdir / f"{kind}-{fraction}", optimizer, every=20):
        for images, labels in batches(loader, steps):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()
            scheduler.step()
    return pruning.shrink(model, example) if kind == "channels" else model


@torch.no_grad()
def latency(model: nn.Module, inputs: Tensor, repeats: int = 15) -> float:
    """The median time of a forward pass, in milliseconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        model(inputs)
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times)


@torch.no_grad()
def evaluate(model: nn.Module, test: TensorDataset) -> Score:
    images, labels = test.tensors
    guesses = torch.cat([model.eval()(part).argmax(1) for part in images.split(500)])
    params = torch.cat([param.flatten() for param in model.parameters()])
    accuracy = float((guesses == labels).float().mean())
    return Score(accuracy, len(params), int(params.count_nonzero()), latency(model, images[:256]))


def draw(scores: dict[tuple[str, float], Score]) -> Figure:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes, dense = figure.subplots(), scores["dense", 0.0]
    axes.axhline(100 * dense.accuracy, color="gray", linestyle=":", label="dense")
    for kind in ("weights", "channels"):
        curve = [scores[kind, fraction] for fraction in BUDGETS[kind]]
        sparsity = [1 - score.non_zeros / dense.parameters for score in curve]
        axes.plot(sparsity, [100 * s.accuracy for s in curve], "o-", label=f"a budget on {kind}")
    axes.set(xscale="logit", xlabel="parameters that are zero or cut out", ylabel="accuracy, %")
    axes.set_xticks([0.7, 0.8, 0.9, 0.95, 0.98], ["70 %", "80 %", "90 %", "95 %", "98 %"])
    axes.minorticks_off()
    axes.legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> Any:
    parser = make_parser(__doc__)
    add_data_root(parser)
    parser.add_argument("--steps", type=count, default=300, help="of each run (default: 300)")
    parser.add_argument(
        "--pretrained",
        nargs=2,
        metavar=("MODEL", "TEXT"),
        help="fine-tune this causal language model, such as distilbert/distilgpt2, on a text file",
    )
    parser.add_argument("--zeros", type=amount, default=0.7, help="with --pretrained (0.7)")
    args = parser.parse_args(argv)
    if args.zeros > 1:
        parser.error("--zeros is a share between 0 and 1, as 0.7 for 70 %")
    if args.pretrained:
        import prune_pretrained

        name, text = args.pretrained
        return prune_pretrained.prune(name, Path(text), args)

    train_set, test_set = standardized(*load_images(args.data_root))
    scores = {}
    print("budget            accuracy  parameters  non-zeros  ms for 256 images")
    for kind, fractions in BUDGETS.items():
        for fraction in fractions:
            torch.manual_seed(args.seed)
            model = train(kind, fraction, train_set, args.steps, args.logdir)
            score = scores[kind, fraction] = evaluate(model, test_set)
            label = f"{fraction:.1%} of {kind}" if fraction else "none"
            sizes = f"{score.parameters:11,} {score.non_zeros:10,}"
            print(f"{label:18} {score.accuracy:7.1%} {sizes} {score.milliseconds:10.2f}")
    save_figure(draw(scores), args.out / "prune.png")
    return scores


if __name__ == "__main__":
    main()
