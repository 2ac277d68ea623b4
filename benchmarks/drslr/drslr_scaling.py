"""How DRSLR's cost grows with the data, on synthetic sets of known sizes. Needs glibc.

    python benchmarks/drslr/drslr_scaling.py                # all of them
    python benchmarks/drslr/drslr_scaling.py a9a a9a-x10

A pass is one gradient of every sample with the optimizer's work for it: for ps, about half an
iteration. Memory is the growth of a fresh process's peak, from set-up on, plus the data itself.
"""

import argparse
import ctypes
import multiprocessing
import statistics
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torch_sps.estimators import RobustLogisticRegression, RobustLogisticRegressionCV
from torch_sps.problems import DRSLR

sys.path.append(str(Path(__file__).parents[2] / "examples"))
sys.path.append(str(Path(__file__).parents[1] / "steps"))
from drslr_methods import BATCH_SIZE, METHODS, Run, proved_gap
from step_scaling import peak_bytes

#: Rows, columns, and entries in a row.
SIZES = {
    "a9a": (32_561, 123, 14),
    "a9a-x10": (325_610, 123, 14),
    "susy": (2_000_000, 18, 18),
    "real-sim": (72_309, 20_958, 51),
}
ITERATIONS = {"sps": 8000, "ps": 100}
STRETCHES = 10


def synthetic(rows: int, width: int, entries: int) -> tuple[Any, np.ndarray]:
    """Rows of about unit length with noisy linear labels. Like words, few columns are common."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, entries)) / entries**0.5
    if entries < width:
        edges = np.arange(entries + 1) + np.geomspace(1, width - entries + 1, entries + 1) - 1
        columns = rng.integers(edges[:-1].astype(int), edges[1:].astype(int), features.shape)
        offsets = entries * np.arange(rows + 1)
        parts = features.ravel(), columns.ravel(), offsets
        features = scipy.sparse.csr_matrix(parts, shape=(rows, width))
    return features, features @ rng.standard_normal(width) > 0.3 * rng.standard_normal(rows)


def solve(
    features: Any, labels: np.ndarray, name: str, iterations: int, batch: int | None = None
) -> tuple[float, DRSLR]:
    """The seconds for a pass, as the median of several stretches, and the trained problem."""
    method = METHODS[name]
    problem = DRSLR(features, labels, adversary=method.adversary, precondition=True)
    run = Run(problem, iterations, batch)
    solver, seconds = method.start(run), []
    for _ in range(STRETCHES):
        began = time.perf_counter()
        for _ in range(iterations // STRETCHES):
            solver.iterate()
        seconds.append((time.perf_counter() - began) / (iterations // STRETCHES))
    solver.optimizer.finalize()
    gradients = 1 if method.exact else problem.samples // run.batch_size
    return statistics.median(seconds) / 2 * gradients, problem


def measure(
    size: tuple[int, int, int], name: str, batch: int | None
) -> tuple[float, float, float, float]:
    """Seconds a pass, the data's bytes, the bytes in all, and the proved gap at the end."""
    torch.manual_seed(0)
    solve(*synthetic(BATCH_SIZE, *size[1:]), name, STRETCHES)  # loads the code
    features, labels = synthetic(*size)
    sparse = scipy.sparse.issparse(features)
    arrays = [features.data, features.indices, features.indptr] if sparse else [features]
    data = sum(array.nbytes for array in arrays)
    ctypes.CDLL(None).malloc_trim(0)  # or small runs would fit unseen in memory already freed
    before = peak_bytes(reset=True)
    seconds, problem = solve(features, labels, name, ITERATIONS[name], batch)
    return seconds, data, data + peak_bytes() - before, proved_gap(problem)


def measure_estimator(size: tuple[int, int, int], kind: Any) -> tuple[float, float]:
    """The seconds and the bytes of a whole fit."""
    kind().fit(*synthetic(BATCH_SIZE, *size[1:]))  # loads the code
    features, labels = synthetic(*size)
    ctypes.CDLL(None).malloc_trim(0)
    before, began = peak_bytes(reset=True), time.perf_counter()
    kind().fit(features, labels)
    return (
        time.perf_counter() - began,
        features.data.nbytes + features.indices.nbytes + peak_bytes() - before,
    )


def estimators() -> None:
    for kind in (RobustLogisticRegression, RobustLogisticRegressionCV):
        results = []
        for size in ("a9a", "a9a-x10"):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                results.append(pool.apply(measure_estimator, (SIZES[size], kind)))
        (seconds, peak), (longer, higher) = results
        print(
            f"{kind.__name__}: {seconds:.2f} s and {peak / 1e6:.0f} MB; with ten times the rows, "
            f"{longer / seconds:.1f} and {higher / peak:.1f} times that"
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sizes", nargs="*", help=f"any of {', '.join(SIZES)}")
    parser.add_argument("--batch-size", type=int, help="for sps, in place of the default")
    parser.add_argument("--estimators", action="store_true", help="time their whole fits instead")
    args = parser.parse_args(argv)
    if args.estimators:
        estimators()
        return
    sizes = args.sizes or list(SIZES)
    if unknown := set(sizes) - SIZES.keys():
        parser.error(f"unknown sizes {sorted(unknown)}; choose from {', '.join(SIZES)}")
    print("method  size        ms a pass   data MB   peak MB   proved gap   growth: time, memory")
    for name in ITERATIONS:
        results = {}
        for size in sizes:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                results[size] = pool.apply(measure, (SIZES[size], name, args.batch_size))
            seconds, data, peak, gap = results[size]
            line = (
                f"{name:<8}{size:<10}{seconds * 1e3:>11.1f}{data / 1e6:>10.1f}{peak / 1e6:>10.1f}"
            )
            base = results.get(size.removesuffix("-x10")) if size.endswith("-x10") else None
            growth = f"{seconds / base[0]:>15.1f}{peak / base[2]:>8.1f}" if base else ""
            print(f"{line}{gap:>13.1e}{growth}", flush=True)


if __name__ == "__main__":
    main()
