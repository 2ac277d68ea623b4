"""How the time and the peak memory of a fused step grow with parameters and regularizers.

    python benchmarks/steps/step_scaling.py [--millions 200]

Memory is the growth of the process's peak resident size from the first step on, as copies of the
parameter, so it needs Linux. The largest case takes 12 GB.
"""

import argparse
import gc
import re
from collections.abc import Sequence
from pathlib import Path

from step_cost import fused_adam, parameters, seconds_per_gradient, twice

from torch_sps import SPS, SPSAdam, prox

OPERATORS = [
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


def measure(method: type[SPS], size: int, count: int) -> tuple[float, float, float]:
    """Nanoseconds an element for us and for fused Adam, and our peak in copies."""
    params = parameters([(size,)])
    regularizers = [{"prox": op} for op in OPERATORS[:count]]
    iteration = twice(method(params, lr=1e-3, regularizers=regularizers, fused=True))
    before = peak_bytes(reset=True)
    iteration()
    iteration()
    copies = (peak_bytes() - before) / params[0].nbytes
    ours, adam = seconds_per_gradient([iteration, fused_adam(params).iteration], turns=5)
    return ours / size * 1e9, adam / size * 1e9, copies


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=int, default=200, help="the largest size")
    largest = parser.parse_args(argv).millions * 10**6
    measure(SPSAdam, 1000, 2)  # torch loads code on an optimizer's first use
    cases = [(largest // 10, 2), (largest // 4, 2), (largest, 2)]
    cases += [(largest // 10, count) for count in (0, 1, 4, 8)] + [(largest, 8)]
    print(f"{'':8}{'millions':>9}{'n':>3}{'ns each':>9}{'/ Adam':>8}{'peak copies':>13}")
    for method in (SPS, SPSAdam):
        for size, count in cases:
            ours, adam, copies = measure(method, size, count)
            gc.collect()
            row = f"{size / 1e6:9.0f}{count:3}{ours:9.2f}{ours / adam:8.2f}{copies:13.2f}"
            print(f"{method.__name__:8}{row}", flush=True)


if __name__ == "__main__":
    main()
