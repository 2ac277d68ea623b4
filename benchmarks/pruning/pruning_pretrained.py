"""A pretrained language model fine-tuned to 70 % zeros, beside SparseGPT and magnitude pruning.

    python benchmarks/pruning/pruning_pretrained.py distilbert/distilgpt2 TEXT

On the first seed, each method's rate is doubled or halved for as long as its validation loss falls.
"""

import argparse
import copy
import functools
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pruning_sparsegpt
import torch
from pruning_methods import GradualMasks
from torch import nn
from transformers import TrainerCallback

from torch_sps import ProxAdamW, prox

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import prune_pretrained as example

METHODS = ("SparseGPT", "ProxAdamW", "SparseGPT, ProxAdamW", "magnitude", "dense")
CALIBRATION, VALIDATION = 128, 48  # windows of the training text


class Masking(TrainerCallback):
    def __init__(self, masks: GradualMasks) -> None:
        self.masks = masks

    def on_step_end(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        self.masks.after(state.global_step)


class Trial:
    def __init__(self, args: argparse.Namespace) -> None:
        self.steps, self.zeros = args.steps, args.zeros
        self.model, windows, self.test = example.load(args.model, args.text)
        self.train, self.validation = windows[:-VALIDATION], windows[-VALIDATION:]

    @functools.cached_property
    def one_shot(self) -> nn.Module:
        model, stride = copy.deepcopy(self.model), max(1, len(self.train) // CALIBRATION)
        windows = self.train[::stride][:CALIBRATION]
        pruning_sparsegpt.prune(model, example.matrices(model), windows, self.zeros)
        return model

    def run(self, method: str, lr: float, seed: int) -> tuple[float, example.Score]:
        """The validation loss, and the score on the test text."""
        model = copy.deepcopy(self.one_shot if "SparseGPT" in method else self.model)
        weights, callbacks = example.matrices(model), []
        optimizer: torch.optim.Optimizer
        if method == "ProxAdamW":
            optimizer = example.with_budget(model, self.zeros, self.steps, lr)
        elif method == "SparseGPT, ProxAdamW":
            budget = {"params": weights, "prox": prox.Sparsity(self.zeros), "joint": True}
            optimizer = ProxAdamW(model.parameters(), lr, regularizers=[budget])
        else:
            optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
        if method == "magnitude":
            every = max(1, self.steps // 50)
            callbacks.append(Masking(GradualMasks(weights, self.zeros, self.steps, every)))
        elif method == "SparseGPT":
            for weight in weights:  # with no gradient, a zero stays
                weight.register_hook(functools.partial(torch.mul, weight != 0))
        example.fine_tune(model, optimizer, self.train, self.steps, seed, callbacks)
        return example.evaluate(model, self.validation).loss, example.evaluate(model, self.test)

    def row(self, method: str, lr: float, seeds: int) -> str:
        tried = functools.cache(lambda rate: self.run(method, rate, 0))
        for factor in (2, 0.5):
            while tried(factor * lr)[0] < tried(lr)[0]:
                lr *= factor
        scores = [tried(lr)[1], *(self.run(method, lr, seed)[1] for seed in range(1, seeds))]
        losses, right = [s.loss for s in scores], statistics.mean(s.accuracy for s in scores)
        loss = f"{statistics.mean(losses):.3f} ({min(losses):.3f} to {max(losses):.3f})"
        return f"| {method} | {lr:g} | {scores[0].zeros:.1%} | {loss} | {right:.1%} |"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("text", type=Path)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--zeros", type=float, default=0.7)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--lr", type=float, default=example.LR, help="where the search starts")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args(argv)
    torch.set_flush_denormal(True)
    trial = Trial(args)
    for method in args.methods:
        print(trial.row(method, args.lr, args.seeds), flush=True)


if __name__ == "__main__":
    main()
