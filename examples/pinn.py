"""A physics-informed network solves −u″ = f on [−1, 1], by GaussNewton and by LBFGS.

    python examples/pinn.py
    python examples/pinn.py --seconds 20

The network is trained to satisfy the equation at 200 points, and to vanish at both ends. Each
optimizer gets the same CPU time.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from math import pi
from typing import NamedTuple

import torch
from common import amount, make_parser, save_figure, tensorboard
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_sps import GaussNewton

POINTS = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]
GRID = torch.linspace(-1, 1, 1001, dtype=torch.float64)[:, None]


class Run(NamedTuple):
    seconds: list[float]
    losses: list[float]
    #: The network less the true solution, on the grid.
    error: Tensor


def solution(x: Tensor) -> Tensor:
    return torch.sin(pi * x) + 0.3 * torch.sin(4 * pi * x)


def source(x: Tensor) -> Tensor:
    return pi**2 * (torch.sin(pi * x) + 4.8 * torch.sin(4 * pi * x))


def new_network(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    layers = [nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)]
    return nn.Sequential(*layers).double()


def residuals(network: nn.Module) -> tuple[Tensor, Tensor]:
    """The equation and the ends, weighted so that their squares add up to two means."""
    x = POINTS.clone().requires_grad_()
    (u_x,) = torch.autograd.grad(network(x).sum(), x, create_graph=True)
    (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
    return (u_xx + source(POINTS)) / len(x) ** 0.5, network(POINTS[[0, -1]]) / 2**0.5


def lbfgs_step(network: nn.Module) -> Callable[[], Tensor]:
    optimizer = torch.optim.LBFGS(
        network.parameters(), line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = torch.cat(residuals(network)).square().sum()
        loss.backward()
        return loss.detach()

    return partial(optimizer.step, closure)


def train(network: nn.Module, step: Callable[[], Tensor], seconds: float) -> Run:
    began, times = time.process_time(), []
    losses: list[float] = []
    while (now := time.process_time() - began) < seconds or not losses:
        times.append(now)
        losses.append(float(step()))
    return Run(times, losses, (network(GRID) - solution(GRID)).detach())


def draw(runs: dict[str, Run]) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    curve, history, errors = figure.subplots(1, 3)
    curve.plot(GRID, solution(GRID), color="0.8", lw=5, label="true")
    curve.plot(GRID, solution(GRID) + runs["GaussNewton"].error, label="GaussNewton")
    for name, run in runs.items():
        history.semilogy(run.seconds, run.losses, label=name)
        errors.semilogy(GRID, run.error.abs())
    curve.set(xlabel="x", title="u")
    history.set(xlabel="CPU seconds", title="loss")
    errors.set(xlabel="x", title="error of u")
    curve.legend()
    history.legend()
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Run]:
    parser = make_parser(__doc__)
    parser.add_argument("--seconds", type=amount, default=5.0, help="for each optimizer (5)")
    args = parser.parse_args(argv)
    network, twin = new_network(args.seed), new_network(args.seed)
    optimizer = GaussNewton(network.parameters())
    with tensorboard(args.logdir, optimizer, every=1):
        ours = train(network, lambda: optimizer.step(lambda: residuals(network)), args.seconds)
    runs = {"GaussNewton": ours, "LBFGS": train(twin, lbfgs_step(twin), args.seconds)}
    for name, run in runs.items():
        print(f"{name:12} loss {run.losses[-1]:.1e}   largest error {run.error.abs().max():.1e}")
    save_figure(draw(runs), args.out / "pinn.png")
    return runs


if __name__ == "__main__":
    main()
