"""A Wasserstein GAN on images, with one optimizer for each player.

This is the usual WGAN loop without its clipping: the bound on the critic's weights is a constraint
of its optimizer. See wgan_ring.py for a spectral ball, and for the loop with one optimizer.
"""

import functools
from collections.abc import Sequence

import torch
from common import batches, count, make_parser, save_figure, tensorboard
from images import add_data_root, load_images, tiled
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils.data import DataLoader

from torch_sps import ProxAdamW, monitor, prox

LATENT, WIDTH, BOUND = 16, 128, 0.02


def make_players(shape: torch.Size) -> tuple[nn.Module, nn.Module]:
    generator = nn.Sequential(
        *(nn.Linear(LATENT, WIDTH), nn.BatchNorm1d(WIDTH), nn.ReLU()),
        *(nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH), nn.ReLU()),
        *(nn.Linear(WIDTH, shape.numel()), nn.Tanh(), nn.Unflatten(1, shape)),
    )
    critic = nn.Sequential(
        *(nn.Flatten(), nn.Linear(shape.numel(), WIDTH), nn.LeakyReLU(0.2)),
        *(nn.Linear(WIDTH, WIDTH), nn.LeakyReLU(0.2), nn.Linear(WIDTH, 1)),
    )
    return generator, critic


def energy_distance(first: Tensor, second: Tensor) -> float:
    """How unlike two sets of images are: near zero if they come from one distribution."""
    a, b = first.flatten(1), second.flatten(1)
    return float(2 * torch.cdist(a, b).mean() - torch.pdist(a).mean() - torch.pdist(b).mean())


def grid(images: Tensor) -> Tensor:
    return tiled((images[:64] + 1) / 2, 8, 0.0)


def draw(real: Tensor, fake: Tensor) -> Figure:
    figure = Figure(figsize=(8, 4.3), layout="constrained")
    panels = zip(figure.subplots(1, 2), ("Data", "Generated"), (real, fake), strict=True)
    for axes, title, images in panels:
        axes.imshow(grid(images).numpy(), cmap="gray_r", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    return figure


def main(argv: Sequence[str] | None = None) -> float:
    parser = make_parser(__doc__)
    add_data_root(parser)
    parser.add_argument("--steps", type=count, default=6000, help="a player (default: 6000)")
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    train, test = load_images(args.data_root)
    loader = DataLoader(train, batch_size=64, shuffle=True, drop_last=True)
    held_out = 2 * test.tensors[0][:500] - 1  # the players see pixels within [−1, 1]
    fixed_noise = torch.randn(500, LATENT)

    generator, critic = make_players(held_out.shape[1:])
    player = functools.partial(ProxAdamW, betas=(0.0, 0.99), weight_decay=0.0, optimism=1.0)
    box = {"prox": prox.Box(-BOUND, BOUND)}
    generator_optimizer = player(generator.parameters(), lr=1e-3)
    critic_optimizer = player(critic.parameters(), lr=5e-4, regularizers=[box])
    schedulers = [CosineAnnealingLR(o, args.steps) for o in (generator_optimizer, critic_optimizer)]

    progress = batches(loader, args.steps)
    with tensorboard(args.logdir) as writer:
        monitor.attach(generator_optimizer, writer, prefix="generator")
        monitor.attach(critic_optimizer, writer, prefix="critic")
        for step, (images, _) in enumerate(progress, 1):
            real, fake = 2 * images - 1, generator(torch.randn(len(images), LATENT))

            critic_optimizer.zero_grad()
            (critic(fake.detach()).mean() - critic(real).mean()).backward()
            critic_optimizer.step()

            generator_optimizer.zero_grad()
            (-critic(fake).mean()).backward()
            generator_optimizer.step()

            for scheduler in schedulers:
                scheduler.step()
            if step % 500 == 0 or step == args.steps:
                with torch.no_grad():
                    samples = generator.eval()(fixed_noise)
                generator.train()
                distance = energy_distance(samples, held_out)
                progress.set_postfix(distance=distance, refresh=False)
                if writer:
                    writer.add_image("samples", grid(samples), step, dataformats="HW")
                    writer.add_scalar("wgan/energy_distance", distance, step)

    largest = max(float(weight.detach().abs().max()) for weight in critic.parameters())
    print(f"Energy distance to held-out images: {distance:.3f}")
    print(f"The critic's largest weight is {largest:.4f}")
    save_figure(draw(held_out, samples), args.out / "wgan_images.png")
    return distance


if __name__ == "__main__":
    main()
