"""The size and the latency of networks after `pruning.shrink`, and of a sparse model's file.

    python benchmarks/pruning/pruning_latency.py

None depends on which channels go, so one step of ProxAdamW stands in for training.
"""

import copy
import statistics
import tempfile
import time
from pathlib import Path

import torch
import transformers
from pruning_tasks import resnet
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode
from torchvision.models import resnet18

from torch_sps import ProxAdamW, prox, pruning


def shrunken(model: nn.Module, example: Tensor, fraction: float) -> nn.Module:
    model = copy.deepcopy(model)
    groups = pruning.channels(model, example, fraction, heads=fraction)
    tree_leaves(model(example))[0].square().sum().backward()
    ProxAdamW(model.parameters(), regularizers=groups).step()
    return pruning.shrink(model, example)


@torch.no_grad()
def operations(model: nn.Module, inputs: Tensor) -> int:
    with FlopCounterMode(display=False) as counter:
        model(inputs[:1])
    return counter.get_total_flops()


def weights(model: nn.Module) -> int:
    """Outside the embeddings."""
    return sum(p.numel() for name, p in model.named_parameters() if "embeddings" not in name)


def compare(name: str, whole: nn.Module, inputs: Tensor, cuts: list[float], turns: int) -> None:
    models = {0.0: whole.eval(), **{cut: shrunken(whole, inputs[:1], cut) for cut in cuts}}
    times: dict[float, list[float]] = {fraction: [] for fraction in models}
    with torch.no_grad():
        for _ in range(turns):
            for fraction, model in models.items():
                start = time.perf_counter()
                model(inputs)
                times[fraction].append(1000 * (time.perf_counter() - start))
    for fraction, model in models.items():
        share = operations(model, inputs) / operations(whole, inputs)
        median, dense = statistics.median(times[fraction]), statistics.median(times[0.0])
        cells = f"{fraction:.0%} | {weights(model) / weights(whole):.0%} | {share:.0%}"
        cells += f" | {median:.1f} | {dense / median:.2f}"
        print(f"| {name}, {tuple(inputs.shape)} | {cells} |", flush=True)


@torch.no_grad()
def file_share(model: nn.Module, zeros: float) -> float:
    """The file of a model with this share of zeros in its matrices, beside the dense model's."""
    with tempfile.TemporaryDirectory() as folder:
        pruning.save(model, dense := Path(folder, "dense"))
        for param in (param for param in model.parameters() if param.ndim > 1):
            param.copy_(prox.Sparsity(zeros)(param, 1.0))
        pruning.save(model, sparse := Path(folder, "sparse"))
        return sparse.stat().st_size / dense.stat().st_size


if __name__ == "__main__":
    bert = transformers.AutoModel.from_pretrained("distilbert/distilbert-base-uncased")
    print("| network, input | cut | weights left | operations left | ms | speed-up |")
    compare("small", resnet(), torch.randn(256, 1, 28, 28), [0.3125, 0.5], turns=41)
    compare("ResNet-18", resnet18(), torch.randn(4, 3, 224, 224), [0.3125, 0.5], turns=11)
    compare("DistilBERT", bert, torch.randint(1000, 9000, (8, 128)), [0.5], turns=11)
    for name, model in {"ResNet-18": resnet18(), "DistilBERT": bert}.items():
        print(f"{name} at 90 % zeros: {file_share(model, 0.9):.1%} of the dense file")
