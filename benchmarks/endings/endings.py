"""How the solvers end, held against CVXPY and SciPy.

    python benchmarks/endings/endings.py random --draws 2000
    python benchmarks/endings/endings.py programs          # needs $TORCH_SPS_DATA/programs

A run ends rightly if it reports success within 1e-5 of the optimum (1e-2 in float32), or raises the
true error. Any other success or error is false. What is left has stalled or met a limit.
"""

import argparse
import collections
import statistics
from collections.abc import Iterator, Sequence

from ending_problems import Outcome, outcome_of
from ending_programs import programs


def _outcomes(args: argparse.Namespace) -> Iterator[tuple[str, Outcome]]:
    if args.what == "random":
        for seed in range(args.first_seed, args.first_seed + args.draws):
            yield f"seed {seed}", outcome_of(seed)
        return
    for program in programs(args.variables):
        truth = program.by_cvxpy()
        for seed in (0, *range(args.first_seed, args.first_seed + args.rescalings)):
            yield f"{program.name}, seed {seed}", program.solve(seed, *truth, args.seconds)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["random", "programs"])
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--variables", type=int, default=1000, help="the most of a public program")
    parser.add_argument("--rescalings", type=int, default=2, help="of each public program")
    parser.add_argument("--seconds", type=float, default=20, help="for each public program")
    args = parser.parse_args(argv)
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
