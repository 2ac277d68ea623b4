"""Our solvers against CVXPY with Clarabel: the time to a relative gap of 1e-4 on DRSLR.

    python benchmarks/drslr/drslr_speed.py a9a

Files are LIBSVM files, looked for in $TORCH_SPS_DATA too. Times include set-up, but not reading the
file. Every gap is that of the returned β, against the lowest objective that any solver reached.
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import torch

from torch_sps import ProjectiveSplitting
from torch_sps.estimators import RobustLogisticRegression
from torch_sps.problems import DRSLR, LabeledData, load_libsvm

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from drslr_methods import METHODS, Run, Solver, checkpoints, full_batch, proved_gap

GAP = 1e-4
MOST_ITERATIONS = 8000
CHECK_EVERY = 10

#: Seconds, iterations and the objective.
Result = tuple[float, int, float]


def clarabel(data: LabeledData, tolerance: float | None) -> Result:
    problem = DRSLR(data.features, data.labels)
    began = time.perf_counter()
    lam, beta = cp.Variable(), cp.Variable(len(problem.beta))
    margins = cp.multiply(data.labels, data.features @ beta)
    worst_case = cp.logistic(2 * margins) - margins + cp.abs(margins - problem.kappa * lam)
    rest = (problem.delta - problem.kappa) * lam + problem.l1 * cp.norm1(beta)
    model = cp.Problem(cp.Minimize(cp.mean(worst_case) + rest), [cp.SOC(lam / 2, beta)])
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    model.solve(solver=cp.CLARABEL, **dict.fromkeys(names if tolerance else (), tolerance))
    seconds = time.perf_counter() - began
    problem.beta.data = torch.tensor(beta.value)
    return seconds, model.solver_stats.num_iters, problem.objective()


def until_target(
    data: LabeledData, start: Callable[[Run], Solver], target: float, precondition: bool = True
) -> Result:
    """Run until the objective is at the target. The checks are not on the clock."""
    began = time.perf_counter()
    problem = DRSLR(data.features, data.labels, precondition=precondition)
    solver = start(Run(problem, MOST_ITERATIONS))
    seconds, done, objective = 0.0, 0, float("inf")
    while objective > target and done < MOST_ITERATIONS:
        for _ in range(CHECK_EVERY):
            solver.iterate()
        seconds, done = seconds + time.perf_counter() - began, done + CHECK_EVERY
        with solver.optimizer.solution():
            objective = problem.objective()
        began = time.perf_counter()
    return seconds, done, objective


def until_proved(data: LabeledData) -> Result:
    """Run as the example does, until the dual bound proves the gap. The checks count."""
    began = time.perf_counter()
    problem = DRSLR(data.features, data.labels, precondition=True)
    solver, done = METHODS["ps"].start(Run(problem, MOST_ITERATIONS)), 0
    for stop in checkpoints(MOST_ITERATIONS):
        for _ in range(stop - done):
            solver.iterate()
        done = stop
        with solver.optimizer.solution():
            if proved_gap(problem) <= GAP:
                break
    solver.optimizer.finalize()
    return time.perf_counter() - began, done, problem.objective()


def estimator(data: LabeledData) -> Result:
    """The same problem in scikit-learn's units. The fit ends on its proof."""
    problem, began = DRSLR(data.features, data.labels), time.perf_counter()
    options: dict[str, Any] = {"flip_cost": 2 * problem.kappa, "l1": problem.l1 / 2, "tol": GAP}
    model = RobustLogisticRegression(problem.delta, fit_intercept=False, **options)
    model.fit(data.features, data.labels)
    seconds = time.perf_counter() - began
    problem.beta.data = torch.tensor(model.coef_[0] / 2)
    return seconds, model.n_iter_[0], problem.objective()


def published(run: Run) -> Solver:
    rho = 0.9 / run.problem.lipschitz()
    return full_batch(ProjectiveSplitting, run, accelerate=False, rho=rho, tau=1, dual_scale=1)


def compare(data: LabeledData, repeats: int) -> dict[str, Result]:
    def median(solve: Callable[[], Result]) -> Result:
        return statistics.median_low(solve() for _ in range(repeats))

    results = {"Clarabel": clarabel(data, None), "Clarabel, tolerances 1e-4": clarabel(data, GAP)}
    proved = median(lambda: until_proved(data))
    target = (1 + GAP) * min(results["Clarabel"][2], proved[2])
    return results | {
        "RobustLogisticRegression": median(lambda: estimator(data)),
        "ps": median(lambda: until_target(data, METHODS["ps"].start, target)),
        "ps, until it proves the gap": proved,
        "ps as published": until_target(data, published, target, precondition=False),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--repeats", type=int, default=5, help="runs of ps to take the median of")
    args = parser.parse_args(argv)
    for path in args.files:
        found = path if path.exists() else os.environ.get("TORCH_SPS_DATA", ".") / path
        results = compare(load_libsvm(found), args.repeats)
        best = min(objective for *_, objective in results.values())
        print(f"{path.name:<30}{'seconds':>9}{'iterations':>12}{'gap':>10}{'speed-up':>10}")
        for name, (seconds, iterations, objective) in results.items():
            gap, ratio = objective / best - 1, results["Clarabel"][0] / seconds
            print(f"{name:<30}{seconds:>9.2f}{iterations:>12}{gap:>10.1e}{ratio:>10.1f}")


if __name__ == "__main__":
    main()
