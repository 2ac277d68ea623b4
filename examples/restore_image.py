"""Restore a noisy picture with lost pixels, by isotropic total variation in a box.

    minimize  ½‖x − y‖² over the known pixels  +  weight · Σ ‖(∇x)_ij‖₂   with  0 ≤ x ≤ 1

The gradient ∇x is a "map": two differences for each pixel, whose norm `GroupLasso` takes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from common import amount, count, make_parser, progress, save_figure, tensorboard
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

from torch_sps import ProjectiveSplitting, prox


class Pictures(NamedTuple):
    original: Tensor
    damaged: Tensor
    restored: Tensor


def scene(size: int) -> Tensor:
    """Hills and a house under the moon, in greys from 0 to 1."""
    down, across = torch.meshgrid(*[torch.linspace(0, 1, size)] * 2, indexing="ij")
    picture = 0.25 + 0.5 * down
    picture[(down - 0.22).hypot(across - 0.75) < 0.11] = 1.0
    picture[down > 0.62 + 0.08 * (7 * across).sin()] = 0.3
    picture[down > 0.85 - 0.15 * across**2] = 0.1
    middle = (across - 0.3).abs()
    picture[(middle < 0.14) & (down > 0.55) & (down < 0.8)] = 0.85
    picture[(down > 0.38 + middle) & (down <= 0.55)] = 0.0
    picture[(middle < 0.04) & (down > 0.65) & (down < 0.8)] = 0.15
    return picture


def gradient(x: Tensor) -> Tensor:
    """The differences downwards and to the right, with shape (2, height, width)."""
    return torch.stack([pad(x.diff(dim=0), (0, 0, 0, 1)), pad(x.diff(dim=1), (0, 1))])


def decibels(picture: Tensor, original: Tensor) -> float:
    """The peak signal-to-noise ratio."""
    error = float((picture - original).square().mean())
    return -10 * math.log10(error) if error else math.inf


def draw(pictures: Pictures) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, (name, picture) in zip(
        figure.subplots(1, 3), pictures._asdict().items(), strict=True
    ):
        axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
        quality = "" if name == "original" else f", {decibels(picture, pictures.original):.1f} dB"
        axes.set_title(name + quality)
        axes.axis("off")
    return figure


def main(argv: Sequence[str] | None = None) -> Pictures:
    parser = make_parser(__doc__)
    parser.add_argument("--size", type=count, default=192, help="pixels a side (default: 192)")
    parser.add_argument("--noise", type=amount, default=0.1, help="its deviation (default: 0.1)")
    parser.add_argument("--lost", type=amount, default=0.4, help="share of pixels (default: 0.4)")
    parser.add_argument(
        "--weight", type=amount, default=0.08, help="of the penalty (default: 0.08)"
    )
    parser.add_argument("--steps", type=count, default=400, help="at most (default: 400)")
    args = parser.parse_args(argv)
    if args.lost >= 1:
        parser.error("--lost must be less than 1")

    torch.manual_seed(args.seed)
    original = scene(args.size)
    known = torch.rand_like(original) >= args.lost
    damaged = known * (original + args.noise * torch.randn_like(original))

    x = damaged.clone().requires_grad_()
    optimizer = ProjectiveSplitting(
        [x],
        regularizers=[
            {"prox": prox.GroupLasso(args.weight, dim=0), "map": gradient},
            {"prox": prox.Box(0, 1)},
        ],
    )
    with tensorboard(args.logdir, optimizer, every=20):
        for _ in progress(range(args.steps), unit="step"):
            optimizer.step(lambda: (known * (x - damaged)).square().sum() / 2)
            if optimizer.converged:
                break
    optimizer.finalize()

    pictures = Pictures(original, damaged, x.detach())
    print(f"From {decibels(damaged, original):.1f} dB to {decibels(x.detach(), original):.1f} dB")
    save_figure(draw(pictures), args.out / "restore_image.png")
    return pictures


if __name__ == "__main__":
    main()
