"""Each linear solver's cost against dimension: the milliseconds of one Newton step.

    python benchmarks/newton/newton_solvers.py [--sizes 100 1000] [--condition 1e4]

The loss is a dense quadratic in float64 with a given Hessian, so the solver is nearly all of the
cost. Its eigenvalues are spread evenly on a log scale, and then its rows and columns are scaled by
factors from 1 to 3. Every solver goes to a residual of 1e-8‖g‖.
"""

import argparse
import math
import statistics
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps import Newton

SOLVERS: dict[str, dict[str, Any]] = {
    "Cholesky": {"solver": "cholesky"},
    "Strassen": {"solver": "strassen"},
    "CG": {"solver": "cg"},
    "CG, Jacobi": {"solver": "cg", "preconditioner": "jacobi"},
    "CG, SSOR": {"solver": "cg", "preconditioner": "ssor"},
    "MINRES": {"solver": "minres"},
}


def quadratic(size: int, condition: float) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    basis, _ = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64))
    basis *= torch.linspace(1, 3, size)[:, None]
    matrix = basis * torch.logspace(-math.log10(condition), 0, size) @ basis.T
    rhs = torch.randn(size, dtype=torch.float64)
    return matrix, rhs / rhs.norm()


def one_step(matrix: Tensor, rhs: Tensor, options: dict[str, Any]) -> tuple[float, int]:
    """Seconds and Hessian-vector products."""
    x = torch.zeros_like(rhs, requires_grad=True)
    optimizer = Newton([x], hessian=lambda: matrix, tolerance_solver=1e-8, **options)
    began = time.perf_counter()
    optimizer.step(lambda: x @ (matrix @ x / 2 - rhs))
    seconds = time.perf_counter() - began
    if (residual := (matrix @ x - rhs).norm().item()) > 2e-8:
        raise RuntimeError(f"{options} left a residual of {residual:.0e}")
    return seconds, int(optimizer._statistics()["solver_iterations"])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", nargs="+", type=int, default=[64, 256, 1024, 4096])
    parser.add_argument("--condition", type=float, default=100.0, help="before scaling (100)")
    args = parser.parse_args(argv)
    if min(args.sizes) < 1 or not 1 <= args.condition <= 1e6:
        parser.error("sizes must be positive, and the condition number from 1 to 1e6")
    print(f"Median of 3, in ms (products), {torch.get_num_threads()} threads\n")
    print(f"| n | {' | '.join(SOLVERS)} |\n|{'---|' * (len(SOLVERS) + 1)}")
    for size in args.sizes:
        matrix, rhs = quadratic(size, args.condition)
        cells = []
        for options in SOLVERS.values():
            seconds, products = zip(
                *(one_step(matrix, rhs, options) for _ in range(3)), strict=True
            )
            count = f" ({products[0]})" if products[0] else ""
            cells.append(f"{1e3 * statistics.median(seconds):.1f}{count}")
        print(f"| {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
