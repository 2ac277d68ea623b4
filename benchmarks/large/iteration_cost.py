"""What an iteration of `ProjectiveSplitting` costs beside its closure, and how that grows.

    python benchmarks/large/iteration_cost.py [overhead] [growth]

All on one thread. Overhead is the wall time of a step less that of the closure and its backward
pass. Growth is measured on image denoising, in a fresh process for each size.
"""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps import ProjectiveSplitting, prox


def overhead(operators: Sequence[prox.Prox], tensors: int = 1, repeats: int = 7) -> float:
    """The mean milliseconds over 200 iterations, each at the quickest of its repeats."""
    generator = torch.Generator().manual_seed(0)
    left, right = torch.randn(2, 50, 50, generator=generator).double()
    A, b = left * torch.logspace(0, -3, 50) @ right, left[0]
    runs: list[list[float]] = []
    inside: list[float] = []
    params: list[Tensor] = []

    def closure() -> Tensor:
        began = time.perf_counter()
        loss = (A @ torch.cat(params) - b).square().mean()
        loss.backward()
        inside.append(time.perf_counter() - began)
        return loss

    for _ in range(repeats):
        params = [b.new_zeros(50 // tensors, requires_grad=True) for _ in range(tensors)]
        groups = [{"prox": op} for op in operators]
        optimizer, times = ProjectiveSplitting(params, regularizers=groups, tolerance=0), []
        for _ in range(200):
            inside.clear()
            began = time.perf_counter()
            optimizer.step(closure)
            times.append(time.perf_counter() - began - sum(inside))
        runs.append(times)
    return 1000 * statistics.mean(map(min, zip(*runs, strict=True)))


def growth(side: int, iterations: int = 30) -> tuple[float, float]:
    """CPU milliseconds for an iteration after the first, and the growth of the peak in MiB."""
    from large_problems import image

    for size in (8, side):  # the first is there to import what a step needs
        problem = image(size)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        optimizer, closure = problem.optimizer(ProjectiveSplitting)
        optimizer.step(closure)
        began = time.process_time()
        for _ in range(iterations):
            optimizer.step(closure)
    seconds, now = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1000 * seconds / iterations, (now - peak) / 1024


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["overhead", "growth"])
    parts = parser.parse_args(argv).parts
    torch.set_num_threads(1)
    if "growth" in parts:
        for side in (162, 512):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                milliseconds, memory = pool.apply(growth, (side,))
            print(f"{side} × {side} pixels: {milliseconds:.1f} ms, {memory:.0f} MiB")
    if "overhead" in parts:
        both = [prox.L1(1e-5), prox.Box(-1, 1)]
        print(f"ℓ1: {overhead(both[:1]):.2f} ms")
        print(f"ℓ1 and a box: {overhead(both):.2f} ms")
        print(f"ℓ1 and a box, on 50 tensors: {overhead(both, 50, repeats=2):.2f} ms")


if __name__ == "__main__":
    main()
