"""ProxAdamW beside AdamW, under settings that are drawn at random.

    python benchmarks/networks/random_settings.py [--first 0] [--count 200]

A setting is the data (scaled or raw), the model, AdamW's options, a schedule, a mishap and an
operator. The peer is AdamW with the same options and batches. It has a penalty in its loss,
projects onto a constraint after each step, and meets a budget by magnitude pruning.
"""

import argparse
import functools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn

from torch_sps import ProxAdamW, prox

STEPS, BATCH, WIDTH = 800, 32, 32
RAMP = (STEPS // 10, STEPS * 7 // 10)
SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda u: (1 + math.cos(math.pi * u)) / 2,
    "warm-up and linear": lambda u: min(10 * u, (1 - u) / 0.9),
    "cut a hundredfold": lambda u: 1.0 if u < 0.75 else 0.01,
}
#: Factors on the loss, by step.
MISHAPS: dict[str, Callable[[int], float]] = {
    "none": lambda step: 1.0,
    "spike": lambda step: 1e3 if step == 200 else 1.0,
    "pause": lambda step: 0.0 if 200 <= step < 350 else 1.0,
}
#: By family, operators for a first layer's weight, at a tightness from 0 to 1.
OPERATORS: dict[str, list[Callable[[float], prox.Prox]]] = {
    "elementwise penalties": [
        lambda t: prox.L1(1e-4 * 100**t),
        lambda t: prox.ElasticNet(1e-4 * 30**t, 1e-2),
        lambda t: prox.SquaredL2(1e-3 * 100**t),
        lambda t: prox.Huber(1e-3 * 100**t, 0.1),
    ],
    "coupled penalties": [
        lambda t: prox.GroupLasso(3e-4 * 100**t, dim=0),
        lambda t: prox.GroupLasso(3e-4 * 100**t, dim=1),
        lambda t: prox.Nuclear(1e-3 * 100**t),
        lambda t: prox.TotalVariation(1e-4 * 30**t, dim=1),
        lambda t: prox.LInf(1e-3 * 100**t, dim=1),
    ],
    "non-convex penalties": [
        lambda t: prox.MCP(1e-3 * 30**t, 10.0),
        lambda t: prox.SCAD(1e-3 * 30**t),
        lambda t: prox.L0(1e-5 * 30**t),
    ],
    "boxes": [lambda t: prox.LInfBall(0.5 * 0.1**t), lambda t: prox.NonNegative()],
    "convex sets": [
        lambda t: prox.L2Ball(10 * 0.1**t),
        lambda t: prox.L2Ball(2 * 0.1**t, dim=1),
        lambda t: prox.L1Ball(100 * 0.1**t),
        lambda t: prox.Simplex(4 * 0.25**t, dim=1),
        lambda t: prox.SpectralBall(3 * 0.1**t),
        lambda t: prox.NuclearBall(20 * 0.1**t),
        lambda t: prox.Monotone(dim=1),
    ],
    "non-convex sets": [lambda t: prox.Sphere(2 * 0.25**t, dim=1), lambda t: prox.Orthogonal()],
    "budgets": [
        lambda t: prox.Sparsity(0.5 + 0.4 * t),
        lambda t: prox.Sparsity(0.3 + 0.4 * t, dim=0),
        lambda t: prox.NofM(2, 4, dim=0),
        lambda t: prox.Rank(round(8 - 5 * t)),
    ],
}


class Setting(NamedTuple):
    seed: int
    data: str
    raw: bool
    depth: int
    lr: float
    betas: tuple[float, float]
    weight_decay: float
    schedule: str
    mishap: str
    family: str
    op: prox.Prox


def draw(seed: int) -> Setting:
    rng = random.Random(seed)
    family = list(OPERATORS)[seed % len(OPERATORS)]
    betas = [(0.9, 0.999), (0.9, 0.95), (0.9, 0.98), (0.95, 0.99), (0.5, 0.9), (0.0, 0.99)]
    return Setting(
        seed,
        data=rng.choice(["digits", "wine", "breast_cancer", "diabetes"]),
        raw=rng.random() < 0.5,
        depth=rng.choice([1, 2]),
        lr=1e-3 * 30 ** rng.random(),
        betas=rng.choice(betas),
        weight_decay=rng.choice([0.0, 0.01, 0.1]),
        schedule=rng.choice(list(SCHEDULES)),
        mishap=rng.choice(["none", *MISHAPS]),
        family=family,
        op=rng.choice(OPERATORS[family])(rng.random()),
    )


@functools.cache
def table(name: str, raw: bool) -> tuple[Tensor, Tensor]:
    """One of scikit-learn's data sets. The target of the regression has variance 1."""
    options = {"scaled": False} if name == "diabetes" else {}
    x, y = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True, **options))
    x = x if raw else (x - x.mean(0)) / x.std(0).clamp(min=1e-6)
    return x.float(), ((y - y.mean()) / y.std()).float()[:, None] if options else y


def after_adamw(op: prox.Prox, weight: Tensor) -> Callable[[int], None]:
    """What the peer does after each step. A weight that it has pruned stays pruned."""
    start, end = RAMP
    kept = torch.ones_like(weight, dtype=torch.bool)

    def act(step: int) -> None:
        now = op
        if isinstance(op, prox.Sparsity):
            left = 1 - min(max((step - start) / (end - start), 0), 1)
            now = prox.Sparsity(op.fraction * (1 - left**3), op.dim)
        elif not op.is_constraint or (isinstance(op, prox.Budget) and step < (start + end) / 2):
            return
        weight.copy_(now(weight * kept, 1.0))
        if isinstance(op, prox.Sparsity | prox.NofM):
            kept.copy_(weight != 0)

    return act


def objective(setting: Setting, ours: bool) -> float:
    """After training: the loss on all the data, plus the penalty. Infinite outside a constraint."""
    (x, y), op = table(setting.data, setting.raw), setting.op
    criterion = nn.MSELoss() if y.is_floating_point() else nn.CrossEntropyLoss()
    torch.manual_seed(setting.seed)
    model = nn.Sequential(first := nn.Linear(x.shape[1], WIDTH), nn.ReLU())
    model += nn.Sequential(*[nn.Linear(WIDTH, WIDTH), nn.ReLU()] * (setting.depth - 1))
    model.append(nn.Linear(WIDTH, 1 if y.is_floating_point() else int(y.max()) + 1))
    options = setting.lr, setting.betas, 1e-8, setting.weight_decay
    group = {"params": [first.weight], "prox": op}
    groups = [{**group, "ramp": RAMP} if isinstance(op, prox.Budget) else group]
    optimizer = (
        ProxAdamW(model.parameters(), *options, regularizers=groups)
        if ours
        else torch.optim.AdamW(model.parameters(), *options, fused=True)
    )
    project = after_adamw(op, first.weight.detach())
    for step, rows in enumerate(torch.randint(len(x), (STEPS, BATCH))):
        optimizer.param_groups[0]["lr"] = setting.lr * SCHEDULES[setting.schedule](step / STEPS)
        loss = criterion(model(x[rows]), y[rows]) * MISHAPS[setting.mishap](step)
        optimizer.zero_grad()
        (loss if ours or op.is_constraint else loss + op.value(first.weight)).backward()
        optimizer.step()
        if not ours:
            project(step + 1)
    with torch.no_grad():
        return float(criterion(model(x), y) + op.value(first.weight))


def is_far_above(objective: float, other: float) -> bool:
    return not objective <= 1.5 * other + 0.03


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the seed of the first setting")
    parser.add_argument("--count", type=int, default=200)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)

    results = defaultdict(list)
    for setting in map(draw, range(args.first, args.first + args.count)):
        ours, peer = objective(setting, True), objective(setting, False)
        results[setting.family].append((ours, peer))
        if is_far_above(ours, peer):
            print(f"{ours:.3f} against {peer:.3f}: {setting}", flush=True)
    results["all"] = [pair for pairs in results.values() for pair in pairs]
    print("\n| operators | settings | not finite | far above AdamW | far below | lower |")
    for family, pairs in results.items():
        counts = (
            len(pairs),
            sum(not math.isfinite(ours) for ours, _ in pairs),
            sum(is_far_above(ours, peer) for ours, peer in pairs),
            sum(is_far_above(peer, ours) for ours, peer in pairs),
            sum(ours < peer for ours, peer in pairs),
        )
        print(f"| {family} | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    main()
