"""The cost of one `step()` against torch's AdamW and Adam, in float32.

    python benchmarks/steps/step_cost.py [CASE ...] [--device cuda]

The optimizers take turns on the same tensors, so that a slow spell of the machine falls on all
alike. A turn is a whole number of iterations, and each figure is the median time per gradient.
"""

import argparse
import importlib.util
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

Iteration = Callable[[], object]  # consumes two gradients
Regularize = Callable[[list[Tensor]], list[dict[str, Any]]]

CPU = torch.device("cpu")
TURN_SECONDS = 0.1  # long beside the clock's tick and a wait for the device
single_call = partial(SPS, single_call=True)


class Entry(NamedTuple):
    name: str
    iteration: Iteration
    is_peer: bool = False  # later entries are measured against it, and not against the first


def parameters(
    shapes: Sequence[Sequence[int]], device: torch.device = CPU, dtype: torch.dtype = torch.float32
) -> list[Tensor]:
    params: list[Tensor] = [
        torch.nn.Parameter(torch.empty(shape, dtype=dtype, device=device).uniform_(-1, 1))
        for shape in shapes
    ]
    for param in params:
        param.grad = torch.empty_like(param).uniform_(-0.01, 0.01)
    return params


def twice(optimizer: torch.optim.Optimizer) -> Iteration:
    return lambda: (optimizer.step(), optimizer.step())


def l1(params: list[Tensor]) -> list[dict[str, Any]]:
    return [{"prox": prox.L1(1e-3)}]


def l1_and_box(params: list[Tensor]) -> list[dict[str, Any]]:
    return [{"prox": prox.L1(1e-3)}, {"prox": prox.Box(-0.5, 0.5)}]


def l1_and_filters(params: list[Tensor]) -> list[dict[str, Any]]:
    return [{"prox": prox.L1(1e-3)}] + [
        {"params": [p], "prox": prox.GroupLasso(1e-3, dim=tuple(range(1, p.dim())))}
        for p in params
        if p.dim() > 1
    ]


def l1_ramp(params: list[Tensor]) -> list[dict[str, Any]]:
    return [{"prox": prox.L1(1e-3), "ramp": (0, 10**6)}]


def budget(fraction: float, **keys: Any) -> Regularize:
    return lambda params: [{"prox": prox.Sparsity(fraction), **keys}]


def ours(
    method: Callable[..., torch.optim.Optimizer],
    params: list[Tensor],
    regularize: Regularize,
    fused: bool = True,
) -> Iteration:
    return twice(method(params, lr=1e-3, regularizers=regularize(params), fused=fused))


def fused_adam(params: list[Tensor]) -> Entry:
    return Entry("Adam, fused", twice(torch.optim.Adam(params, fused=True)))


def extra_adam(params: list[Tensor]) -> list[Entry]:
    """Cooper's, where that is installed."""
    if not importlib.util.find_spec("cooper"):
        return []
    from cooper.optim import ExtraAdam

    optimizer = ExtraAdam(params, lr=1e-3)
    return [Entry("ExtraAdam (Cooper)", lambda: (optimizer.extrapolation(), optimizer.step()))]


def beside_adamw(params: list[Tensor], plain: str, rows: dict[str, Regularize]) -> list[Entry]:
    """ProxAdamW under each of `rows`, and on the plain path under the one named."""
    # Weights that others rewrite send the plain path through extra passes. It gets its own.
    own = parameters([param.shape for param in params], params[0].device)
    return [
        Entry("AdamW, fused", twice(torch.optim.AdamW(params, fused=True))),
        Entry("no regularizer", twice(ProxAdamW(params, fused=True))),
        *(Entry(name, ours(ProxAdamW, params, regularize)) for name, regularize in rows.items()),
        Entry("AdamW, foreach", twice(torch.optim.AdamW(params, foreach=True)), is_peer=True),
        Entry(f"{plain}, plain", ours(ProxAdamW, own, rows[plain], fused=False)),
    ]


def beside_adam(params: list[Tensor], regularize: Regularize = l1_and_box) -> list[Entry]:
    return [
        fused_adam(params),
        Entry("SPS", ours(SPS, params, regularize)),
        Entry("SPS, single call", ours(single_call, params, regularize)),
        Entry("the same, averaged", ours(partial(single_call, average_from=0), params, regularize)),
        Entry("SPSAdam", ours(SPSAdam, params, regularize)),
        Entry("SPS, plain", ours(SPS, params, regularize, fused=False)),
        Entry("SPSAdam, plain", ours(SPSAdam, params, regularize, fused=False)),
        *extra_adam(params),
    ]


def resnet_shapes() -> list[tuple[int, ...]]:
    """ResNet-18's: each convolution with its BatchNorm, and then the classifier."""
    convolutions = [(64, 3, 7, 7), *[(64, 64, 3, 3)] * 4]
    for width in (128, 256, 512):
        same = (width, width, 3, 3)
        convolutions += [(width, width // 2, 3, 3), same, (width, width // 2, 1, 1), same, same]
    layers = [shape for each in convolutions for shape in (each, each[:1], each[:1])]
    return [*layers, (1000, 512), (1000,)]


def adamw_large(device: torch.device) -> list[Entry]:
    """ProxAdamW on one tensor of 20 million"""
    rows: dict[str, Regularize] = {"ℓ1": l1, "ℓ1 and a box": l1_and_box}
    return beside_adamw(parameters([(20_000_000,)], device), "ℓ1", rows)


def adamw_many(device: torch.device) -> list[Entry]:
    """ProxAdamW on 200 tensors of 1,000"""
    rows: dict[str, Regularize] = {"ℓ1": l1, "ℓ1 on a ramp": l1_ramp}
    return beside_adamw(parameters([(1000,)] * 200, device), "ℓ1", rows)


def adamw_resnet(device: torch.device) -> list[Entry]:
    """ProxAdamW on ResNet-18's 62 tensors"""
    rows: dict[str, Regularize] = {"ℓ1": l1, "ℓ1 and filters": l1_and_filters}
    return beside_adamw(parameters(resnet_shapes(), device), "ℓ1", rows)


def adamw_budget(device: torch.device) -> list[Entry]:
    """ProxAdamW on 20 tensors of a million, under a budget of zeros"""
    rows = {
        "90 % of all": budget(0.9, joint=True),
        "50 % of all": budget(0.5, joint=True),
        "on a ramp to 90 %": budget(0.9, joint=True, ramp=(0, 200)),
        "90 % of each": budget(0.9),
        "half of the rows": lambda params: [{"prox": prox.Sparsity(0.5, dim=1)}],
        "2:4": lambda params: [{"prox": prox.NofM(2, 4)}],
        "on a ramp to 2:4": lambda params: [{"prox": prox.NofM(2, 4), "ramp": (0, 400)}],
        "2:4 down columns": lambda params: [{"prox": prox.NofM(2, 4, dim=0)}],
    }
    return beside_adamw(parameters([(1000, 1000)] * 20, device), "90 % of all", rows)


def large(device: torch.device) -> list[Entry]:
    """SPS on one tensor of 20 million, ℓ1 and a box"""
    return beside_adam(parameters([(20_000_000,)], device))


def many(device: torch.device) -> list[Entry]:
    """SPS on 200 tensors of 1,000, ℓ1 and a box"""
    return beside_adam(parameters([(1000,)] * 200, device))


def resnet(device: torch.device) -> list[Entry]:
    """SPS on ResNet-18's 62 tensors, ℓ1 and group lasso over filters"""
    return beside_adam(parameters(resnet_shapes(), device), l1_and_filters)


def variants(device: torch.device) -> list[Entry]:
    """SPSAdam on 20 million, ℓ1 and a box: other dtypes, and denormal state"""
    shapes = [(20_000_000,)]
    entries = [fused_adam(parameters(shapes, device))]
    for dtype in (torch.float32, torch.float64, torch.bfloat16, torch.float16):
        entries.append(
            Entry(str(dtype), ours(SPSAdam, parameters(shapes, device, dtype), l1_and_box))
        )

    (param,) = params = parameters(shapes, device)
    optimizer = SPSAdam(params, regularizers=l1_and_box(params), fused=True)
    twice(optimizer)()
    # Flushing would wipe out denormal moments at once, so denormal gradients keep them coming.
    param.grad = torch.full_like(param, 1e-40)
    for key in ("exp_avg", "exp_avg_sq"):
        optimizer.state[param][key].fill_(1e-40)
    return [*entries, Entry("float32, denormal", twice(optimizer))]


CASES = {
    case.__name__: case
    for case in (adamw_large, adamw_many, adamw_resnet, adamw_budget, large, many, resnet, variants)
}


def seconds_per_gradient(
    iterations: Sequence[Iteration], turns: int, device: torch.device = CPU
) -> list[float]:
    def clock() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    samples: list[list[float]] = [[] for _ in iterations]
    for iteration in iterations:
        iteration()  # allocates the state
    for _ in range(turns):
        for iteration, times in zip(iterations, samples, strict=True):
            start, done = clock(), 0
            # As in training, the host runs ahead of the device, and waits for it only at the end.
            while not done or time.perf_counter() - start < TURN_SECONDS:
                iteration()
                done += 2
            times.append((clock() - start) / done)
    return [statistics.median(times) for times in samples]


def report(name: str, turns: int, device: torch.device) -> None:
    entries = CASES[name](device)
    times = seconds_per_gradient([entry.iteration for entry in entries], turns, device)
    print(f"\n{CASES[name].__doc__}\n{'':22}{'ms':>9}{'/ peer':>9}")
    peer = times[0]
    for entry, seconds in zip(entries, times, strict=True):
        peer = seconds if entry.is_peer else peer
        print(f"{entry.name:22}{seconds * 1e3:9.3f}{seconds / peer:9.2f}", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--turns", type=int, default=15)
    parser.add_argument("--device", type=torch.device, default="cpu")
    args = parser.parse_args(argv)
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    if args.device.type == "cpu":
        print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    elif args.device.type == "cuda" and torch.cuda.is_available():
        print(f"torch {torch.__version__}, {torch.cuda.get_device_name(args.device)}")
    else:
        parser.error(f"there are no kernels for {args.device}, or there is no such device")
    for name in args.cases or CASES:
        report(name, args.turns, args.device)


if __name__ == "__main__":
    main()
