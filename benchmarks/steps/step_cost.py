"""The cost of one `step()` against fused Adam, in float32.

    python benchmarks/steps/step_cost.py [CASE ...]

The optimizers take turns on the same tensors, so that a slow spell of the machine falls on all
alike. A turn is a whole number of iterations, and each figure is the median time per gradient.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sps import SPS, SPSAdam, prox

Iteration = Callable[[], object]  # consumes two gradients
Regularize = Callable[[list[Tensor]], list[dict[str, Any]]]


class Entry(NamedTuple):
    name: str
    iteration: Iteration
    words: float | None = None  # read or written for each element and gradient, by design


def parameters(shapes: Sequence[Sequence[int]], dtype: torch.dtype = torch.float32) -> list[Tensor]:
    params = [torch.empty(shape, dtype=dtype).uniform_(-1, 1) for shape in shapes]
    for param in params:
        param.requires_grad_().grad = torch.empty_like(param).uniform_(-0.01, 0.01)
    return params


def twice(optimizer: torch.optim.Optimizer) -> Iteration:
    return lambda: (optimizer.step(), optimizer.step())


def l1_and_box(params: list[Tensor]) -> list[dict[str, Any]]:
    return [{"prox": prox.L1(1e-3)}, {"prox": prox.Box(-0.5, 0.5)}]


def l1_and_filters(params: list[Tensor]) -> list[dict[str, Any]]:
    return [{"prox": prox.L1(1e-3)}] + [
        {"params": [p], "prox": prox.GroupLasso(1e-3, dim=tuple(range(1, p.dim())))}
        for p in params
        if p.dim() > 1
    ]


def ours(method: type[SPS], params: list[Tensor], regularize: Regularize, fused: bool) -> Iteration:
    return twice(method(params, lr=1e-3, regularizers=regularize(params), fused=fused))


def fused_adam(params: list[Tensor]) -> Entry:
    return Entry("Adam, fused", twice(torch.optim.Adam(params, fused=True)), 7)


def extra_adam(params: list[Tensor]) -> Iteration:
    from cooper.optim import ExtraAdam

    optimizer = ExtraAdam(params, lr=1e-3)
    return lambda: (optimizer.extrapolation(), optimizer.step())


def with_peers(params: list[Tensor], regularize: Regularize = l1_and_box) -> list[Entry]:
    counted = regularize is l1_and_box
    return [
        fused_adam(params),
        Entry("SPS", ours(SPS, params, regularize, True), 7 if counted else None),
        Entry("SPSAdam", ours(SPSAdam, params, regularize, True), 12 if counted else None),
        Entry("SPS, plain", ours(SPS, params, regularize, False)),
        Entry("SPSAdam, plain", ours(SPSAdam, params, regularize, False)),
        Entry("ExtraAdam (Cooper)", extra_adam(params)),
    ]


def large() -> list[Entry]:
    """One tensor of 20 million, ℓ1 and a box"""
    source, target = torch.rand(2, 20_000_000)
    copy = Entry("Tensor.copy_", lambda: (target.copy_(source), source.copy_(target)), 2)
    return [*with_peers(parameters([(20_000_000,)])), copy]


def many() -> list[Entry]:
    """200 tensors of 1,000, ℓ1 and a box"""
    return with_peers(parameters([(1000,)] * 200))


def resnet() -> list[Entry]:
    """ResNet-18's 62 tensors, ℓ1 and group lasso over filters"""
    from torchvision.models import resnet18

    return with_peers(parameters([p.shape for p in resnet18().parameters()]), l1_and_filters)


def variants() -> list[Entry]:
    """SPSAdam on 20 million, ℓ1 and a box: other dtypes, and denormal state"""
    shapes = [(20_000_000,)]
    entries = [fused_adam(parameters(shapes))]
    for dtype in (torch.float32, torch.float64, torch.bfloat16, torch.float16):
        entries.append(
            Entry(str(dtype), ours(SPSAdam, parameters(shapes, dtype), l1_and_box, True))
        )

    (param,) = params = parameters(shapes)
    optimizer = SPSAdam(params, regularizers=l1_and_box(params), fused=True)
    twice(optimizer)()
    # Flushing would wipe out denormal moments at once, so denormal gradients keep them coming.
    param.grad = torch.full_like(param, 1e-40)
    for key in ("exp_avg", "exp_avg_sq"):
        optimizer.state[param][key].fill_(1e-40)
    return [*entries, Entry("float32, denormal", twice(optimizer))]


CASES = {case.__name__: case for case in (large, many, resnet, variants)}


def seconds_per_gradient(iterations: Sequence[Iteration], turns: int) -> list[float]:
    samples: list[list[float]] = [[] for _ in iterations]
    for iteration in iterations:
        iteration()  # allocates the state
    for _ in range(turns):
        for iteration, times in zip(iterations, samples, strict=True):
            start, done = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < 0.1:
                iteration()
                done += 2
            times.append(elapsed / done)
    return [statistics.median(times) for times in samples]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--turns", type=int, default=15)
    args = parser.parse_args(argv)
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in args.cases or CASES:
        entries = CASES[name]()
        times = seconds_per_gradient([entry.iteration for entry in entries], args.turns)
        print(f"\n{CASES[name].__doc__}\n{'':22}{'ms':>9}{'/ Adam':>9}{'GB/s':>7}")
        for entry, seconds in zip(entries, times, strict=True):
            traffic = f"{entry.words * 4 * 20e6 / seconds / 1e9:7.1f}" if entry.words else ""
            row = f"{entry.name:22}{seconds * 1e3:9.2f}{seconds / times[0]:9.2f}"
            print(row + (traffic if name == "large" else ""), flush=True)


if __name__ == "__main__":
    main()
