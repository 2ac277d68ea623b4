"""The Newton methods and their peers on NIST's 54 runs: who solves them, and whose word is good.

    python benchmarks/newton/newton_nist.py [--methods AdaN LBFGS] [--units 1e6] [--names Misra1a]

A run is solved if its sum of squares, in float64, is within 1e-6 of the certified one (1e-2 after a
run in float32). A success is false if SciPy, in float64, goes on from it to a loss 0.1 % lower.
"""

import argparse
import collections
import time
import warnings
from collections.abc import Callable, Sequence

import nist
import torch
from torch import Tensor

import torch_sps
from torch_sps.foundation.endings import SOLVED, ConvergenceWarning, NoSolutionError

METHODS = ("AdaN", "LevenbergMarquardt", "AdaNPlus", "Newton", "CubicNewton", "AICN", "LBFGS")
#: Two sums of squares cannot be told apart by less: that of Lanczos1 is 1e-25.
FLOOR = 1e-22


def minimize(method: str, b: Tensor, loss: Callable[[], Tensor], steps: int) -> str:
    """Run one method with its defaults, and return its status."""
    if method == "LBFGS":
        return _lbfgs(b, loss, steps)
    optimizer = getattr(torch_sps, method)([b])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for _ in range(steps):
            try:
                optimizer.step(loss)
            except NoSolutionError:
                return "error"
            if optimizer.converged:
                break
    return optimizer.status


def _lbfgs(b: Tensor, loss: Callable[[], Tensor], steps: int) -> str:
    """With its tolerances off, which solves the most. It has no status."""
    optimizer = torch.optim.LBFGS(
        [b], max_iter=steps, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    try:
        optimizer.step(closure)
    except (RuntimeError, IndexError):  # its line search overflows
        return "error"
    return "none"


def judge(
    data: nist.Regression, start: int, method: str, dtype: torch.dtype, units: float, steps: int
) -> tuple[str, bool, bool, float]:
    """The status, whether the run is solved, whether it is a false success, and its seconds.

    The loss is divided by `units`, and one parameter is multiplied by it.
    """
    factors = torch.ones(len(data.certified), dtype=dtype)
    factors[start] = units
    b = (data.starts[start].to(dtype) * factors).requires_grad_()
    began = time.process_time()
    status = minimize(method, b, lambda: data.loss(b / factors) / units, steps)
    seconds, found = time.process_time() - began, (b.detach() / factors).double()
    loss, slack = float(data.loss(found)), 1e-6 if dtype == torch.float64 else 1e-2
    solved = loss <= data.sum_of_squares * (1 + slack) + FLOOR
    suspect = status in SOLVED and loss > data.sum_of_squares * 1.001 + FLOOR
    false = suspect and float(data.loss(data.scipy_from(found))) < 0.999 * loss - FLOOR
    return status, solved, false, seconds


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["AdaN", "LBFGS"])
    parser.add_argument("--names", nargs="+", choices=nist.MODELS, default=list(nist.MODELS))
    parser.add_argument("--units", type=float, default=1.0, help="of the loss and one parameter")
    parser.add_argument("--steps", type=int, default=1000, help="the most in one run (1000)")
    args = parser.parse_args(argv)
    if not args.units > 0:
        parser.error("--units must be positive")
    try:
        runs = [(nist.load(name), start) for name in args.names for start in (0, 1)]
    except OSError as error:
        parser.error(f"{error}. Set TORCH_SPS_DATA to the folder that holds nist/.")
    print("| method | precision | solved | false successes | statuses | seconds | not solved |")
    print("|---|---|---|---|---|---|---|")
    for method in args.methods:
        for dtype in (torch.float64, torch.float32):
            results = [judge(*run, method, dtype, args.units, args.steps) for run in runs]
            statuses, solved, false, seconds = zip(*results, strict=True)
            counts = ", ".join(f"{n} {name}" for name, n in collections.Counter(statuses).items())
            missed = [
                f"{d.name}/{s + 1}" for (d, s), ok in zip(runs, solved, strict=True) if not ok
            ]
            print(
                f"| {method} | {str(dtype).removeprefix('torch.')} | {sum(solved)} of {len(runs)} "
                f"| {sum(false)} | {counts} | {sum(seconds):.1f} | {' '.join(missed)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
