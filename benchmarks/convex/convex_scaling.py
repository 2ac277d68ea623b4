"""The time and memory of one of AdaN's inner iterations, at one size and at ten times that size.

An iteration is a linear solve and what goes with it. Each size runs in a process of its own, on one
thread. Memory is the growth of the peak resident size during the first step.
"""

import argparse
import itertools
import multiprocessing
import resource
import time
import warnings
from collections.abc import Sequence
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from convex_problem import Problem
from convex_regressions import logistic
from convex_structures import trend_filter

from torch_sps.proximal_newton._system import System


def sparse_logistic(size: int) -> Problem:
    """As many samples as features, with twenty features in each."""
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(size), 20), rng.integers(size, size=20 * size)
    X = scipy.sparse.csr_matrix((rng.normal(size=20 * size), places), shape=(size, size))
    y = np.sign(X @ (rng.normal(size=size) * (rng.random(size) < 0.1)) + rng.normal(size=size))
    return logistic(X, y, 2 / size)


PROBLEMS = {"trend filter (a band)": trend_filter, "ℓ1 logistic (products)": sparse_logistic}


def measure(name: str, size: int) -> tuple[float, float]:
    """Milliseconds for an iteration, and MiB."""
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse CSR tensor support")
    optimizer, closure = PROBLEMS[name](300).optimizer()
    optimizer.step(closure)
    problem = PROBLEMS[name](size)
    factor, solves = System.factor, itertools.count()

    def counted(*arguments: Any) -> Any:
        next(solves)
        return factor(*arguments)

    peak, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    with mock.patch.object(System, "factor", counted):
        optimizer, closure = problem.optimizer()
        optimizer.step(closure)
    seconds = time.process_time() - began
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak
    return 1000 * seconds / next(solves), grown / 1024


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000, help="the smaller (default: 20000)")
    size = parser.parse_args(argv).size
    print("| problem | variables | an iteration | memory |\n|---|---|---|---|")
    for name in PROBLEMS:
        for variables in (size, 10 * size):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                milliseconds, memory = pool.apply(measure, (name, variables))
            print(f"| {name} | {variables:,} | {milliseconds:.3g} ms | {memory:.0f} MiB |")


if __name__ == "__main__":
    main()
