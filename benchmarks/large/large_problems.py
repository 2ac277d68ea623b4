"""`ProjectiveSplitting` at sizes where people leave CVXPY: the time to a relative gap of 1e-4.

    python benchmarks/large/large_problems.py [PART OF A NAME ...]

Times are CPU seconds on one thread, set-up included and checks not. Each solver is stopped at its
limit. Gaps are from the lowest objective that any solver reached, ours being run to its limit.
a9a is looked for in $TORCH_SPS_DATA.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from skimage import data, restoration
from threadpoolctl import threadpool_limits

from torch_sps import ProjectiveSplitting

sys.path.append(str(Path(__file__).parents[1] / "convex"))
from convex_catalogue import LARGE
from convex_problem import Problem
from convex_structures import denoising

GAP = 1e-4
#: Seconds, iterations and the objective.
Result = tuple[float, int, float]


def image(side: int = 512) -> Problem:
    return denoising(clean=data.camera()[:side, :side] / 255)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "isotropic TV, 512 × 512": image,
    **{name: make for name, make in LARGE.items() if "reuters" not in name},
}


def ours(problem: Problem, limit: float) -> list[Result]:
    """The results after every tenth iteration, or more rarely in a long run."""
    began, seconds, done, results = time.process_time(), 0.0, 0, []
    optimizer, closure = problem.optimizer(ProjectiveSplitting)
    while seconds < limit and not optimizer.converged:
        for _ in range(count := max(10, done // 10)):
            optimizer.step(closure)
        seconds, done = seconds + time.process_time() - began, done + count
        with optimizer.solution(), torch.no_grad():
            results.append(
                (seconds, done, optimizer.penalty() + float(closure() if closure else 0))
            )
        began = time.process_time()
    return results


def timed(problem: Problem, solve: Callable[[], Sequence[Any]]) -> Result:
    began = time.process_time()
    values = solve()
    return time.process_time() - began, 0, problem.judge(values)[0]


def clarabel(name: str, limit: int) -> Result:
    """Runs in a process of its own, which the system stops at the limit."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    problem = PROBLEMS[name]()
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 1 + limit,) * 2)
    loose = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), GAP / 10)
    return timed(
        problem, lambda: problem.solve_by_cvxpy(solver="CLARABEL", max_threads=1, **loose)[0]
    )


def specialist(name: str, problem: Problem, best: float) -> list[Result]:
    """With its defaults. scikit-image's stop early, so it then gets ever more iterations."""
    if problem.specialist is None:
        return []
    if "TV" not in name:
        problem.specialist[1]()  # skglm compiles at its first call
    results, count = [timed(problem, problem.specialist[1])], 200
    while "TV" in name and results[-1][2] > best * (1 + GAP) and count <= 1600:
        assert problem.loss is not None
        zero = torch.tensor(problem.start[0], requires_grad=True)
        noisy = -torch.autograd.grad(problem.loss(zero), zero)[0].numpy()

        def denoise(noisy: Any = noisy, count: int = count) -> list[Any]:
            return [restoration.denoise_tv_chambolle(noisy, eps=0, max_num_iter=count).clip(0, 1)]

        results.append(timed(problem, denoise))
        count *= 2
    return results


def cell(result: Result, best: float) -> str:
    seconds, iterations, objective = result
    steps = f", {iterations} iterations" if iterations else ""
    return f"{seconds:.2g} s (gap {objective / best - 1:.0e}{steps})"


def row(name: str, limit: float, cvxpy_limit: int) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        try:
            general = [pool.submit(clarabel, name, cvxpy_limit).result()]
        except BrokenExecutor:
            general = []
    problem = PROBLEMS[name]()
    path = ours(problem, limit)
    special = specialist(name, problem, min(result[2] for result in path + general))
    best = min(result[2] for result in path + general + special)
    reached = next((result for result in path if result[2] <= best * (1 + GAP)), path[-1])
    cells = [
        cell(reached, best),
        cell(general[0], best) if general else f"stopped at {cvxpy_limit} s",
        "; ".join(cell(result, best) for result in special),
    ]
    return f"| {name} | {' | '.join(cells)} |"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--limit", type=float, default=15, help="seconds for ours")
    parser.add_argument("--cvxpy-limit", type=int, default=60, help="seconds for CVXPY")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    print(
        "| problem | `ProjectiveSplitting` | CVXPY with Clarabel | specialist |\n|---|---|---|---|"
    )
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours(image(8), 1e-9)  # first calls import much
        for name in PROBLEMS:
            if any(part in name for part in args.names):
                print(row(name, args.limit, args.cvxpy_limit), flush=True)


if __name__ == "__main__":
    main()
