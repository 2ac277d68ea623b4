"""How the time and the peak memory of a fused step grow with parameters and regularizers.

    python benchmarks/steps/step_scaling.py [--millions 50]

Memory is the growth of the process's peak resident size from the first step on, as copies of the
parameter, so it needs Linux. The largest case takes 3 GB.
"""

import argparse
import gc
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from step_cost import fused_adam, parameters, seconds_per_gradient, twice
from torch.optim import Optimizer

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

OPERATORS: list[prox.Prox] = [
    prox.L1(1e-3),
    prox.Box(-0.5, 0.5),
    prox.ElasticNet(1e-3, 1e-3),
    prox.LInfBall(0.7),
    prox.Huber(1e-3, 0.1),
    prox.SquaredL2(1e-3),
    prox.Hinge(1e-3),
    prox.NonNegative(),
]


def peak_bytes(reset: bool = False) -> int:
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(
    method: Callable[..., Optimizer], size: int, operators: Sequence[prox.Prox], turns: int = 3
) -> tuple[float, float, float]:
    """Nanoseconds an element for us and for fused Adam, and our peak in copies."""
    params = parameters([(size,)])
    regularizers = [{"prox": op} for op in operators]
    iteration = twice(method(params, lr=1e-3, regularizers=regularizers, fused=True))
    before = peak_bytes(reset=True)
    iteration()
    iteration()
    copies = (peak_bytes() - before) / params[0].nbytes
    ours, adam = seconds_per_gradient([iteration, fused_adam(params).iteration], turns)
    return ours / size * 1e9, adam / size * 1e9, copies


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=int, default=50, help="the largest size")
    largest = parser.parse_args(argv).millions * 10**6
    cases = [(largest // 5, count) for count in (0, 1, 2, 8)] + [(largest, 2)]
    runs = [
        (method, size, str(count), OPERATORS[:count])
        for method in (ProxAdamW, SPS, SPSAdam)
        for size, count in cases
    ]
    runs += [(ProxAdamW, size, "budget", [prox.Sparsity(0.9)]) for size in (largest // 5, largest)]
    print(f"{'':10}{'millions':>9}{'n':>7}{'ns each':>9}{'/ Adam':>8}{'peak copies':>13}")
    for method, size, name, operators in runs:
        measure(method, 1000, operators, turns=1)  # torch loads code on an optimizer's first use
        ours, adam, copies = measure(method, size, operators)
        gc.collect()
        row = f"{size / 1e6:9.0f}{name:>7}{ours:9.2f}{ours / adam:8.2f}{copies:13.2f}"
        print(f"{method.__name__:10}{row}", flush=True)


if __name__ == "__main__":
    main()
