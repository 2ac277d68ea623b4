"""The figures and tables of `paper.py`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

Studies = list[tuple[str, dict[str, Any]]]
Curves = dict[str, NDArray[np.float64]]  # for each quantity, one row a run

#: What the tables call medium accuracy.
TARGETS = {"residual": 1.0, "objective": 1e-2}
SMALLEST = {"residual": 1e-8, "objective": 1e-6}  # that a figure shows
TITLES = {"residual": "δ = 1", "objective": "δ = 0.01"}
LABELS = {
    "residual": "residual",
    "objective": "relative objective gap",
    "seconds": "CPU seconds",
    "epochs": "epochs",
    "nonzero": "non-zero fraction of β",
}
STYLES = {
    "SPS-decay": ("tab:red", "-"),
    "SPS-decay, no kernels": ("tab:red", ":"),
    "SPS-fixed": ("tab:orange", "-"),
    "PS": ("tab:blue", "-"),
    "Tseng": ("tab:green", "-"),
    "FRB": ("tab:olive", "-"),
    "S-Tseng": ("tab:purple", "-"),
    "FBFp": ("tab:pink", "-"),
    "FRB-VR": ("tab:gray", "-"),
    "SPS, defaults": ("black", "--"),
    "S-Tseng, no γ": ("tab:purple", "--"),
    "PS, defaults": ("tab:blue", "--"),
}
#: A file's name, the measure, and what each row of panels has on its axes.
FIGURES = [
    ("paper_time", "residual", [("seconds", "value")]),
    ("paper_epochs", "residual", [("epochs", "value")]),
    ("paper_sparsity", "residual", [("seconds", "nonzero")]),
    ("paper_gap", "objective", [("seconds", "value"), ("epochs", "value"), ("seconds", "nonzero")]),
]


def optimum(record: dict[str, Any]) -> float:
    """The least objective of any feasible point that was seen."""
    runs = (run for result in record["objective"].values() for run in result["runs"])
    return min(record["optimum"][1], *(min(run["value"]) for run in runs))


def curves(record: dict[str, Any], measure: str, method: str) -> Curves:
    runs = record[measure][method]["runs"]
    stacked = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    if measure == "objective":
        stacked["value"] = stacked["value"] / optimum(record) - 1
    return stacked


def print_tables(studies: Studies) -> None:
    for name, record in studies:
        for measure, target in TARGETS.items():
            print(f"\n{name}, {TITLES[measure]}: median {LABELS[measure]}")
            if measure == "objective":
                lower = record["optimum"][0]
                print(f"the optimum is {optimum(record):.8f}, and provably over {lower:.8f}")
            print(f"{'':22}{f'to {target:g}: s':>12}{'epochs':>8}{'last':>10}{'at s':>6}  setting")
            for method, result in record[measure].items():
                median = {k: np.median(v, 0) for k, v in curves(record, measure, method).items()}
                seconds, epochs = (first_at(median, target, key) for key in ("seconds", "epochs"))
                last = f"{median['value'][-1]:10.1e}{median['seconds'][-1]:6.2f}"
                setting = ", ".join(f"{k} = {v:.4g}" for k, v in result["setting"].items())
                print(f"{method:22}{seconds:>12}{epochs:>8}{last}  {setting}")


def first_at(median: Curves, target: float, key: str) -> str:
    """When the value first falls to the target, interpolated as the figures draw it."""
    reached = np.flatnonzero(median["value"] <= target)
    if not len(reached):
        return "-"
    pair = [reached[0], max(reached[0] - 1, 0)]
    values = np.log(median["value"][pair].clip(1e-300, 1e300))
    return f"{np.exp(np.interp(np.log(target), values, np.log(median[key][pair]))):.3g}"


def draw(studies: Studies, folder: Path) -> None:
    for stem, measure, rows in FIGURES:
        size = (3.4 * len(studies) + 2, 2.9 * len(rows) + 0.3)
        figure = Figure(figsize=size, layout="constrained")
        grid = figure.subplots(len(rows), len(studies), squeeze=False)
        for panels, (x, y) in zip(grid, rows, strict=True):
            for panel, (name, record) in zip(panels, studies, strict=True):
                draw_panel(panel, record, measure, x, y)
                panel.set_title(f"{name}, {TITLES[measure]}", fontsize=10)
            panels[0].set_ylabel(LABELS[measure if y == "value" else y])
        entries = grid[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside right center", frameon=False, fontsize=9)
        figure.savefig(folder / f"{stem}.png", dpi=90)
        print(f"Saved {folder / stem}.png")


def draw_panel(panel: Axes, record: dict[str, Any], measure: str, x: str, y: str) -> None:
    """The median of each method's runs, and their range."""
    every = {method: curves(record, measure, method) for method in record[measure]}
    floor, ceiling = 0.0, 1.0
    if y == "value":
        floor = SMALLEST[measure]
        ceiling = 10 * float(np.median([runs[y][0, 0] for runs in every.values()]))
    for method, runs in every.items():
        color, line = STYLES[method]
        along, values = np.median(runs[x], 0), runs[y].clip(floor / 10, ceiling * 10)
        panel.plot(along, np.median(values, 0), line, color=color, label=method, linewidth=1.4)
        panel.fill_between(along, values.min(0), values.max(0), color=color, alpha=0.15, lw=0)
    panel.set(xscale="log", xlabel=LABELS[x])
    if y == "value":
        lowest = min(ceiling / 10, *(runs[y].min() for runs in every.values()))
        panel.set(yscale="log", ylim=(max(floor, lowest / 2), ceiling))
    else:
        highest = max(0.01, *(runs[y].max() for runs in every.values()))
        panel.set_ylim(-0.05 * highest, 1.05 * highest)
    panel.grid(alpha=0.3)
