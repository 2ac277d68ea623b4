"""The methods of the SPS paper's experiments, with its settings and grids, for `paper.py`."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_sps import SPS, ProjectiveSplitting, baselines, schedules
from torch_sps.problems import DRSLR

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import drslr_methods

PAPER_BATCH = 100

Setting = dict[str, float]
Grid = dict[str, list[float]]


class Problem(DRSLR):
    """Counts the samples that its gradients read."""

    samples_read = 0

    def set_grad(self, batch: Any = None) -> None:
        self.samples_read += self.samples if batch is None else len(batch.labels)
        super().set_grad(batch)


class Trial(NamedTuple):
    problem: Problem
    scale: float | None  # of γ; None is the problem's own
    iterations: int

    def build(self, method: Callable[..., Any], **options: Any) -> Any:
        groups = self.problem.param_groups(self.scale)
        return method(groups, regularizers=self.problem.regularizers(), **options)

    def lipschitz(self) -> float:
        return self.problem.lipschitz(self.scale)

    def batches(self, size: int) -> Iterator[Any]:
        samples = self.problem.samples
        size = max(1, min(size, samples))
        while True:
            order = torch.randperm(samples)
            for start in range(0, samples - size + 1, size):
                yield self.problem.batch(order[start : start + size])


class Solver(NamedTuple):
    trial: Trial
    optimizer: Any
    iterate: Callable[[], object]


class Method(NamedTuple):
    name: str
    start: Callable[..., Solver]  # takes a trial and one setting from the grid
    grid: Grid
    stochastic: bool = True

    def settings(self) -> list[Setting]:
        points = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, values, strict=True)) for values in points]


def scheduled(trial: Trial, optimizer: SPS, scheduler: Any, batch: int) -> Solver:
    batches = trial.batches(batch)

    def iterate() -> None:
        for _ in range(2):
            trial.problem.set_grad(next(batches))
            optimizer.step()
            scheduler.step()

    return Solver(trial, optimizer, iterate)


def sps_decay(trial: Trial, C: float, batch: int, fused: bool | None = None) -> Solver:
    optimizer = trial.build(SPS, lr=C, tau=1.0, dual_scale=1.0, fused=fused)
    return scheduled(trial, optimizer, schedules.SPSDecay(optimizer), batch)


def sps_fixed(trial: Trial, C: float, batch: int) -> Solver:
    optimizer = trial.build(SPS, lr=C, tau=1.0, dual_scale=1.0)
    scheduler = schedules.SPSFixed(optimizer, trial.iterations, trial.lipschitz())
    return scheduled(trial, optimizer, scheduler, batch)


def deterministic(method: Callable[..., Any], trial: Trial, **options: Any) -> Solver:
    optimizer = trial.build(method, **options)
    return Solver(trial, optimizer, lambda: optimizer.step(trial.problem.set_grad))


def published_ps(trial: Trial) -> Solver:
    steps = {"rho": 0.9 / trial.lipschitz(), "tau": 1.0, "dual_scale": 1.0}
    return deterministic(ProjectiveSplitting, trial, accelerate=False, **steps)


def averaged(method: Callable[..., Any], trial: Trial, C: float, d: float, batch: int) -> Solver:
    optimizer, batches = trial.build(method, lr=C, decay=d), trial.batches(batch)
    return Solver(
        trial, optimizer, lambda: optimizer.step(lambda: trial.problem.set_grad(next(batches)))
    )


def frb_vr(trial: Trial, batch: int) -> Solver:
    lipschitz = trial.lipschitz() + drslr_methods.DUAL_COUPLING
    optimizer = trial.build(baselines.FRBVR, lipschitz=lipschitz, seed=torch.initial_seed())
    exact = trial.problem.set_grad
    closures = (functools.partial(exact, rows) for rows in trial.batches(batch))
    return Solver(trial, optimizer, lambda: optimizer.step(next(closures), exact))


def example_default(label: str, name: str) -> Method:
    """What `examples/drslr.py --method NAME` runs."""
    recipe = drslr_methods.METHODS[name]
    if name == "ps":  # with the optimizer's own defaults, in place of the example's τ
        recipe = recipe._replace(
            start=lambda run: drslr_methods.full_batch(ProjectiveSplitting, run)
        )

    def start(trial: Trial) -> Solver:
        return Solver(trial, *recipe.start(drslr_methods.Run(trial.problem, trial.iterations)))

    form: Grid = {"precondition": [True], "adversary": [recipe.adversary]}
    return Method(f"{label}, defaults", start, form, stochastic=not recipe.exact)


def paper_methods(batches: list[float]) -> list[Method]:
    batch = {"batch": batches}
    sps = {"C": [0.1, 0.5, 1, 5, 10], **batch}
    tseng = {
        "C": np.geomspace(1e-4, 10, 5).tolist(),
        "d": np.linspace(0.51, 1, 5).tolist(),
        **batch,
    }
    return [
        Method("SPS-decay", sps_decay, sps),
        Method("SPS-fixed", sps_fixed, sps),
        Method("PS", published_ps, {}, stochastic=False),
        Method("Tseng", functools.partial(deterministic, baselines.Tseng), {}, stochastic=False),
        Method("FRB", functools.partial(deterministic, baselines.FRB), {}, stochastic=False),
        Method("S-Tseng", functools.partial(averaged, baselines.StochasticTseng), tseng),
        Method("FBFp", functools.partial(averaged, baselines.FBFp), tseng),
        Method("FRB-VR", frb_vr, batch),
    ]


def methods_as_published() -> list[Method]:
    """The rivals are plain PyTorch, so SPS also runs without its compiled kernels."""
    first, *others = paper_methods([PAPER_BATCH])
    plain = Method("SPS-decay, no kernels", functools.partial(sps_decay, fused=False), first.grid)
    return [first, plain, *others]


def methods_with_defaults(samples: int) -> list[Method]:
    """The paper's methods may also choose a large batch, and the defaults' preconditioning."""
    either: Grid = {"precondition": [False, True]}
    tuned = paper_methods([PAPER_BATCH, samples // 8])
    # The default SPS eliminates γ. One rival gets that form too, and a grid to suit it.
    default_sps = example_default("SPS", "sps")
    steps: Grid = {"C": [0.5, 1, 2], "d": [0.1, 0.3, 0.51]}
    control: Grid = {**steps, "batch": [drslr_methods.BATCH_SIZE], **default_sps.grid}
    return [
        *(method._replace(grid=method.grid | either) for method in tuned),
        Method("S-Tseng, no γ", functools.partial(averaged, baselines.StochasticTseng), control),
        default_sps,
        example_default("PS", "ps"),
    ]
