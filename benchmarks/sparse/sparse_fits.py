"""GaussNewton on large sparse fits, beside SciPy's least_squares with the pattern given by hand.

    python benchmarks/sparse/sparse_fits.py            # intel.g2o needs $TORCH_SPS_DATA
    python benchmarks/sparse/sparse_fits.py --growth   # at one and at ten times the size

SciPy gets the best of four settings: the quickest that reaches our loss, or else the lowest.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
import resource
import time
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
import torch
from sparse_problems import Fit, bratu, bundle, intel, laps

from torch_sps import GaussNewton

DRAWN = {"pose graph": laps, "bundle adjustment": bundle, "Bratu's equation": bratu}


def ours(fit: Fit) -> tuple[float, float, str]:
    """The seconds, the loss and the status."""
    x, began = fit.start.clone().requires_grad_(), time.perf_counter()
    result = GaussNewton([x]).solve(lambda: fit.residuals(x))
    assert result.loss is not None
    return time.perf_counter() - began, result.loss, result.status


def by_scipy(fit: Fit, goal: float, seconds: float) -> tuple[float, float]:
    """The seconds until the loss is at most `goal`, or the limit, and the loss then."""

    def run(x_scale: str | float, accuracy: float) -> tuple[float, float]:
        least, began = np.inf, time.perf_counter()

        def residuals(x: np.ndarray) -> np.ndarray:
            nonlocal least
            values = fit.residuals(torch.from_numpy(x)).numpy()
            least = min(least, values @ values)
            if least <= goal or time.perf_counter() - began > seconds:
                raise TimeoutError
            return values

        options = {"atol": accuracy, "btol": accuracy}
        with contextlib.suppress(TimeoutError):
            scipy.optimize.least_squares(
                residuals,
                fit.start.numpy(),
                jac_sparsity=fit.pattern(),
                x_scale=x_scale,
                ftol=1e-12,
                xtol=None,
                gtol=None,
                tr_options=options,
            )
        return time.perf_counter() - began, least

    runs = itertools.starmap(run, itertools.product((1.0, "jac"), (1e-6, 1e-10)))
    return min(runs, key=lambda pair: (max(pair[1], goal), pair[0]))


def compare(unknowns: int, seed: int, seconds: float) -> None:
    fits = {"Intel pose graph": intel()} if "TORCH_SPS_DATA" in os.environ else {}
    fits |= {name: draw(unknowns, seed) for name, draw in DRAWN.items()}
    print("| problem | unknowns | GaussNewton | its loss | SciPy | its loss |\n" + "|---" * 6 + "|")
    for name, fit in fits.items():
        time_taken, loss, status = ours(fit)
        goal = loss * (1 + 1e-5) + 1e-12 * float(fit.residuals(fit.start).square().sum())
        theirs, their_loss = by_scipy(fit, goal, seconds)
        print(
            f"| {name} | {len(fit.start):,} | {time_taken:.2f} s, {status} | {loss:.6g} "
            f"| {theirs:.2f} s | {their_loss:.6g} |",
            flush=True,
        )


def cost(name: str, unknowns: int, seed: int) -> list[float]:
    """Our seconds and MB, and the seconds and entries of one factorization of JᵀJ by SciPy."""
    ours(bratu(400))
    fit, before = DRAWN[name](unknowns, seed), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = ours(fit)[0]
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    gram = (fit.pattern().T @ fit.pattern() + scipy.sparse.eye_array(len(fit.start))).tocsc()
    began = time.perf_counter()
    factors = scipy.sparse.linalg.splu(gram, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return [seconds, memory, time.perf_counter() - began, factors.nnz]


def growth(unknowns: int, seed: int) -> None:
    print(
        "| problem | seconds | MB | a factorization's seconds | its entries |\n" + "|---" * 5 + "|"
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in DRAWN:
            small, large = (pool.apply(cost, (name, k * unknowns, seed)) for k in (1, 10))
            cells = (f"{b:.3g} (×{b / a:.0f})" for a, b in zip(small, large, strict=True))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--unknowns", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=10, help="for each of SciPy's runs")
    parser.add_argument("--growth", action="store_true")
    args = parser.parse_args(argv)
    if args.growth:
        growth(args.unknowns, args.seed)
    else:
        ours(bratu(400))  # the first run pays for imports
        compare(args.unknowns, args.seed, args.seconds)


if __name__ == "__main__":
    main()
