"""The GAN of examples/wgan_ring.py under ProxAdamW, SPSAdam, clipped Adam and Cooper's ExtraAdam.

    python benchmarks/networks/ring_gan.py [--constraints spectral box] [--methods ...]

Each player gets the same number of gradients under every method. The peers clip after every update:
singular values for the spectral ball, entries for the box. Each method tries every rate on a seed
of its own, and the best is then run on fresh seeds. A mode is covered if at least half its fair
share of the samples lies within three standard deviations of its centre.
"""

import argparse
import statistics
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_sps import ProxAdamW, SPSAdam, prox

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from wgan_ring import BATCH, LATENT, Abs, Coverage, coverage, mlp, sample_ring

CONSTRAINTS = {"spectral": prox.SpectralBall(1.0), "box": prox.Box(-0.5, 0.5)}
RATES = (3e-4, 1e-3, 3e-3, 1e-2)  # the generator's; the critic's is twice as large
BETAS, TUNING_SEED = (0.5, 0.99), 100


class Gan:
    def __init__(self, constraint: prox.Prox) -> None:
        self.generator, self.critic = mlp(LATENT, 2, nn.ReLU), mlp(2, 1, Abs)
        self.weights = [param for param in self.critic.parameters() if param.dim() == 2]
        self.constraint = constraint

    def groups(self, lr: float) -> list[dict[str, Any]]:
        return [
            {"params": list(self.generator.parameters()), "lr": lr},
            {"params": list(self.critic.parameters()), "lr": 2 * lr, "maximize": True},
        ]

    def differentiate(self, optimizer: Optimizer) -> None:
        """Give the optimizer's parameters their gradients on a new batch."""
        optimizer.zero_grad()
        points = torch.cat([sample_ring(BATCH), self.generator(torch.randn(BATCH, LATENT))])
        real, fake = self.critic(points).chunk(2)
        params: list[Tensor] = [p for group in optimizer.param_groups for p in group["params"]]
        (real - fake).mean().backward(inputs=params)

    @torch.no_grad()
    def clip(self) -> None:
        for weight in self.weights:
            weight.copy_(self.constraint(weight, 1.0))


def cosine(steps: int, *optimizers: Optimizer) -> Iterable[int]:
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(o, steps) for o in optimizers]
    for step in range(steps):
        yield step
        for scheduler in schedulers:
            scheduler.step()


def sps_adam(gan: Gan, lr: float, gradients: int) -> None:
    regularizers = [{"params": gan.weights, "prox": gan.constraint}]
    optimizer = SPSAdam(gan.groups(lr), betas=BETAS, regularizers=regularizers)
    for _ in cosine(gradients, optimizer):
        gan.differentiate(optimizer)
        optimizer.step()
    optimizer.finalize()


def take_turns(
    gan: Gan, generator: Optimizer, critic: Optimizer, gradients: int, clip: bool
) -> None:
    """The usual WGAN loop. It costs two backward passes a round."""
    for _ in cosine(gradients, generator, critic):
        gan.differentiate(critic)
        critic.step()
        if clip:
            gan.clip()
        gan.differentiate(generator)
        generator.step()


def prox_adamw(gan: Gan, lr: float, gradients: int) -> None:
    generator, critic = (ProxAdamW([group], betas=BETAS) for group in gan.groups(lr))
    critic.add_regularizer({"params": gan.weights, "prox": gan.constraint})
    take_turns(gan, generator, critic, gradients, clip=False)


def adam(gan: Gan, lr: float, gradients: int) -> None:
    generator, critic = (torch.optim.Adam([g], betas=BETAS, fused=True) for g in gan.groups(lr))
    take_turns(gan, generator, critic, gradients, clip=True)


def extra_adam(gan: Gan, lr: float, gradients: int) -> None:
    from cooper.optim import ExtraAdam

    optimizer = ExtraAdam(gan.groups(lr), betas=BETAS)
    for _ in cosine(gradients // 2, optimizer):
        for half in (optimizer.extrapolation, optimizer.step):
            gan.differentiate(optimizer)
            half()
            gan.clip()


METHODS: dict[str, Callable[[Gan, float, int], None]] = {
    "ProxAdamW": prox_adamw,
    "SPSAdam": sps_adam,
    "Adam": adam,
    "ExtraAdam": extra_adam,
}


def run(method: str, constraint: str, lr: float, seed: int, gradients: int) -> Coverage:
    torch.manual_seed(seed)
    gan = Gan(CONSTRAINTS[constraint])
    METHODS[method](gan, lr, gradients)
    with torch.no_grad():
        result = coverage(gan.generator(torch.randn(20_000, LATENT)))
    print(f"{constraint}, {method}, lr {lr:g}, seed {seed}: {result}", file=sys.stderr)
    return result


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--constraints", nargs="+", choices=CONSTRAINTS, default=list(CONSTRAINTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--rates", type=float, nargs="+", default=RATES)
    parser.add_argument("--gradients", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args(argv)
    torch.set_flush_denormal(True)  # Adam's moments for dead units would slow it badly

    print("| critic | optimizer | lr | modes, by seed | seeds with all eight | within 3σ, % |")
    for constraint in args.constraints:
        for method in args.methods:
            lr = args.rates[0]
            if len(args.rates) > 1:
                trials = {
                    rate: run(method, constraint, rate, TUNING_SEED, args.gradients)
                    for rate in args.rates
                }
                lr = max(trials, key=trials.__getitem__)
            runs = [run(method, constraint, lr, seed, args.gradients) for seed in range(args.seeds)]
            modes = [result.modes for result in runs]
            on_target = 100 * statistics.mean(result.on_target for result in runs)
            print(
                f"| {constraint} | {method} | {lr:g} | {' '.join(map(str, modes))} "
                f"| {modes.count(8)} of {len(modes)} | {on_target:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
