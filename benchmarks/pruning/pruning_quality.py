"""Budgets in ProxAdamW against magnitude pruning, torchao and Torch-Pruning.

    python benchmarks/pruning/pruning_quality.py FASHION_ROOT TEXT [--length 0.5] [--tables ...]

For each cell, a method's rate is doubled or halved on seed 0 for as long as the validation loss
falls. The cell has the test loss at that rate, over three seeds.
Each finished run is kept in --cache, so the benchmark resumes where it stopped.
"""

import argparse
import json
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from pruning_methods import METHODS, Run
from pruning_tasks import TASKS, characters, evaluate, losses, pictures

Results = list[dict[str, float]]


class Table(NamedTuple):
    task: str
    methods: tuple[str, ...]  # ours is the last
    fractions: tuple[float, ...]


WEIGHTS, ZEROS = ("magnitude", "torchao", "ProxAdamW"), (0.8, 0.9, 0.95, 0.98)
CHANNELS = ("Torch-Pruning once", "Torch-Pruning gradual", "ProxAdamW channels")
TABLES = {
    "mlp": Table("mlp", WEIGHTS, ZEROS),
    "convolutions": Table("convolutions", WEIGHTS, ZEROS),
    "transformer": Table("transformer", WEIGHTS, ZEROS),
    "recurrent": Table("recurrent", WEIGHTS, ZEROS),
    "2:4": Table("transformer", ("magnitude 2:4", "ProxAdamW 2:4"), (0.5,)),
    "channels": Table("resnet", CHANNELS, (0.3125, 0.5)),
}


def result(
    name: str, method: str, fraction: float, lr: float, seed: int, args: argparse.Namespace
) -> dict[str, float]:
    task = TASKS[name]._replace(steps=round(TASKS[name].steps * args.length))
    label = f"{name} {task.steps} {args.beta2} {method} {fraction} {lr} {seed}"
    path = args.cache / f"{label.replace(':', '-').replace(' ', '_')}.json"
    if not path.exists():
        is_text = name in ("transformer", "recurrent")
        train, validation, test = characters(args.text) if is_text else pictures(args.root)
        torch.manual_seed(seed)
        model = task.build()
        batches, betas = losses(model, train, task, seed), (0.9, args.beta2)
        model = METHODS[method](Run(model, batches, train[0][:2], task.steps, lr, fraction, betas))
        measured = evaluate(model, test) | {"validation": evaluate(model, validation)["loss"]}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measured))
    return json.loads(path.read_text())


def best_rate(task: str, method: str, fraction: float, args: argparse.Namespace) -> float:
    def loss(lr: float) -> float:
        return result(task, method, fraction, lr, 0, args)["validation"]

    lr = TASKS[task].lr
    factor = 2.0 if loss(2 * lr) < loss(lr) else 0.5
    while loss(factor * lr) < loss(lr):
        lr *= factor
    return lr


def column(table: Table, method: str, args: argparse.Namespace) -> dict[float, Results]:
    """A method's results for each fraction, at its best rate there: one for each seed."""
    fractions = (args.fractions or table.fractions) if method != "dense" else [0.0]
    rates = {fraction: best_rate(table.task, method, fraction, args) for fraction in fractions}
    print(f"{method}: lr {', '.join(f'{lr:g}' for lr in rates.values())}", flush=True)
    return {
        fraction: [result(table.task, method, fraction, lr, s, args) for s in range(args.seeds)]
        for fraction, lr in rates.items()
    }


def mean(results: Results, key: str) -> float:
    return statistics.mean(result[key] for result in results)


def cell(results: Results) -> str:
    spread = f" ± {statistics.stdev(r['loss'] for r in results):.3f}" if len(results) > 1 else ""
    return f"{mean(results, 'loss'):.3f}{spread} ({mean(results, 'accuracy'):.1f})"


def report(columns: dict[str, dict[float, Results]]) -> None:
    """Test loss (accuracy), and the share of the first peer's extra loss that ours wins back."""
    dense, methods = columns["dense"][0.0], list(columns)[1:]
    print(f"\ndense: {cell(dense)}\n\n| removed | {' | '.join(methods)} | won back |")
    for fraction in columns[methods[0]]:
        row = [columns[method][fraction] for method in methods]
        peer, ours = mean(row[0], "loss"), mean(row[-1], "loss")
        won = (peer - ours) / (peer - mean(dense, "loss"))
        print(f"| {100 * fraction:g} % | {' | '.join(map(cell, row))} | {100 * won:.0f} % |")


def draw(tables: dict[str, dict[str, dict[float, Results]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.0 * len(tables), 3.1), layout="constrained")
    panels = figure.subplots(1, len(tables), squeeze=False)[0]
    colours = {"magnitude": "tab:orange", "torchao": "tab:green", "ProxAdamW": "tab:blue"}
    for axes, (name, columns) in zip(panels, tables.items(), strict=True):
        axes.axhline(mean(columns["dense"][0.0], "accuracy"), color="gray", ls=":", label="dense")
        for method in list(columns)[1:]:
            kept, runs = [1 - fraction for fraction in columns[method]], columns[method].values()
            low, high = ([f(r["accuracy"] for r in seeds) for seeds in runs] for f in (min, max))
            middle = [mean(seeds, "accuracy") for seeds in runs]
            axes.plot(kept, middle, "o-", color=colours[method], label=method)
            axes.fill_between(kept, low, high, color=colours[method], alpha=0.2, lw=0)
        axes.set(xscale="log", title=name, xlabel="zeros, %")
        axes.set_xticks([1 - zeros for zeros in ZEROS], [f"{100 * zeros:g}" for zeros in ZEROS])
        axes.minorticks_off()
        axes.invert_xaxis()
    panels[0].set_ylabel("test accuracy, %")
    panels[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("root", type=Path, help="the folder that holds FashionMNIST/raw/")
    parser.add_argument("text", type=Path, help="a text file of about a megabyte")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--length", type=float, default=1.0, help="multiplies the steps of a run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--fractions", type=float, nargs="+", help="in place of each table's")
    parser.add_argument("--beta2", type=float, default=0.999)
    parser.add_argument("--cache", type=Path, default=Path("runs/pruning"))
    parser.add_argument("--picture", type=Path, help="draw accuracy against sparsity here")
    args = parser.parse_args(argv)
    torch.set_flush_denormal(True)  # Adam's moments for dead units would slow it badly

    curves = {}
    for name in args.tables:
        print(f"\n## {name}\n")
        table = TABLES[name]
        methods = ["dense", *(method for method in table.methods if method in args.methods)]
        columns = {method: column(table, method, args) for method in methods}
        if len(methods) > 2:
            report(columns)
        if table.methods == WEIGHTS:
            curves[name] = columns
    if args.picture:
        draw(curves, args.picture)


if __name__ == "__main__":
    main()
