"""ProxAdamW and SPSAdam against Adam and proximal Adam, under penalties, on Fashion-MNIST.

    python benchmarks/networks/sparse_training.py ROOT [--model mlp|conv] [--constant]
        [--rates LR ...] [--methods ...]

All get the same batches, initial weights and number of gradients. Each tries every rate on a seed
of its own, and the rate with the lowest objective is then run on fresh seeds. ProxAdamW is not
tuned: it takes Adam's best rate.
"""

import argparse
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from torch_sps import ProxAdamW, SPSAdam, prox

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from images import load_images, standardized

L1, GROUP, BATCH, TUNING_SEED = 1e-4, 5e-4, 128, 100
RATES = (3e-4, 1e-3, 2e-3, 3e-3, 5e-3, 1e-2)
METHODS = ("Adam", "proximal Adam", "SPSAdam", "ProxAdamW")
HEADER = "| optimizer | lr | objective | test accuracy, % | exact zeros, % | groups dropped |"


class Network(NamedTuple):
    model: nn.Module
    penalized: list[tuple[Tensor, tuple[int, ...]]]  # a weight, and the dims that a group spans

    def penalty(self) -> Tensor:
        return torch.stack(
            [
                L1 * weight.abs().sum() + GROUP * torch.linalg.vector_norm(weight, dim=dims).sum()
                for weight, dims in self.penalized
            ]
        ).sum()

    def regularizers(self) -> list[dict[str, Any]]:
        return [
            {"params": [weight], "prox": op}
            for weight, dims in self.penalized
            for op in (prox.L1(L1), prox.GroupLasso(GROUP, dim=dims))
        ]


class Result(NamedTuple):
    objective: float
    accuracy: float
    zeros: float
    dropped: float


def mlp() -> Network:
    """784-128-10. The groups are the first layer's inputs."""
    first = nn.Linear(784, 128)
    model = nn.Sequential(nn.Flatten(), first, nn.ReLU(), nn.Linear(128, 10))
    return Network(model, [(first.weight, (0,))])


def conv() -> Network:
    """Two convolutions with BatchNorm. The groups are their filters and the last layer's inputs."""
    first, second = nn.Conv2d(1, 8, 5, 2, bias=False), nn.Conv2d(8, 32, 3, 2, bias=False)
    last = nn.Linear(32 * 5 * 5, 10)
    model = nn.Sequential(
        *(first, nn.BatchNorm2d(8), nn.ReLU(), second, nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), last),
    )
    return Network(
        model, [(first.weight, (1, 2, 3)), (second.weight, (1, 2, 3)), (last.weight, (0,))]
    )


class ProximalAdam(torch.optim.Adam):
    """Adam's step, and then each prox with that step's size: lr / √v̂, or a group's mean of it."""

    def __init__(self, network: Network, lr: float) -> None:
        super().__init__(network.model.parameters(), lr, fused=True)
        self.penalized = network.penalized

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        super().step()
        (group,) = self.param_groups
        for weight, dims in self.penalized:
            state = self.state[weight]
            root = (state["exp_avg_sq"] / (1 - group["betas"][1] ** state["step"])).sqrt_()
            root += group["eps"]
            shrunk = prox.L1(L1)(weight, group["lr"] / root)
            step = group["lr"] / root.mean(dims, keepdim=True)
            weight.copy_(prox.GroupLasso(GROUP, dim=dims)(shrunk, step))


def build(method: str, network: Network, lr: float) -> torch.optim.Optimizer:
    params, regularizers = network.model.parameters(), network.regularizers()
    if method == "ProxAdamW":  # with no decay, so that all minimize the same objective
        return ProxAdamW(params, lr, weight_decay=0, regularizers=regularizers)
    if method == "SPSAdam":
        return SPSAdam(params, lr, regularizers=regularizers)
    return (
        torch.optim.Adam(params, lr, fused=True) if method == "Adam" else ProximalAdam(network, lr)
    )


def run(
    method: str, lr: float, seed: int, data: Sequence[TensorDataset], args: argparse.Namespace
) -> Result:
    torch.manual_seed(seed)
    network = mlp() if args.model == "mlp" else conv()
    model, (images, labels) = network.model, data[0].tensors
    optimizer = build(method, network, lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.gradients)
    epochs = args.gradients * BATCH // len(labels) + 1
    order = torch.cat([torch.randperm(len(labels)) for _ in range(epochs)])
    for rows in order.split(BATCH)[: args.gradients]:
        optimizer.zero_grad()
        loss = cross_entropy(model(images[rows]), labels[rows])
        (loss + network.penalty() if method == "Adam" else loss).backward()
        optimizer.step()
        if not args.constant:
            scheduler.step()
    if isinstance(optimizer, SPSAdam):
        optimizer.finalize()
    return evaluate(network, *data)


@torch.no_grad()
def evaluate(network: Network, train: TensorDataset, test: TensorDataset) -> Result:
    model = network.model.eval()
    train_scores, test_scores = (
        torch.cat([model(images) for images in data.tensors[0].split(1000)])
        for data in (train, test)
    )
    weights = torch.cat([weight.flatten() for weight, _ in network.penalized])
    return Result(
        float(cross_entropy(train_scores, train.tensors[1]) + network.penalty()),
        100 * float((test_scores.argmax(1) == test.tensors[1]).float().mean()),
        100 * float((weights == 0).float().mean()),
        sum(int((weight == 0).all(dims).sum()) for weight, dims in network.penalized),
    )


def report(method: str, lr: float, results: Sequence[Result]) -> None:
    cells = []
    for values, digits in zip(zip(*results, strict=True), (4, 2, 1, 0), strict=True):
        spread = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
        cells.append(f"{statistics.mean(values):.{digits}f}{spread}")
    print(f"| {method} | {lr:g} | {' | '.join(cells)} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("root", type=Path, help="the folder that holds FashionMNIST/raw/")
    parser.add_argument("--model", choices=["mlp", "conv"], default="mlp")
    parser.add_argument("--constant", action="store_true", help="no cosine decay")
    parser.add_argument("--rates", type=float, nargs="+", default=RATES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--gradients", type=int, default=5600)
    parser.add_argument("--seeds", type=int, default=3, help="0 stops after the tuning")
    args = parser.parse_args(argv)
    torch.set_flush_denormal(True)  # Adam's moments for dead units would slow it badly
    data = standardized(*load_images(args.root))

    print(f"Every rate, on seed {TUNING_SEED}\n{HEADER}")
    best: dict[str, float] = {}
    for method in args.methods:
        objectives = {}
        for lr in [best["Adam"]] if method == "ProxAdamW" and "Adam" in best else args.rates:
            result = run(method, lr, TUNING_SEED, data, args)
            report(method, lr, [result])
            objectives[lr] = result.objective
        best[method] = min(objectives, key=objectives.__getitem__)
    if args.seeds:
        print(f"\nThe best rates: mean ± standard deviation over {args.seeds} seeds\n{HEADER}")
        for method, lr in best.items():
            report(method, lr, [run(method, lr, seed, data, args) for seed in range(args.seeds)])


if __name__ == "__main__":
    main()
