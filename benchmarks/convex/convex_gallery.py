"""AdaN with default options on textbook convex problems, beside CVXPY and the specialists.

Everyone's answer is judged by the same objective and constraints, and timed in CPU seconds from
the data to the answer. The small problems run to their ends. On the large ones AdaN's clock is also
read when the gap first falls to 1e-4. Sets from LIBSVM are read from the folder TORCH_SPS_DATA.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from convex_catalogue import LARGE, SMALL
from convex_problem import Problem, values_of
from threadpoolctl import threadpool_limits

#: For the optimum, CVXPY runs once more with these. Clarabel is slow on semidefinite cones.
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
TIGHT_SEMIDEFINITE = {"solver": "SCS", "eps": 1e-10, "max_iters": 20_000}
SEMIDEFINITE = ("graphical", "correlation", "digits")


class Result(NamedTuple):
    seconds: float
    objective: float
    violation: float

    def gap(self, optimum: float) -> float:
        return abs(self.objective - optimum) / abs(optimum)

    def cell(self, optimum: float) -> str:
        return f"{self.seconds:.2g} s, {max(self.gap(optimum), self.violation):.0e}"


def timed(problem: Problem, solve: Callable[[], Sequence[Any]]) -> Result:
    began = time.process_time()
    values = solve()
    return Result(time.process_time() - began, *problem.judge(values))


def run_adan(problem: Problem) -> tuple[list[Result], str]:
    """The result after each step, and the status. The clock stops while a result is judged."""
    began, results = time.process_time(), []
    optimizer, closure = problem.optimizer()
    while not optimizer.converged:
        optimizer.step(closure)
        seconds = time.process_time() - began
        results.append(Result(seconds, *problem.judge(values_of(optimizer))))
        began = time.process_time() - seconds
    return results, optimizer.status


def run_cvxpy(problem: Problem, **options: Any) -> Result | None:
    from cvxpy import SolverError

    try:
        return timed(problem, lambda: problem.solve_by_cvxpy(**options)[0])
    except SolverError:
        return None


def run_specialist(problem: Problem) -> Result | None:
    if problem.specialist is None:
        return None
    problem.specialist[1]()  # skglm compiles at its first call
    return timed(problem, problem.specialist[1])


def row(name: str, problem: Problem, with_cvxpy: bool) -> str:
    results, status = run_adan(problem)
    ours, specialist = results[-1], run_specialist(problem)
    if name in SMALL:
        tight = TIGHT_SEMIDEFINITE if any(word in name for word in SEMIDEFINITE) else TIGHT
        optimum = problem.solve_by_cvxpy(**tight)[1]
        general = run_cvxpy(problem) if with_cvxpy else None
        first = []
    else:
        # CVXPY's default for a QP is OSQP, which ends far from the optimum on some of these.
        general = run_cvxpy(problem, solver="CLARABEL", tol_gap_rel=1e-4) if with_cvxpy else None
        optimum = min(result.objective for result in (ours, general, specialist) if result)
        first = [f"{next(r.seconds for r in results if r.gap(optimum) <= 1e-4):.2g} s"]
    peer = (
        problem.specialist and specialist and f"{problem.specialist[0]} {specialist.cell(optimum)}"
    )
    cells = [
        name,
        f"{problem.size:,}",
        *first,
        ours.cell(optimum) + ("" if status == "tolerance" else f" ({status})"),
        general.cell(optimum) if general else "fails" if with_cvxpy else "",
        peer or "",
    ]
    return f"| {' | '.join(cells)} |"


def main(argv: Sequence[str] | None = None) -> list[str]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the problems with one of these in the name")
    parser.add_argument("--large", action="store_true", help="the large problems, not the small")
    parser.add_argument("--no-cvxpy", action="store_true", help="do not time CVXPY")
    args = parser.parse_args(argv)
    chosen = {
        name: build
        for name, build in (LARGE if args.large else SMALL).items()
        if not args.words or any(word in name for word in args.words)
    }
    if not chosen:
        parser.error(f"no problem has any of {args.words} in its name")

    first = ["AdaN to 1e-4"] if args.large else []
    header = ["problem", "variables", *first, "AdaN", "CVXPY", "specialist"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    rows = []
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table shows how far each peer got
        run_adan(warm_up := SMALL["Huber regression, diabetes"]())  # first calls import much
        run_cvxpy(warm_up)
        for name, build in chosen.items():
            try:
                problem = build()
            except FileNotFoundError:
                print(f"| {name} | not in TORCH_SPS_DATA |")
                continue
            rows.append(row(name, problem, not args.no_cvxpy))
            print(rows[-1], flush=True)
    return rows


if __name__ == "__main__":
    main()
