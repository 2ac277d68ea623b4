"""AdaN against LBFGS where a Hessian is dear: a Gaussian process with 12 hyperparameters.

    python benchmarks/newton/newton_process.py [--points 300] [--seeds 3]

The loss is the negative log marginal likelihood of a squared-exponential kernel, in float64, over
the logarithms of ten length scales, the amplitude and the noise, all from zero. Each optimizer runs
to its own default end, LBFGS with a strong Wolfe search. Times are CPU seconds.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_sps import AdaN

Loss = Callable[[Tensor], Tensor]


def _ridge(points: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(points, 10)
    return x, (x @ torch.randn(10) / 3).sin() + 0.3 * x[:, 0] * x[:, 1] + 0.1 * torch.randn(points)


def _three_of_ten(points: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(points, 10)
    return x, x[:, 0].sin() + x[:, 1] ** 2 / 2 + 0.3 * x[:, 2] + 0.1 * torch.randn(points)


def _friedman(points: int) -> tuple[Tensor, Tensor]:
    x = torch.rand(points, 10)
    y = 10 * (math.pi * x[:, 0] * x[:, 1]).sin() + 20 * (x[:, 2] - 0.5) ** 2
    return x, (y + 10 * x[:, 3] + 5 * x[:, 4] + torch.randn(points) - 14) / 5


def _diabetes(points: int) -> tuple[Tensor, Tensor]:
    from sklearn.datasets import load_diabetes

    x, y = (torch.from_numpy(part) for part in load_diabetes(return_X_y=True))
    rows = torch.randperm(len(y))[:points]
    return (x / x.std(dim=0))[rows], ((y - y.mean()) / y.std())[rows]


DATA = {
    "all ten inputs matter": _ridge,
    "three of ten matter": _three_of_ten,
    "Friedman's function": _friedman,
    "diabetes": _diabetes,
}


def likelihood(x: Tensor, y: Tensor) -> Loss:
    x, y = x.double(), y.double()
    identity = torch.eye(len(y), dtype=torch.float64)

    def loss(logs: Tensor) -> Tensor:
        scaled = x / logs[:10].exp()
        squares = scaled.square().sum(dim=1)
        distances = squares[:, None] + squares - 2 * scaled @ scaled.T
        kernel = (2 * logs[10] - distances / 2).exp() + ((2 * logs[11]).exp() + 1e-6) * identity
        factor = torch.linalg.cholesky(kernel)
        return y @ torch.cholesky_solve(y[:, None], factor)[:, 0] / 2 + factor.diag().log().sum()

    return loss


def fit(method: str, loss: Loss) -> tuple[float, int, float]:
    """The seconds, the calls of the closure, and the final loss: NaN if the run broke down."""
    logs, calls = torch.zeros(12, dtype=torch.float64, requires_grad=True), 0

    def closure() -> Tensor:
        nonlocal calls
        calls, logs.grad = calls + 1, None
        value = loss(logs)
        value.backward()
        return value

    began = time.process_time()
    if method == "AdaN":
        optimizer = AdaN([logs])
        while not optimizer.converged:
            optimizer.step(closure)
    else:
        try:
            torch.optim.LBFGS([logs], max_iter=1000, line_search_fn="strong_wolfe").step(closure)
        except torch.linalg.LinAlgError:
            return math.nan, calls, math.nan
    return time.process_time() - began, calls, loss(logs.detach()).item()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA))
    args = parser.parse_args(argv)
    if args.points < 20 or args.seeds < 1:
        parser.error("--points must be at least 20, and --seeds at least 1")
    for method in ("LBFGS", "AdaN"):  # first calls import a lot
        fit(method, lambda logs: (logs - 1).cosh().sum())
    print(
        "| data | LBFGS s (calls) | AdaN s (calls) | AdaN ÷ LBFGS | by seed | loss less LBFGS's |"
    )
    print("|---|---|---|---|---|---|")
    for name in args.data:
        pairs = []
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            loss = likelihood(*DATA[name](args.points))
            pairs.append((fit("LBFGS", loss), fit("AdaN", loss)))
        ratios = ", ".join(f"{ours[0] / theirs[0]:.2f}" for theirs, ours in pairs)
        gaps = ", ".join(f"{ours[2] - theirs[2]:.0e}" for theirs, ours in pairs)
        whole = [pair for pair in pairs if not math.isnan(pair[0][0])] or pairs
        means = [
            [statistics.fmean(pair[side][column] for pair in whole) for column in (0, 1)]
            for side in (0, 1)
        ]
        cells = " | ".join(f"{seconds:.2f} ({calls:.0f})" for seconds, calls in means)
        print(f"| {name} | {cells} | {means[1][0] / means[0][0]:.2f} | {ratios} | {gaps} |")


if __name__ == "__main__":
    main()
