"""The operations and the latency of networks after `pruning.shrink`, beside the whole ones.

    python benchmarks/pruning/pruning_latency.py

Neither depends on which channels go, so one step of ProxAdamW stands in for training.
"""

import statistics
import time
from collections.abc import Callable

import torch
from pruning_tasks import resnet
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode
from torchvision.models import resnet18

from torch_sps import ProxAdamW, pruning


def shrunken(model: nn.Module, example: Tensor, fraction: float) -> nn.Module:
    optimizer = ProxAdamW(
        model.parameters(), regularizers=pruning.channels(model, example, fraction)
    )
    model(example).square().sum().backward()
    optimizer.step()
    return pruning.shrink(model, example)


@torch.no_grad()
def operations(model: nn.Module, inputs: Tensor) -> int:
    with FlopCounterMode(display=False) as counter:
        model(inputs[:1])
    return counter.get_total_flops()


def compare(build: Callable[[], nn.Module], inputs: Tensor, turns: int) -> None:
    models = {f: shrunken(build(), inputs[:2, :, :64, :64], f).eval() for f in (0.3125, 0.5)}
    models = {0.0: build().eval(), **models}
    times: dict[float, list[float]] = {fraction: [] for fraction in models}
    with torch.no_grad():
        for _ in range(turns):
            for fraction, model in models.items():
                start = time.perf_counter()
                model(inputs)
                times[fraction].append(1000 * (time.perf_counter() - start))
    for fraction, model in models.items():
        share = operations(model, inputs) / operations(models[0.0], inputs)
        median, whole = statistics.median(times[fraction]), statistics.median(times[0.0])
        cells = f"{fraction:.0%} | {share:.0%} | {median:.1f} | {whole / median:.2f}"
        print(f"| {build.__name__}, {tuple(inputs.shape)} | {cells} |", flush=True)


if __name__ == "__main__":
    print("| network, input | channels cut | operations left | ms | speed-up |")
    compare(resnet, torch.randn(256, 1, 28, 28), turns=41)
    compare(resnet18, torch.randn(4, 3, 224, 224), turns=11)
