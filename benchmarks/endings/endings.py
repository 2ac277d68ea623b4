"""How the solvers end, held against CVXPY and SciPy.

    python benchmarks/endings/endings.py random --draws 2000
    python benchmarks/endings/endings.py programs          # needs $TORCH_SPS_DATA/programs
    python benchmarks/endings/endings.py speed --variables 20000 --seconds 3   # beside Clarabel

A run ends rightly if it reports success within 1e-5 of the optimum (1e-2 in float32), or raises the
true error. Any other success or error is false. What is left has stalled or met a limit.
"""

import argparse
import collections
import contextlib
import statistics
import time
from collections.abc import Iterator, Sequence

import cvxpy as cp
from ending_problems import Outcome, outcome_of
from ending_programs import programs

#: Up to so many variables, the time is that of calls and not of arithmetic.
_SMALL = 200


def _outcomes(args: argparse.Namespace) -> Iterator[tuple[str, Outcome]]:
    if args.what == "random":
        for seed in range(args.first_seed, args.first_seed + args.draws):
            yield f"seed {seed}", outcome_of(seed)
        return
    for program in programs(args.variables):
        truth = program.truth()
        for seed in (0, *range(args.first_seed, args.first_seed + args.rescalings)):
            yield f"{program.name}, seed {seed}", program.solve(seed, *truth, args.seconds)


def _speed(args: argparse.Namespace) -> None:
    """Our time includes building the optimizer. Clarabel's is what it reports of itself."""
    right, ratios, every = 0, [], list(programs(args.variables))
    next(p for p in every if len(p.q) > _SMALL).solve(0, "", 0, args.seconds)  # pays for imports
    for program in every:
        truth, problem, began = program.truth(), program.in_cvxpy(), time.perf_counter()
        outcome, seconds = program.solve(0, *truth, args.seconds), time.perf_counter() - began
        began = time.perf_counter()
        with contextlib.suppress(cp.SolverError):
            problem.solve("CLARABEL")
        with_cvxpy = time.perf_counter() - began
        theirs = problem.solver_stats.solve_time if problem.status else with_cvxpy
        right += (is_right := outcome.is_right and seconds <= args.seconds)
        ratios += [(seconds / theirs, seconds / with_cvxpy)] * (len(program.q) > _SMALL)
        note = "FALSE" if outcome.is_false else "" if is_right else "short"
        print(f"{program.name}: {seconds:.3f} s, Clarabel {theirs:.3f} s {note}", flush=True)
    print(f"{right} of {len(every)} ended rightly within {args.seconds:g} s.")
    for peer, own in zip(("Clarabel", "it with CVXPY"), zip(*ratios, strict=True), strict=True):
        mean = statistics.geometric_mean(own)
        print(
            f"Above {_SMALL} variables, over {peer}: {mean:.1f}, {min(own):.1f} to {max(own):.0f}"
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["random", "programs", "speed"])
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--variables", type=int, default=1000, help="the most of a public program")
    parser.add_argument("--rescalings", type=int, default=2, help="of each public program")
    parser.add_argument("--seconds", type=float, default=20, help="for each public program")
    args = parser.parse_args(argv)
    if args.what == "speed":
        return _speed(args)
    rows: dict[tuple[str, ...], list[Outcome]] = collections.defaultdict(list)
    for name, outcome in _outcomes(args):
        kind = outcome.kind if outcome.truth == "optimal" else "no solution"
        rows[kind, outcome.solver, str(outcome.dtype).removeprefix("torch.")].append(outcome)
        if not outcome.is_right:
            print(f"{'FALSE' if outcome.is_false else 'short'}: {name}: {outcome}", flush=True)
    print("| problems | solver | precision | runs | ended rightly | false | median steps |")
    print("|---|---|---|---|---|---|---|")
    for key, outcomes in sorted(rows.items()):
        right, false = sum(o.is_right for o in outcomes), sum(o.is_false for o in outcomes)
        steps = statistics.median([o.steps for o in outcomes if o.steps] or [0])
        print(f"| {' | '.join(key)} | {len(outcomes)} | {right} | {false} | {steps:.0f} |")


if __name__ == "__main__":
    main()
