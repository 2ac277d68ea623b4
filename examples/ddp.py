"""Trains a sparse digit classifier on several processes, with DDP or FSDP2.

    torchrun --standalone --nproc-per-node 2 examples/ddp.py

The processes share each batch, so any number of them gives the model that one would.
Under plain `python` it runs on one. It uses the CPU, and data bundled with scikit-learn.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import torch
import torch.distributed as dist
from common import count, make_parser, save_figure, tensorboard
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_sps import SPS, ProxAdamW, SPSAdam, monitor, prox

METHODS = {"proxadamw": (ProxAdamW, 0.01), "spsadam": (SPSAdam, 0.02), "sps": (SPS, 0.2)}
TRAINING_ROWS = 1400


def parse(argv: Sequence[str] | None, ranks: int) -> argparse.Namespace:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--method", choices=METHODS, default="proxadamw", help="(default: proxadamw)"
    )
    parser.add_argument("--steps", type=count, default=1000, help="gradients (default: 1000)")
    parser.add_argument("--batch", type=count, default=120, help="rows over all processes (120)")
    parser.add_argument("--fsdp", action="store_true", help="shard the model, in place of DDP")
    parser.add_argument("--save", type=Path, help="write the sparse model's state_dict here")
    args = parser.parse_args(argv)
    if args.batch % ranks:
        parser.error(f"--batch must be a multiple of the number of processes, {ranks}")
    if args.fsdp and "RANK" not in os.environ:
        parser.error("--fsdp needs torchrun")
    if args.save and (args.save.is_dir() or not args.save.parent.is_dir()):
        parser.error(f"--save must name a file in a folder that exists; got {args.save}")
    return args


def whole_weights(network: nn.Module) -> dict[str, Tensor]:
    """A copy of the state_dict with no shards. Every rank must call it."""
    state = network.state_dict().items()
    return {name: getattr(value, "full_tensor", value.clone)() for name, value in state}


def draw(weight: Tensor) -> Figure:
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    largest, norms = float(weight.abs().max()), weight.norm(dim=0).view(8, 8)
    left.imshow(weight, cmap="bwr", vmin=-largest, vmax=largest)
    left.set(title="The first layer; white is exactly zero", xlabel="pixel", ylabel="hidden unit")
    right.imshow(norms.where(norms > 0, torch.nan))
    right.set(title="The norm of each pixel's column", xticks=[], yticks=[])
    return figure


def train(args: argparse.Namespace, rank: int, ranks: int) -> None:
    torch.manual_seed(args.seed)  # every rank draws the same weights and the same batches
    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    hidden, output = nn.Linear(64, 32), nn.Linear(32, 10)
    model: nn.Module
    model = network = nn.Sequential(hidden, nn.Tanh(), output)
    if args.fsdp:
        from torch.distributed.fsdp import fully_shard

        mesh = dist.device_mesh.init_device_mesh("cpu", (ranks,))
        fully_shard(hidden, mesh=mesh)
        fully_shard(network, mesh=mesh)
    elif dist.is_initialized():
        model = nn.parallel.DistributedDataParallel(network)

    # Built after sharding, which replaces the parameters. A pixel's column spans the shards.
    method, lr = METHODS[args.method]
    regularizers = [
        {"params": [hidden.weight, output.weight], "prox": prox.L1(5e-4)},
        {"params": [hidden.weight], "prox": prox.GroupLasso(5e-3, dim=0)},
    ]
    optimizer = method(model.parameters(), lr=lr, regularizers=regularizers)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    logdir = args.logdir if rank == 0 else None
    with tensorboard(logdir) as writer:
        if args.logdir:  # on every rank: figures about shards need them all
            monitor.attach(optimizer, writer, every=20)
        for _ in range(args.steps):
            rows = torch.randint(TRAINING_ROWS, (args.batch,)).chunk(ranks)[rank]
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(pixels[rows]), digits[rows]).backward()
            optimizer.step()
            schedule.step()

    optimizer.finalize()  # for SPS and SPSAdam. ProxAdamW's weights are sparse already.
    with torch.no_grad():
        right = network(pixels[TRAINING_ROWS:]).argmax(1) == digits[TRAINING_ROWS:]
        weights = whole_weights(network)
    if rank == 0:
        zeros = weights["0.weight"] == 0
        print(f"Processes: {ranks}")
        print(f"Test accuracy: {right.float().mean():.1%}")
        print(f"Exact zeros in the first layer: {zeros.float().mean():.1%}")
        print(f"Pixels dropped: {zeros.all(0).sum()} of 64")
        if args.save:
            torch.save(weights, args.save)
        save_figure(draw(weights["0.weight"]), args.out / "ddp.png")


def main(argv: Sequence[str] | None = None) -> None:
    launched = "RANK" in os.environ
    ranks = int(os.environ["WORLD_SIZE"]) if launched else 1
    args = parse(argv, ranks)
    if not launched:
        train(args, 0, 1)
        return
    dist.init_process_group("gloo")
    try:
        train(args, dist.get_rank(), ranks)
        dist.barrier()  # a rank that exits straight after a gather can abort in gloo's thread
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
