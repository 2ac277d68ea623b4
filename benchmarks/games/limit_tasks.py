"""Training under a limit. A task draws a model, and gives its loss and its value on some rows."""

import functools
import itertools
import math
import random
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from game_problems import census
from sklearn.datasets import load_diabetes, load_digits
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.datasets import FashionMNIST

SEX = 71  # a9a's column, from 0


class Values(NamedTuple):
    loss: Tensor
    value: Tensor
    exact: Tensor | None = None
    samples: Tensor | None = None  # behind each entry
    rows: Tensor | None = None


class Task(NamedTuple):
    build: Callable[[], Any]
    evaluate: Callable[[Any, Tensor], Values]
    rows: int
    batch: int
    #: The value must be at most this, and if the task is two-sided, at least minus this.
    limit: float
    #: About the right multiplier, on which the peer's grid of gains is centred.
    price: float
    is_two_sided: bool = False
    optimizer: Callable[[Iterable[Tensor], float], torch.optim.Optimizer] = torch.optim.Adam
    lr: float = 3e-3
    steps: int = 2000


def mlp(*widths: int) -> Callable[[], nn.Sequential]:
    def build() -> nn.Sequential:
        pairs = itertools.pairwise(widths)
        return nn.Sequential(*[m for a, b in pairs for m in (nn.Linear(a, b), nn.ReLU())][:-1])

    return build


@functools.cache
def fashion(root: Path) -> tuple[Tensor, Tensor]:
    """20,000 images at 14 × 14."""
    data = FashionMNIST(root)
    return F.avg_pool2d(data.data[:20_000, None] / 255, 2).flatten(1), data.targets[:20_000]


def class_means(each: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    counts = torch.bincount(labels, minlength=10)
    return each.new_zeros(10).index_add(0, labels, each) / counts.clamp(min=1), counts


def parity(a9a: Path) -> Task:
    x, y = census(a9a)

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        logits, sex = model(x[rows])[:, 0], x[rows, SEX]
        contrast = sex / sex.sum() - (1 - sex) / (1 - sex).sum()
        loss = F.binary_cross_entropy_with_logits(logits, y[rows].float())
        return Values(loss, contrast @ logits.sigmoid(), contrast @ (logits > 0).float())

    return Task(mlp(123, 32, 1), evaluate, len(x), 256, 0.03, 0.2, is_two_sided=True)


def misses(a9a: Path) -> Task:
    x, y = census(a9a)

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        logits, positive = model(x[rows])[:, 0], y[rows]
        loss, theirs = (
            F.binary_cross_entropy_with_logits(logits, positive.float()),
            logits[positive],
        )
        return Values(
            loss, (-theirs).sigmoid().mean(), (theirs <= 0).float().mean(), positive.sum()
        )

    return Task(mlp(123, 32, 1), evaluate, len(x), 256, 0.1, 0.6)


def class_losses(root: Path) -> Task:
    x, y = fashion(root)

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        each = F.cross_entropy(model(x[rows]), y[rows], reduction="none")
        means, counts = class_means(each, y[rows])
        return Values(each.mean(), means, samples=counts)

    return Task(mlp(196, 64, 10), evaluate, len(x), 128, 0.7, 0.2)


def autoencoder(root: Path) -> Task:
    x, _ = fashion(root)

    def evaluate(model: nn.ModuleList, rows: Tensor) -> Values:
        mean, log_variance = model[0](x[rows]).chunk(2, 1)
        made = model[1](mean + (log_variance / 2).exp() * torch.randn_like(mean)).sigmoid()
        divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum(1).mean() / 2
        return Values(divergence, F.mse_loss(made, x[rows]))

    def build() -> nn.Module:
        return nn.ModuleList([mlp(196, 64, 16)(), mlp(8, 64, 196)()])

    return Task(build, evaluate, len(x), 64, 0.016, 500)


def concave_front() -> Task:
    """Fonseca and Fleming's two objectives, with exact gradients. No fixed weight solves it."""

    def evaluate(model: nn.ParameterList, _: Tensor) -> Values:
        first, second = (1 - (-(model[0] + s * 0.5**0.5).square().sum()).exp() for s in (-1, 1))
        return Values(first, second)

    return Task(lambda: nn.ParameterList([0.5 * torch.randn(2)]), evaluate, 1, 1, 0.5, 0.8, lr=1e-2)


def gates(root: Path) -> Task:
    """The limit is on the weights themselves: the expected share of pixels that are read."""
    x, y = fashion(root)

    def evaluate(model: nn.ParameterDict, rows: Tensor) -> Values:
        noise = torch.rand(len(rows), 196).clamp(min=1e-6).logit()
        logits = model["net"](x[rows] * (3 * (model["gates"] + noise)).sigmoid())
        return Values(F.cross_entropy(logits, y[rows]), model["gates"].sigmoid().mean())

    def build() -> nn.Module:
        return nn.ParameterDict({"net": mlp(196, 32, 10)(), "gates": torch.ones(196)})

    return Task(build, evaluate, len(x), 64, 0.15, 2, lr=1e-2)


def false_alarms(a9a: Path) -> Task:
    """Neyman and Pearson's problem, for a linear model under SGD."""
    x, y = census(a9a)

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        logits, positive = model(x[rows])[:, 0], y[rows]
        return Values(F.softplus(-logits[positive]).mean(), F.softplus(logits[~positive]).mean())

    sgd = functools.partial(torch.optim.SGD, momentum=0.9)
    return Task(mlp(123, 1), evaluate, len(x), 128, 0.1, 6, optimizer=sgd, lr=0.03)


def each_sample() -> Task:
    """A limit on each of 1,797 digits' losses, at the least squared logits."""
    digits = load_digits()
    x, y = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        logits = model(x[rows])
        each = F.cross_entropy(logits, y[rows], reduction="none")
        return Values(logits.square().mean(), each, rows=rows)

    return Task(mlp(64, 64, 10), evaluate, len(x), 128, 0.7, 0.3, lr=1e-2)


def churn(root: Path) -> Task:
    """A model that must stay close to a poor predecessor, in Kullback-Leibler divergence."""
    x, y = fashion(root)
    centres = torch.stack([x[y == label].mean(0) for label in range(10)])
    former = (-torch.cdist(x, centres).square() / 2).log_softmax(1)

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        logs = model(x[rows]).log_softmax(1)
        apart = F.kl_div(logs, former[rows], reduction="batchmean", log_target=True)
        return Values(F.nll_loss(logs, y[rows]), apart)

    return Task(mlp(196, 64, 10), evaluate, len(x), 64, 0.05, 2, steps=3000)


def portfolio() -> Task:
    """The least variance at a given shortfall from the best asset's mean return."""
    generator = torch.Generator().manual_seed(0)
    means, loadings = torch.linspace(0, 0.1, 30), 0.1 * torch.randn(5, 30, generator=generator)
    common = torch.randn(5000, 5, generator=generator) @ loadings
    returns = means + common + 0.1 * torch.randn(5000, 30, generator=generator)

    def evaluate(model: nn.ParameterList, rows: Tensor) -> Values:
        gains = returns[rows] @ model[0].softmax(0)
        return Values(gains.var(), 0.1 - gains.mean())

    return Task(
        lambda: nn.ParameterList([torch.zeros(30)]), evaluate, 5000, 250, 0.02, 0.1, lr=3e-2
    )


def overshoots() -> Task:
    """A regression in raw units, with a limit on how far it predicts too low."""
    table, target = load_diabetes(return_X_y=True)
    x, y = torch.tensor(table * math.sqrt(len(table))).float(), torch.tensor(target).float()

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        errors = 100 * model(x[rows])[:, 0] - y[rows]
        return Values(errors.square().mean(), (-errors).relu().mean())

    return Task(
        mlp(10, 8, 1), evaluate, len(x), 34, 5.0, 400, optimizer=torch.optim.RMSprop, steps=1000
    )


def smoothness() -> Task:
    """A fit with a limit on its mean squared slope, which takes a second pass through the model."""
    x = torch.linspace(-1, 1, 512)[:, None]

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        slopes = (model(x[rows] + 0.01) - model(x[rows] - 0.01)) / 0.02
        return Values(F.mse_loss(model(x[rows]), (5 * x[rows]).sin()), slopes.square().mean())

    return Task(mlp(1, 32, 32, 1), evaluate, len(x), 64, 3.0, 0.04, lr=5e-3)


def orthogonal_features(root: Path) -> Task:
    """A classifier whose hidden units must be nearly uncorrelated."""
    x, y = fashion(root)

    def evaluate(model: nn.Sequential, rows: Tensor) -> Values:
        hidden = model[:3](x[rows])
        # Two halves' products are independent, so the batch's size does not bias their mean.
        first, second = (half.T.corrcoef() - torch.eye(8) for half in hidden.chunk(2))
        return Values(F.cross_entropy(model[3:](hidden), y[rows]), (first * second).mean())

    def build() -> nn.Module:
        return nn.Sequential(*mlp(196, 64, 8)(), nn.Linear(8, 10))

    return Task(build, evaluate, len(x), 128, 0.02, 0.3)


def activity(root: Path) -> Task:
    """A convolutional network under SGD, with a limit on the share of its units that fire."""
    x, y = fashion(root)

    def evaluate(model: nn.Sequential, rows: Tensor) -> Values:
        inputs = model[0](x[rows].view(-1, 1, 14, 14))
        loss = F.cross_entropy(model[1:](inputs), y[rows])
        return Values(loss, (4 * inputs).sigmoid().mean(), (inputs > 0).float().mean())

    def build() -> nn.Module:
        return nn.Sequential(nn.Conv2d(1, 16, 4, 2), nn.ReLU(), nn.Flatten(), nn.Linear(576, 10))

    sgd = functools.partial(torch.optim.SGD, momentum=0.9)
    return Task(build, evaluate, len(x), 64, 0.1, 1, optimizer=sgd, lr=0.05, steps=1500)


def equal_odds(a9a: Path) -> Task:
    """The sexes' rates of true and of false positives, each within 0.04."""
    x, y = census(a9a)
    cells = (2 * y + x[:, SEX]).long()

    def evaluate(model: nn.Module, rows: Tensor) -> Values:
        logits, members = model(x[rows])[:, 0], F.one_hot(cells[rows], 4).float()
        contrasts = (members / members.sum(0).clamp(min=1)).view(-1, 2, 2).diff()[..., 0]
        loss = F.binary_cross_entropy_with_logits(logits, y[rows].float())
        return Values(loss, logits.sigmoid() @ contrasts, (logits > 0).float() @ contrasts)

    return Task(mlp(123, 64, 64, 1), evaluate, len(x), 512, 0.04, 0.3, is_two_sided=True, lr=1e-3)


def bending() -> Task:
    """The least bending energy of a curve whose mean squared miss of 16 points is 1e-3."""
    grid, points = torch.linspace(-1, 1, 101)[:, None], torch.linspace(-1, 1, 16)[:, None]

    def evaluate(model: nn.Module, _: Tensor) -> Values:
        energy = (model(grid).diff(2, 0) / 0.02**2).square().mean()
        return Values(energy, F.mse_loss(model(points), (3 * points).sin()))

    def build() -> nn.Module:
        return nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))

    return Task(build, evaluate, 1, 1, 1e-3, 2000, lr=2e-2, steps=3000)


def varied(task: Task, seed: int) -> Task:
    """The task with another limit, batch, length, rate and optimizer, drawn at random."""
    draw = random.Random(seed)
    adaptive: list[Any] = [
        functools.partial(torch.optim.AdamW, betas=(0.9, 0.95)),
        torch.optim.RMSprop,
        torch.optim.Adam,
    ]
    is_adam = task.optimizer is torch.optim.Adam
    return task._replace(
        limit=task.limit * draw.uniform(0.9, 1.5),
        batch=min(task.rows, max(1, round(task.batch * 2 ** draw.uniform(-1, 1)))),
        steps=draw.randint(1500, 4000),
        lr=task.lr * 2 ** draw.uniform(-1, 1),
        optimizer=draw.choice(adaptive) if is_adam else task.optimizer,
    )


def tasks(a9a: Path, root: Path) -> dict[str, Callable[[], Task]]:
    return {
        "parity": functools.partial(parity, a9a),
        "misses": functools.partial(misses, a9a),
        "classes": functools.partial(class_losses, root),
        "autoencoder": functools.partial(autoencoder, root),
        "front": concave_front,
        "gates": functools.partial(gates, root),
        "alarms": functools.partial(false_alarms, a9a),
        "samples": each_sample,
        "churn": functools.partial(churn, root),
        "portfolio": portfolio,
        "overshoots": overshoots,
        "smoothness": smoothness,
        "features": functools.partial(orthogonal_features, root),
        "activity": functools.partial(activity, root),
        "odds": functools.partial(equal_odds, a9a),
        "bending": bending,
    }
