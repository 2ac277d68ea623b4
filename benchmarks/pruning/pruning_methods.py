"""Ways to train a pruned network. All get the same weights, batches, AdamW and cosine decay."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from pruning_tasks import prunable
from torch import Tensor, nn

import torch_sps
from torch_sps import prox


def ramp(steps: int) -> tuple[int, int]:
    return steps // 10, steps * 7 // 10


class GradualMasks:
    """Global gradual magnitude pruning, on the cubic schedule. A pruned weight stays pruned."""

    def __init__(self, weights: list[Tensor], fraction: float, steps: int, every: int) -> None:
        self.weights = [weight.detach() for weight in weights]
        self.masks = [torch.ones_like(weight) for weight in weights]
        self.fraction, self.ramp, self.every = fraction, ramp(steps), every

    def after(self, step: int) -> None:
        torch._foreach_mul_(self.weights, self.masks)
        start, end = self.ramp
        if start < step <= end and (end - step) % self.every == 0:
            share = self.fraction * (1 - ((end - step) / (end - start)) ** 3)
            sizes = torch.cat([weight.flatten() for weight in self.weights]).abs_().cpu().numpy()
            last = math.ceil(share * len(sizes)) - 1
            sizes.partition(last)
            for weight, mask in zip(self.weights, self.masks, strict=True):
                weight.mul_(mask.copy_(weight.abs() > float(sizes[last])))


@dataclass
class Run:
    model: nn.Module
    losses: Iterator[Tensor]
    example: Tensor
    steps: int
    lr: float
    #: The share of weights or of channels to remove.
    fraction: float
    betas: tuple[float, float] = (0.9, 0.999)

    def adamw(self, params: Any = None) -> torch.optim.AdamW:
        return torch.optim.AdamW(params or self.model.parameters(), self.lr, self.betas, fused=True)

    def train(self, optimizer: Any, start: int = 0, end: int = 0, cycle: int = 0) -> Iterator[int]:
        """Take steps `start` to `end` of a cosine decay over `cycle`, yielding the count so far."""
        for step in range(start, end or self.steps):
            for group in optimizer.param_groups:
                group["lr"] = self.lr * (1 + math.cos(math.pi * step / (cycle or self.steps))) / 2
            self.model.zero_grad()
            next(self.losses).backward()
            optimizer.step()
            yield step + 1

    def finish(self, optimizer: Any, start: int = 0, end: int = 0, cycle: int = 0) -> nn.Module:
        for _ in self.train(optimizer, start, end, cycle):
            pass
        return self.model


def dense(run: Run) -> nn.Module:
    return run.finish(run.adamw())


def _proximal(run: Run, regularizers: list[dict[str, Any]]) -> nn.Module:
    groups = [{**group, "ramp": ramp(run.steps)} for group in regularizers]
    params = run.model.parameters()
    return run.finish(torch_sps.ProxAdamW(params, run.lr, run.betas, regularizers=groups))


def budget(run: Run) -> nn.Module:
    sparsity = prox.Sparsity(run.fraction)
    return _proximal(run, [{"params": prunable(run.model), "prox": sparsity, "joint": True}])


def magnitude(run: Run) -> nn.Module:
    masks = GradualMasks(prunable(run.model), run.fraction, run.steps, every=10)
    for step in run.train(run.adamw()):
        masks.after(step)
    return run.model


def torchao(run: Run) -> nn.Module:
    """torchao's pruning-aware training, with one budget over single weights on the same ramp."""
    from torchao.prototype.pat.optim import PruneOptimizer

    weights = prunable(run.model)
    pruned = {
        "params": weights,
        "prox_type": "GlobalMinSparsityConstraint",
        "group_type": "KElementGrouper",
        "k": 1,
        "min_sparsity": run.fraction,
        "min_sparsity_schedule": True,
    }
    others = [p for p in run.model.parameters() if not any(p is weight for weight in weights)]
    return run.finish(PruneOptimizer(run.adamw([pruned, {"params": others}]), *ramp(run.steps)))


def budget_2_4(run: Run) -> nn.Module:
    return _proximal(run, [{"params": prunable(run.model), "prox": prox.NofM(2, 4)}])


def magnitude_2_4(run: Run) -> nn.Module:
    """Train for half of the steps, keep the two largest of every four, and train again."""
    half, optimizer = run.steps // 2, run.adamw()
    run.finish(optimizer, 0, half, half)
    fours = [weight.detach().view(-1, 4) for weight in prunable(run.model)]
    masks = [torch.zeros_like(w).scatter_(1, w.abs().topk(2).indices, 1) for w in fours]
    torch._foreach_mul_(fours, masks)
    for _ in run.train(optimizer, 0, half, half):
        torch._foreach_mul_(fours, masks)
    return run.model


def budget_channels(run: Run) -> nn.Module:
    from torch_sps import pruning

    _proximal(run, pruning.channels(run.model, run.example, run.fraction))
    return pruning.shrink(run.model, run.example)


def _pruner(run: Run, rounds: int) -> Any:
    import torch_pruning as tp

    pruner = tp.pruner.BasePruner(
        run.model,
        run.example,
        tp.importance.GroupMagnitudeImportance(p=2),
        pruning_ratio=run.fraction,
        iterative_steps=rounds,
        ignored_layers=list(run.model.children())[-1:],
    )
    run.model.train()
    return pruner


def torch_pruning_once(run: Run) -> nn.Module:
    """Train for half of the steps, cut the channels out with Torch-Pruning, and train again."""
    half = run.steps // 2
    run.finish(run.adamw(), 0, half, half)
    _pruner(run, 1).step()
    return run.finish(run.adamw(), 0, half, half)


def torch_pruning_gradual(run: Run) -> nn.Module:
    """Cut in five rounds, from 10 % to 50 % of the run. New tensors need a new optimizer."""
    pruner, tenth = _pruner(run, 5), run.steps // 10
    for start in range(0, 5 * tenth, tenth):
        run.finish(run.adamw(), start, start + tenth)
        pruner.step()
    return run.finish(run.adamw(), 5 * tenth)


METHODS: dict[str, Callable[[Run], nn.Module]] = {
    "dense": dense,
    "magnitude": magnitude,
    "torchao": torchao,
    "ProxAdamW": budget,
    "magnitude 2:4": magnitude_2_4,
    "ProxAdamW 2:4": budget_2_4,
    "Torch-Pruning once": torch_pruning_once,
    "Torch-Pruning gradual": torch_pruning_gradual,
    "ProxAdamW channels": budget_channels,
}
