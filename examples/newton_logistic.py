"""Every Newton method on logistic regression, with a ridge term and with a non-convex one.

    python examples/newton_logistic.py                      # scikit-learn's breast cancer data
    python examples/newton_logistic.py --start 10           # far away, where Newton's method fails
    python examples/newton_logistic.py a9a w8a mushrooms ijcnn1 --data-root DIR    # LIBSVM files

Each data set gets a picture of the error against iterations and time. The error is f − f* on the
ridge loss, with the lowest loss of any run as f*. The non-convex loss has several minima, so there
it is the gradient's norm.
"""

import argparse
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common import count, load_training_file, make_parser, progress, save_figure, tensorboard
from matplotlib.figure import Figure

import torch_sps
from torch_sps.newton import NewtonMethod
from torch_sps.problems import LabeledData, LogisticRegression, load_breast_cancer

LOSSES: dict[str, dict[str, Any]] = {"ridge": {"ridge": 1e-6}, "non-convex": {"nonconvex": 1e-3}}
METHODS = (
    *("Newton", "LevenbergMarquardt", "CubicNewton", "RegularizedNewton"),
    *("AdaN", "AdaNPlus", "AICN"),
)


class Record(NamedTuple):
    seconds: float
    loss: float
    gradient_norm: float


Runs = dict[str, list[Record]]


def train(problem: LogisticRegression, optimizer: NewtonMethod, steps: int) -> list[Record]:
    def record(seconds: float) -> Record:
        return Record(seconds, problem.loss().item(), problem.gradient().norm().item())

    history = [record(0.0)]
    while not optimizer.converged and len(history) <= steps:
        began = time.perf_counter()
        optimizer.step(problem.loss)
        history.append(record(history[-1].seconds + time.perf_counter() - began))
    return history


def constructor(method: str, args: argparse.Namespace) -> Callable[..., NewtonMethod]:
    constants = {"CubicNewton": {"H": args.H}, "RegularizedNewton": {"H": args.H}}
    constants["AICN"] = {"L": args.L}
    return partial(getattr(torch_sps, method), solver=args.solver, **constants.get(method, {}))


def compare(name: str, data: LabeledData, args: argparse.Namespace) -> dict[str, Runs]:
    results: dict[str, Runs] = {loss: {} for loss in LOSSES}
    table = [f"{'loss':12}{'method':20}{'steps':>6}{'seconds':>9}{'f':>18}{'‖g‖':>9}  status"]
    for loss, method in progress([(loss, m) for loss in LOSSES for m in args.methods], desc=name):
        problem = LogisticRegression(data.features, data.labels, **LOSSES[loss])
        torch.nn.init.constant_(problem.weight, args.start)
        make = constructor(method, args)
        optimizer = make(problem.parameters(), hessian=problem.hessian, hvp=problem.hvp)
        with tensorboard(args.logdir and args.logdir / name / loss / method, optimizer, every=1):
            history = results[loss][method] = train(problem, optimizer, args.steps)
        end = history[-1]
        table.append(
            f"{loss:12}{method:20}{len(history) - 1:6}{end.seconds:9.2f}{end.loss:18.11g}"
            f"{end.gradient_norm:9.0e}  {optimizer.status}"
        )
    print("\n".join(table))
    return results


def draw(title: str, results: dict[str, Runs]) -> Figure:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for row, (loss, runs) in zip(figure.subplots(2, 2, sharey="row"), results.items(), strict=True):
        best = min(record.loss for history in runs.values() for record in history)
        for method, history in runs.items():
            errors = [r.loss - best if loss == "ridge" else r.gradient_norm for r in history]
            errors = [max(error, 1e-13) for error in errors]
            style = {"color": f"C{METHODS.index(method)}", "lw": 2.5 if method == "AdaN" else 1.2}
            row[0].semilogy(errors, label=method, **style)
            row[1].semilogy([record.seconds for record in history], errors, **style)
        row[0].set(xlabel="iteration", ylabel=f"{loss}: {'f − f*' if loss == 'ridge' else '‖g‖'}")
        row[1].set(xlabel="seconds")
        row[0].set_ylim(top=min(row[0].get_ylim()[1], 1e8))  # a run that diverges leaves the plot
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def find(name: Path, root: Path) -> Path:
    """The file as named, or in `root`, perhaps with a usual ending."""
    endings = ("", ".bz2", ".trn", ".trn.bz2")
    places = [name, *(root / f"{name}{ending}" for ending in endings)]
    return next((place for place in places if place.is_file()), root / name)


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be positive and finite; got {text!r}")
    return float(text)


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, Runs]]:
    parser = make_parser(__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="LIBSVM files (default: bundled data)")
    parser.add_argument(
        "--data-root",
        type=Path,
        default=os.getenv("TORCH_SPS_DATA", "."),
        help="where to look for them ($TORCH_SPS_DATA)",
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    solvers = ["auto", "cholesky", "cg", "minres", "strassen"]
    parser.add_argument("--solver", choices=solvers, default="auto")
    parser.add_argument("--start", type=float, default=0.0, help="every weight's first value (0)")
    parser.add_argument("--steps", type=count, default=100, help="the most for one run (100)")
    parser.add_argument("--H", type=positive, default=1e-3, help="where H is fixed (0.001)")
    parser.add_argument("--L", type=positive, default=10.0, help="AICN's constant (10)")
    args = parser.parse_args(argv)
    if len({file.name for file in args.files}) < len(args.files):
        parser.error("two files have one name, and so would their pictures; run them one by one")
    results = {}
    try:
        sets = {file.name: load_training_file(find(file, args.data_root)) for file in args.files}
        for name, data in (sets or {"breast_cancer": load_breast_cancer()}).items():
            results[name] = compare(name, data, args)
            figure = draw(f"{name}, from w = {args.start:g}", results[name])
            save_figure(figure, args.out / f"newton_{name}.png")
    except (OSError, ValueError, FloatingPointError, MemoryError) as error:
        parser.error(str(error))
    return results


if __name__ == "__main__":
    main()
