"""Reproduce the SPS paper's experiments on distributionally robust sparse logistic regression.

    python benchmarks/paper/paper.py FILE [FILE ...] [--seconds 1] [--out out]

Each LIBSVM file gets two experiments:

    δ = 1     the paper's settings, from a random start, measured by the residual
    δ = 0.01  a problem whose solution is not zero, measured by the true objective gap. All methods
              get the library's scale on γ, and the defaults of examples/drslr.py join in.

A file takes about 250 times --seconds. Times are the CPU time of one thread, and leave out
measuring. Results are kept in OUT/paper.json, so a second call only draws; delete it to measure
again.
"""

import argparse
import functools
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from paper_methods import Problem, methods_as_published, methods_with_defaults
from paper_report import TITLES, draw, print_tables
from paper_runs import Experiment, bracket_optimum, evaluate

from torch_sps.problems import load_libsvm

REFERENCE_SHARE = 20  # the time for finding the optimum, against that of a run


def study(
    data: Any, record: dict[str, Any], args: argparse.Namespace, save: Callable[[], object]
) -> None:
    """Fill in what `record` lacks, saving after each method."""
    published, useful = (
        functools.cache(functools.partial(Problem, data.features, data.labels, delta=delta))
        for delta in (1.0, 0.01)
    )
    if "optimum" not in record:
        seconds = REFERENCE_SHARE * args.seconds
        record["optimum"] = bracket_optimum(useful(precondition=True), seconds)
    for experiment, methods in [
        (Experiment(published, 1.0, "residual"), methods_as_published()),
        (Experiment(useful, None, "objective"), methods_with_defaults(len(data.labels))),
    ]:
        results = record.setdefault(experiment.measure, {})
        for method in methods:
            if method.name not in results:
                print(f"  {TITLES[experiment.measure]}: {method.name}", flush=True)
                results[method.name] = evaluate(experiment, method, args.seconds, args.runs)
                save()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", type=Path, help="LIBSVM files with two classes")
    parser.add_argument("--seconds", type=float, default=1.0, help="the length of a run (1)")
    parser.add_argument("--runs", type=int, default=10, help="of each stochastic method (10)")
    parser.add_argument("--out", type=Path, default="out", help="for figures and results (out)")
    args = parser.parse_args(argv)
    if not 0 < args.seconds < math.inf or args.runs < 1:
        parser.error("--seconds and --runs must be more than zero")
    cache = args.out / "paper.json"
    try:
        datasets = [load_libsvm(path) for path in args.files]
        args.out.mkdir(parents=True, exist_ok=True)
        records = json.loads(cache.read_text()) if cache.exists() else {}
    except json.JSONDecodeError:
        parser.error(f"{cache} is damaged; delete it")
    except (OSError, ValueError) as error:
        parser.error(str(error))

    def save() -> None:
        draft = cache.with_suffix(".tmp")
        draft.write_text(json.dumps(records))
        draft.replace(cache)

    studies, threads = [], torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for path, data in zip(args.files, datasets, strict=True):
            print(path.name)
            with path.open("rb") as file:
                digest = hashlib.sha256()
                while chunk := file.read(2**20):
                    digest.update(chunk)
            key = f"{digest.hexdigest()}, {args.runs} runs of {args.seconds} s"
            record = records.setdefault(key, {})
            study(data, record, args, save)
            studies.append((path.name, record))
    finally:
        torch.set_num_threads(threads)
    print_tables(studies)
    draw(studies, args.out)


if __name__ == "__main__":
    main()
