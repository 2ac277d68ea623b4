"""What the examples share: flags, a file reader, a progress bar, TensorBoard and pictures."""

import argparse
import contextlib
import math
import os
from collections.abc import Iterable, Iterator, Sized
from itertools import chain, islice, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch.optim import Optimizer
from tqdm import tqdm

from torch_sps import Lagrangian, monitor
from torch_sps.problems import LabeledData, load_libsvm

if TYPE_CHECKING:  # both are slow to import, and not every run needs them
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

#: So many columns fit in a laptop's memory, however few of them are used.
FREE_COLUMNS = 2**21


def make_parser(doc: str | None) -> argparse.ArgumentParser:
    """A parser with `--seed`, `--logdir` and `--out`."""
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=seed, default=0, help="random seed (default: 0)")
    parser.add_argument("--logdir", type=folder, help="write TensorBoard logs to this folder")
    parser.add_argument("--out", type=folder, default="out", help="the picture's folder (out)")
    return parser


def seed(text: str) -> int:
    """An argument that every generator takes."""
    if not 0 <= int(text) < 2**63:
        raise argparse.ArgumentTypeError(f"must be from 0 to 2**63 - 1; got {text}")
    return int(text)


def folder(text: str) -> Path:
    """An argument that is a folder or can become one, so that no run ends with nowhere to write."""
    path = Path(text).expanduser()
    nearest = next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise argparse.ArgumentTypeError(f"{nearest} is a file or a broken link; name a folder")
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


def load_training_file(path: Path, first_index: int | None = None) -> LabeledData:
    """A LIBSVM file, unless a stray index would make the dense weights fill the memory."""
    data = load_libsvm(path, first_index=first_index)
    if (width := data.features.shape[1]) > max(FREE_COLUMNS, data.features.nnz):
        raise ValueError(
            f"{path} is too wide: it uses the index {width:,}, and has only {data.features.nnz:,} "
            "entries. Number the features consecutively."
        )
    return data


def progress(items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """`tqdm`, but silent when its output is not a terminal."""
    return tqdm(items, disable=None, **options)


def batches(loader: Iterable[Any], steps: int) -> tqdm:
    """A progress bar over `steps` batches, from as many epochs as that takes."""
    if isinstance(loader, Sized) and not len(loader):
        raise SystemExit("error: the data has fewer samples than one batch. Give more.")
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
