"""Fit a decaying oscillation with error bars, and then a lifetime in every pixel of an image.

    python examples/curve_fit.py
    python examples/curve_fit.py --side 100     # 10,000 fits at once

The first is what `scipy.optimize.curve_fit` does. The second would be a loop over it.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from common import count, make_parser, save_figure, tensorboard
from matplotlib.figure import Figure
from torch import Tensor

from torch_sps import ConvergenceWarning, GaussNewton, prox

TIME = torch.linspace(0, 6, 60, dtype=torch.float64)
NAMES, TRUTH = ("amplitude", "rate", "frequency"), TIME.new_tensor([2.0, 0.5, 4.0])
NOISE = 0.15


class Curve(NamedTuple):
    data: Tensor
    parameters: Tensor
    covariance: Tensor


class Image(NamedTuple):
    true_lifetimes: Tensor
    lifetimes: Tensor
    solved: Tensor


def oscillation(p: Tensor, t: Tensor) -> Tensor:
    return p[0] * torch.exp(-p[1] * t) * torch.cos(p[2] * t)


def fit_curve(logdir: Path | None) -> Curve:
    data = oscillation(TRUTH, TIME) + NOISE * torch.randn_like(TIME)
    p = TIME.new_tensor([1.0, 1.0, 3.0]).requires_grad_()
    optimizer = GaussNewton([p])
    with tensorboard(logdir, optimizer, every=1):
        optimizer.solve(lambda: oscillation(p, TIME) - data)
    return Curve(data, p.detach(), optimizer.covariance())


def fit_image(side: int) -> Image:
    y, x = torch.cartesian_prod(*[torch.linspace(-1, 1, side, dtype=torch.float64)] * 2).T
    truth = 1 + 0.3 * x + ((x - 0.2) ** 2 + y**2 < 0.25)
    data = 10 * torch.exp(-TIME / truth[:, None]) + 1 + NOISE * torch.randn(len(x), len(TIME))
    data[torch.randperm(len(x))[:3]] = torch.nan  # dead pixels

    # One row for each pixel: brightness, lifetime and background, none of them negative.
    p = torch.ones(len(x), 3, dtype=torch.float64, requires_grad=True)
    optimizer = GaussNewton([p], [{"prox": prox.Box(lower=1e-3)}], independent=True)

    def residuals(fits: Tensor) -> Tensor:
        brightness, lifetime, background = p[fits].split(1, dim=1)
        return brightness * torch.exp(-TIME / lifetime) + background - data[fits]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `solved` tells which
        optimizer.solve(residuals)
    return Image(*(v.reshape(side, side) for v in (truth, p.detach()[:, 1], optimizer.solved)))


def draw(curve: Curve, image: Image) -> Figure:
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.4, 1])
    t = torch.linspace(0, 6, 300, dtype=torch.float64)
    slopes = torch.func.jacrev(oscillation)(curve.parameters, t)
    band = 2 * ((slopes @ curve.covariance) * slopes).sum(1).sqrt()
    fitted = oscillation(curve.parameters, t)
    left.plot(TIME, curve.data, ".", color="0.3", label="data")
    left.plot(t, fitted, label="fit")
    left.fill_between(t, fitted - band, fitted + band, alpha=0.3, label="two standard errors")
    left.set(xlabel="time", title="One fit")
    left.legend()
    right.set(facecolor="red", xticks=[], yticks=[])
    right.set_title(f"{image.solved.numel():,} fits; red where unsolved")
    shown = right.imshow(image.lifetimes.masked_fill(~image.solved, torch.nan).numpy())
    figure.colorbar(shown, label="lifetime")
    return figure


def main(argv: Sequence[str] | None = None) -> tuple[Curve, Image]:
    parser = make_parser(__doc__)
    parser.add_argument("--side", type=count, default=64, help="the image's width in pixels (64)")
    args = parser.parse_args(argv)
    if args.side < 2:
        parser.error("--side must be at least 2, since three pixels are dead")
    torch.manual_seed(args.seed)
    curve = fit_curve(args.logdir)
    errors = curve.covariance.diagonal().sqrt()
    for name, value, error, true in zip(NAMES, curve.parameters, errors, TRUTH, strict=True):
        print(f"{name:10} {value:.3f} ± {error:.3f}   (true: {true:g})")
    image = fit_image(args.side)
    print(f"Solved {int(image.solved.sum()):,} of {image.solved.numel():,} pixels")
    save_figure(draw(curve, image), args.out / "curve_fit.png")
    return curve, image


if __name__ == "__main__":
    main()
