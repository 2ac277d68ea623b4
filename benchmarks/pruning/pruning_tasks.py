"""The networks and data of the pruning benchmark, and the loop that trains them."""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from images import load_images, standardized

CONTEXT = 32
FUTURE = torch.full((CONTEXT, CONTEXT), -math.inf).triu(1)
Examples = tuple[Tensor, Tensor]


class Splits(NamedTuple):
    train: Examples
    validation: Examples
    test: Examples


def mlp() -> nn.Module:
    layers = nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(nn.Flatten(), *layers)


def convolution(inputs: int, outputs: int, stride: int = 1, size: int = 3) -> nn.Sequential:
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


def convolutions() -> nn.Module:
    stages = [(convolution(a, b, 2), nn.ReLU()) for a, b in ((1, 16), (16, 32), (32, 64))]
    layers = [layer for stage in stages for layer in stage]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * 4 * 4, 10))


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        first, second = convolution(inputs, outputs, stride), convolution(outputs, outputs)
        self.branch = nn.Sequential(first, nn.ReLU(), second)
        self.skip = convolution(inputs, outputs, stride, 1) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return (self.branch(x) + self.skip(x)).relu()


def resnet() -> nn.Module:
    return nn.Sequential(
        *(convolution(1, 16, 3, 5), nn.ReLU(), Residual(16, 16, 1), Residual(16, 32, 2)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10)),
    )


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.mix = nn.Linear(width, width)
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.attend(x).unflatten(-1, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        # At this size the fused attention is slower on a CPU.
        heads = (query @ key.mT / math.sqrt(key.shape[-1]) + FUTURE).softmax(-1) @ value
        x = x + self.mix(heads.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class Transformer(nn.Module):
    """Predicts the next of 128 ASCII characters."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.characters, self.places = nn.Embedding(128, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.Sequential(Block(width), Block(width), nn.LayerNorm(width))
        self.head = nn.Linear(width, 128)

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.blocks(self.characters(text) + self.places.weight)).flatten(0, 1)


class Recurrent(nn.Module):
    """The same prediction by an LSTM."""

    def __init__(self) -> None:
        super().__init__()
        self.characters, self.head = nn.Embedding(128, 32), nn.Linear(96, 128)
        self.cell = nn.LSTM(32, 96, batch_first=True)

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.cell(self.characters(text))[0]).flatten(0, 1)


class Task(NamedTuple):
    build: Callable[[], nn.Module]
    steps: int
    batch: int
    #: Where the search for each method's rate starts.
    lr: float


TASKS = {
    "mlp": Task(mlp, 4000, 128, 4e-3),
    "convolutions": Task(convolutions, 2000, 64, 1.5e-2),
    "transformer": Task(Transformer, 2000, 16, 1.5e-2),
    "recurrent": Task(Recurrent, 2000, 16, 2e-2),
    "resnet": Task(resnet, 1600, 64, 1.5e-2),
}


def prunable(model: nn.Module) -> list[Tensor]:
    """The weights of all linear and convolutional layers; for text, of the hidden ones."""
    if isinstance(model, Recurrent):
        return [weight for weight in model.cell.parameters() if weight.dim() > 1]
    layers = (model.blocks if isinstance(model, Transformer) else model).modules()
    return [layer.weight for layer in layers if isinstance(layer, nn.Linear | nn.Conv2d)]


@functools.cache
def pictures(root: Path | None) -> Splits:
    """The last sixth of the training set is for validation."""
    (x, y), test = (data.tensors for data in standardized(*load_images(root)))
    cut = len(x) * 5 // 6
    return Splits((x[:cut], y[:cut]), (x[cut:], y[cut:]), (test[0], test[1]))


@functools.cache
def characters(path: Path) -> Splits:
    """Every window of the first 80 % of a text, and the other two tenths cut into windows."""
    text = torch.tensor(list(path.read_text().encode("ascii", "replace")))
    parts = text.tensor_split([len(text) * 8 // 10, len(text) * 9 // 10])
    strides = 1, CONTEXT, CONTEXT
    windows = (part.unfold(0, CONTEXT + 1, s) for part, s in zip(parts, strides, strict=True))
    return Splits(*((each[:, :-1], each[:, 1:]) for each in windows))


def losses(model: nn.Module, data: Examples, task: Task, seed: int) -> Iterator[Tensor]:
    """The loss on each batch of a run. The batches depend on the seed alone."""
    inputs, targets = data
    generator = torch.Generator().manual_seed(seed)
    epochs = task.steps * task.batch // len(inputs) + 1
    order = torch.cat([torch.randperm(len(inputs), generator=generator) for _ in range(epochs)])
    for rows in order.split(task.batch)[: task.steps]:
        yield cross_entropy(model(inputs[rows]), targets[rows].flatten())


@torch.no_grad()
def evaluate(model: nn.Module, data: Examples) -> dict[str, float]:
    scores = torch.cat([model.eval()(inputs) for inputs in data[0].split(250)])
    targets, weights = data[1].flatten(), torch.cat([w.flatten() for w in prunable(model)])
    return {
        "loss": float(cross_entropy(scores, targets)),
        "accuracy": 100 * float((scores.argmax(1) == targets).float().mean()),
        "zeros": 100 * float((weights == 0).double().mean()),
    }
