"""What the examples share: three flags, a progress bar, TensorBoard, and saving a picture."""

import argparse
import contextlib
import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch.optim import Optimizer
from tqdm import tqdm

from torch_sps import Lagrangian, monitor

if TYPE_CHECKING:  # both are slow to import, and not every run needs them
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter


def make_parser(doc: str | None, *, picture: bool = True) -> argparse.ArgumentParser:
    """A parser with `--seed`, `--logdir` and, for an example that draws, `--out`."""
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0, help="random seed (default: 0)")
    parser.add_argument("--logdir", type=folder, help="write TensorBoard logs to this folder")
    if picture:
        parser.add_argument("--out", type=folder, default="out", help="the picture's folder (out)")
    return parser


def folder(text: str) -> Path:
    """An argument that is a folder or can become one, so that no run ends with nowhere to write."""
    path = Path(text).expanduser()
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise argparse.ArgumentTypeError(f"{nearest} is a file; name a folder")
    return path


def count(text: str) -> int:
    """An argument that is a whole number, at least 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 1; got {text!r}")
    return int(text)


def amount(text: str) -> float:
    """An argument that is a finite number, zero or more."""
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be finite and zero or more; got {text!r}")
    return float(text)


def progress(items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """`tqdm`, but silent when its output is not a terminal."""
    return tqdm(items, disable=None, **options)


def batches(loader: Iterable[Any], steps: int) -> tqdm:
    """A progress bar over `steps` batches, from as many epochs as that takes."""
    return progress(islice(chain.from_iterable(repeat(loader)), steps), total=steps, unit="step")


@contextlib.contextmanager
def tensorboard(
    logdir: Path | None, optimizer: Optimizer | Lagrangian | None = None, every: int = 100
) -> Iterator["SummaryWriter | None"]:
    """A writer that monitors the optimizer while the block runs, or None without a `logdir`."""
    if logdir is None:
        yield None
        return
    from torch.utils.tensorboard import SummaryWriter

    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(SummaryWriter(logdir))
        if optimizer is not None:
            stack.enter_context(monitor.attach(optimizer, writer, every))
        yield writer


def save_figure(figure: "Figure", path: Path) -> None:
    """Write the picture, and say where it is."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
