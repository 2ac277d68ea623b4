"""Timed runs and grid searches for `paper.py`."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from paper_methods import Method, Problem, Setting, Solver, Trial

from torch_sps import SPS, ProjectiveSplitting
from torch_sps.problems import DRSLR

#: A grid search's rounds: the length of a run against the final ones, and how many settings go on.
ROUNDS = [(0.05, 16), (0.2, 2), (1.0, 1)]
FEWEST_ITERATIONS = 50  # that tell settings apart
PILOT_SHARE = 0.1
DIVERGED = 1e9  # the size of a parameter


class Experiment(NamedTuple):
    problem: Callable[..., Problem]  # takes `precondition` and `adversary`
    scale: float | None  # of γ; None is the problem's own
    #: What is plotted: "residual", from a random start, or "objective", from zero.
    measure: str

    def start(self, method: Method, setting: Setting, iterations: int, seed: int) -> Solver:
        options = dict(setting)
        form = {key: options.pop(key) for key in ("precondition", "adversary") if key in setting}
        problem = self.problem(**form)
        torch.manual_seed(seed)
        generator = torch.Generator().manual_seed(0)
        for param in problem.parameters():
            param.detach().normal_(std=float(self.measure == "residual"), generator=generator)
        return method.start(Trial(problem, self.scale, iterations), **options)


def read(solver: Solver, measure: str) -> tuple[float, float]:
    """The measure, infinite for a run that has diverged, and the non-zero fraction of β."""
    problem, optimizer = solver.trial.problem, solver.optimizer
    if not all(param.abs().max() < DIVERGED for param in problem.parameters()):
        return math.inf, 1.0
    with optimizer.solution():
        nonzero = float((problem.beta != 0).double().mean())
        if measure == "objective":
            return problem.objective(), nonzero
        if measure == "duality gap":
            return problem.objective() - problem.lower_bound(), nonzero
    if isinstance(optimizer, SPS | ProjectiveSplitting):
        problem.set_grad()
        return optimizer.residual(), nonzero
    return optimizer.residual(problem.set_grad), nonzero


def run(solver: Solver, measure: str, stops: list[int]) -> dict[str, list[float]]:
    """Measure after these numbers of iterations. The clock stands still meanwhile."""
    problem, rows, seconds, samples, done = solver.trial.problem, [], 0.0, 0, 0
    for stop in stops:
        problem.samples_read, began = 0, time.process_time()
        for _ in range(stop - done):
            solver.iterate()
        seconds, done = seconds + time.process_time() - began, stop
        samples += problem.samples_read
        rows.append((seconds, samples / problem.samples, *read(solver, measure)))
    columns = map(list, zip(*rows, strict=True))
    return dict(zip(("seconds", "epochs", "value", "nonzero"), columns, strict=True))


def iterations_per_second(solver: Solver, seconds: float) -> float:
    solver.iterate()  # it pays for imports, allocations and the longest line search
    began, count = time.process_time(), 0
    while (spent := time.process_time() - began) < seconds or not count:
        solver.iterate()
        count += 1
    return count / spent


def evaluate(experiment: Experiment, method: Method, seconds: float, runs: int) -> dict[str, Any]:
    """Search the method's grid, then run the best setting for about `seconds`."""
    speeds: dict[tuple[Any, Any], float] = {}

    # Lengths come from a pilot run, since SPS-fixed and cosine decay must know them in advance.
    def length(setting: Setting, share: float) -> int:
        kind = setting.get("batch"), setting.get("precondition")
        if kind not in speeds:
            pilot = experiment.start(method, setting, 10**6, seed=0)
            speeds[kind] = iterations_per_second(pilot, PILOT_SHARE * seconds)
        full = seconds * speeds[kind]
        return math.ceil(max(share * full, min(FEWEST_ITERATIONS, full)))

    def score(setting: Setting, share: float) -> float:
        # The objective rises before it falls, so a short run would reward standing still.
        early = share < 1 and experiment.measure == "objective"
        count = length(setting, share)
        solver = experiment.start(method, setting, count, seed=runs)  # no final run has this seed
        return run(solver, "duality gap" if early else experiment.measure, [count])["value"][0]

    settings = method.settings()
    for share, survivors in ROUNDS:
        if len(settings) > survivors:
            scores = [score(setting, share) for setting in settings]
            settings = [settings[index] for index in np.argsort(scores)[:survivors]]
    best, count = settings[0], length(settings[0], 1.0)
    spread = np.r_[np.geomspace(1, count, 18), np.linspace(1, count, 9)]
    stops = np.unique(spread.round().astype(int)).tolist()
    curves = [
        run(experiment.start(method, best, count, seed), experiment.measure, stops)
        for seed in range(runs if method.stochastic else 1)
    ]
    return {"setting": best, "iterations": count, "runs": curves}


def bracket_optimum(problem: DRSLR, seconds: float) -> tuple[float, float]:
    """A proved lower bound and a feasible value, as close as that much time brings them."""
    optimizer = ProjectiveSplitting(problem.param_groups(), regularizers=problem.regularizers())
    lower, upper, began = -math.inf, math.inf, time.process_time()
    while True:
        for _ in range(100):
            optimizer.step(problem.set_grad)
        with optimizer.solution():
            lower, upper = max(lower, problem.lower_bound()), min(upper, problem.objective())
        if upper - lower <= 1e-8 * upper or time.process_time() - began > seconds:
            return lower, upper
