"""Three usual GAN scripts on 8 × 8 digits, as written and with the guide's recipe.

    python benchmarks/games/image_gan.py [--critic-time]

The recipe changes the optimizers alone, to `ProxAdamW(betas=(0, 0.99), weight_decay=0)`. Clipping
or `spectral_norm` becomes a constraint, and where the players take one step each, `optimism` is 1.
The score is the Fréchet distance between a classifier's features of real and generated digits. Each
side tries four rates on one seed, and the best is run on three others.
"""

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, relu
from torch.nn.utils.parametrizations import spectral_norm
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_sps import ProxAdamW, prox

GRADIENTS, BATCH, LATENT, CLIP = 6000, 64, 16, 0.02
RATES, TUNING_SEED, SEEDS = (3e-4, 1e-3, 3e-3, 1e-2), 100, range(3)
RECIPE = functools.partial(ProxAdamW, betas=(0.0, 0.99), weight_decay=0.0)
#: Each script's own optimizer, and its critic's steps for each of the generator's.
SCRIPTS: dict[str, tuple[Callable[..., torch.optim.Optimizer], int]] = {
    "clipping": (torch.optim.RMSprop, 5),
    "gradient penalty": (functools.partial(torch.optim.Adam, betas=(0.0, 0.9)), 1),
    "spectral norm": (functools.partial(torch.optim.Adam, betas=(0.0, 0.9)), 1),
}
DIGITS = load_digits()
DATA = torch.tensor(DIGITS.data / 8 - 1).float()


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    hidden = nn.Linear(inputs, 128), nn.LeakyReLU(0.2), nn.Linear(128, 128), nn.LeakyReLU(0.2)
    return nn.Sequential(*hidden, nn.Linear(128, outputs))


@functools.cache
def features() -> nn.Module:
    torch.manual_seed(0)
    classifier = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = torch.optim.Adam(classifier.parameters(), 1e-2)
    for _ in range(200):
        descend(optimizer, cross_entropy(classifier(DATA), torch.tensor(DIGITS.target)))
    return classifier[:2].requires_grad_(False)


def frechet_distance(generator: nn.Module) -> float:
    with torch.no_grad():
        fake = generator(torch.randn(5000, LATENT)).nan_to_num()
    a, b = features()(DATA).double(), features()(fake).double()
    cross = torch.linalg.eigvals(a.T.cov() @ b.T.cov()).sqrt().real.sum()
    return float(
        (a.mean(0) - b.mean(0)).square().sum() + a.var(0).sum() + b.var(0).sum() - 2 * cross
    )


def descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def critic_loss(script: str, critic: nn.Module, real: Tensor, fake: Tensor) -> Tensor:
    on_real, on_fake = critic(torch.cat([real, fake])).chunk(2)
    if script == "spectral norm":
        return (relu(1 - on_real) + relu(1 + on_fake)).mean()
    loss = (on_fake - on_real).mean()
    if script == "gradient penalty":
        between = real.lerp(fake, torch.rand(len(real), 1)).requires_grad_()
        (slope,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
        loss = loss + 10 * (slope.norm(dim=1) - 1).square().mean()
    return loss


def train(script: str, is_ours: bool, lr: float, seed: int) -> tuple[float, float]:
    """The scores of the last generator, and of a running average of it."""
    features()
    torch.manual_seed(seed)
    generator, critic = nn.Sequential(mlp(LATENT, 64), nn.Tanh()), mlp(64, 1)
    own, critic_steps = SCRIPTS[script]
    weights = [param for param in critic.parameters() if param.dim() == 2]
    groups: dict[str, list[Any]] = {
        "clipping": [{"prox": prox.Box(-CLIP, CLIP)}],
        "spectral norm": [{"params": weights, "prox": prox.SpectralBall(1.0)}],
    }
    for layer in critic[::2] if script == "spectral norm" and not is_ours else ():
        spectral_norm(layer)
    method: Any = functools.partial(RECIPE, optimism=float(critic_steps == 1)) if is_ours else own
    held = {"regularizers": groups.get(script)} if is_ours else {}
    makers, judges = method(generator.parameters(), lr), method(critic.parameters(), lr, **held)
    average = AveragedModel(generator, multi_avg_fn=get_ema_multi_avg_fn(0.99))
    for _ in range(GRADIENTS // (critic_steps + 1)):
        for _ in range(critic_steps):
            with torch.no_grad():
                real, fake = (
                    DATA[torch.randint(len(DATA), (BATCH,))],
                    generator(torch.randn(BATCH, LATENT)),
                )
            descend(judges, critic_loss(script, critic, real, fake))
            for param in critic.parameters() if script == "clipping" and not is_ours else ():
                param.data.clamp_(-CLIP, CLIP)
        descend(makers, -critic(generator(torch.randn(BATCH, LATENT))).mean())
        average.update_parameters(generator)
    return frechet_distance(generator), frechet_distance(average)


def tuned(script: str, is_ours: bool) -> str:
    lr = min(RATES, key=lambda lr: train(script, is_ours, lr, TUNING_SEED)[1])
    scores = zip(*(train(script, is_ours, lr, seed) for seed in SEEDS), strict=True)
    last, averaged = (f"{statistics.mean(s):.2f} ({min(s):.2f} to {max(s):.2f})" for s in scores)
    return f"{lr:g} | {last} | {averaged}"


def critic_update(in_a_ball: bool) -> Callable[[], float]:
    """One update of DCGAN's 64 × 64 critic, on a real and a fake batch of 64. Returns its time."""
    pairs = itertools.pairwise([3, 64, 128, 256, 512])
    layers = [*(nn.Conv2d(a, b, 4, 2, 1) for a, b in pairs), nn.Conv2d(512, 1, 4)]
    for layer in layers:
        nn.init.normal_(layer.weight, std=0.02)
    normed = layers if in_a_ball else map(spectral_norm, layers)
    critic = nn.Sequential(*[m for layer in normed for m in (layer, nn.LeakyReLU(0.2))][:-1])
    ball = [{"params": ["*.weight"], "prox": prox.SpectralBall(1.0)}]
    optimizer: torch.optim.Optimizer = (
        RECIPE(critic.named_parameters(), 2e-4, optimism=1.0, regularizers=ball)
        if in_a_ball
        else torch.optim.Adam(critic.parameters(), 2e-4, (0.0, 0.9), fused=True)
    )

    def update() -> float:
        real, fake = torch.randn(2, BATCH, 3, 64, 64)
        start = time.process_time()
        descend(optimizer, critic(fake).mean() - critic(real + 0.1).mean())
        return time.process_time() - start

    return update


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--critic-time", action="store_true", help="time a DCGAN critic instead")
    torch.set_num_threads(1)
    if parser.parse_args(argv).critic_time:
        turns = critic_update(True), critic_update(False)
        times = [[update() for update in turns] for _ in range(12)][3:]
        ball, norm = map(statistics.median, zip(*times, strict=True))
        print(
            f"In a spectral ball {ball:.2f} s, under spectral_norm {norm:.2f} s: {ball / norm:.2f}"
        )
        return
    print("| script | optimizer | lr | last generator | averaged |")
    for script, is_ours in itertools.product(SCRIPTS, (False, True)):
        print(
            f"| {script} | {'recipe' if is_ours else 'own'} | {tuned(script, is_ours)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
