"""An orthogonal recurrent layer: `prox.Orthogonal` against torch's parametrization under AdamW.

    python benchmarks/networks/orthogonal_rnn.py [--steps 1000]

Both start from the same weights, get the same batches, and take the rate with the lowest validation
loss on a seed of its own.
"""

import argparse
import functools
import statistics
import time
from collections.abc import Sequence
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_sps import ProxAdamW, prox

WIDTH, BATCH, RATES = 64, 32, (0.004, 0.008, 0.016, 0.032, 0.064)
SYMBOLS, DELAY = 10, 30
#: Ours, and the maps of `parametrizations.orthogonal`.
METHODS = ("ProxAdamW", "matrix_exp", "cayley")


@functools.cache
def examples(task: str) -> list[tuple[Tensor, Tensor]]:
    """For training, validation and test: sequences, and the classes of their last outputs."""
    generator = torch.Generator().manual_seed(0)
    if task == "digits":  # one pixel at a time, in a fixed random order
        pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
        x, y = pixels[:, torch.randperm(64, generator=generator), None] / 8 - 1, labels[:, None]
    else:  # five symbols, to be repeated after a delay
        y = torch.randint(SYMBOLS - 2, (10_000, 5), generator=generator)
        signs = torch.tensor([SYMBOLS - 2] * DELAY + [SYMBOLS - 1] * 5).expand(len(y), -1)
        x = nn.functional.one_hot(torch.cat([y, signs], 1))
    rows = torch.randperm(len(x), generator=generator)
    return [(x[part].float(), y[part]) for part in rows.tensor_split([-600, -300])]


def train(task: str, method: str, lr: float, seed: int, steps: int) -> tuple[float, ...]:
    """The validation loss, the test loss and accuracy, ‖WᵀW − I‖, and the seconds."""
    (x, y), validation, test = examples(task)
    torch.manual_seed(seed)
    cell: Any = nn.RNN(x.shape[-1], WIDTH, batch_first=True)
    head = nn.Linear(WIDTH, SYMBOLS)
    nn.init.orthogonal_(cell.weight_hh_l0)
    batches, groups = torch.randint(len(x), (steps, BATCH)), []
    if method == "ProxAdamW":
        groups = [{"params": [cell.weight_hh_l0], "prox": prox.Orthogonal()}]
    else:
        nn.utils.parametrizations.orthogonal(cell, "weight_hh_l0", method)
    params = [*cell.parameters(), *head.parameters()]
    optimizer = (
        ProxAdamW(params, lr, regularizers=groups) if groups else torch.optim.AdamW(params, lr)
    )
    schedule, start = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), time.time()

    def measure(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        with nn.utils.parametrize.cached():
            scores = head(cell(x)[0][:, -y.shape[1] :]).mT
        return nn.functional.cross_entropy(scores, y), 100 * (scores.argmax(1) == y).float().mean()

    for rows in batches:
        optimizer.zero_grad()
        measure(x[rows], y[rows])[0].backward()
        optimizer.step()
        schedule.step()
    seconds = time.time() - start
    with torch.no_grad():
        error = torch.dist(cell.weight_hh_l0.T @ cell.weight_hh_l0, torch.eye(WIDTH))
        return *map(float, (measure(*validation)[0], *measure(*test), error)), seconds


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=1000)
    steps = parser.parse_args(argv).steps
    torch.set_num_threads(1)
    print("| task | method | lr | test loss | accuracy, % | ‖WᵀW − I‖ | seconds |")
    for task in ("digits", "copying"):
        for method in METHODS:
            lr = min((train(task, method, rate, 100, steps)[0], rate) for rate in RATES)[1]
            runs = [train(task, method, lr, seed, steps) for seed in range(3)]
            _, losses, accuracies, errors, seconds = zip(*runs, strict=True)
            print(
                f"| {task} | {method} | {lr:g} | {statistics.mean(losses):.3f} ± "
                f"{statistics.stdev(losses):.3f} | {statistics.mean(accuracies):.1f} | "
                f"{max(errors):.0e} | {statistics.mean(seconds):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
