"""A pretrained language model fine-tuned to 70 % zeros, beside gradual magnitude pruning.

python benchmarks/pruning/pruning_pretrained.py distilbert/distilgpt2 TEXT [--steps 300]
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from pruning_methods import GradualMasks
from transformers import TrainerCallback

sys.path.append(str(Path(__file__).parents[2] / "examples"))
import prune_pretrained as example

METHODS = ("ProxAdamW", "magnitude", "dense")


class Masking(TrainerCallback):
    def __init__(self, masks: GradualMasks) -> None:
        self.masks = masks

    def on_step_end(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        self.masks.after(state.global_step)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("text", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--zeros", type=float, default=0.7)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args(argv)
    torch.set_flush_denormal(True)
    for method in args.methods:
        model, train, test = example.load(args.model, args.text)
        callbacks = []
        optimizer: torch.optim.Optimizer
        if method == "ProxAdamW":
            optimizer = example.with_budget(model, args.zeros, args.steps)
        else:
            optimizer = torch.optim.AdamW(model.parameters(), example.LR, fused=True)
        if method == "magnitude":
            every = max(1, args.steps // 50)
            masks = GradualMasks(example.matrices(model), args.zeros, args.steps, every)
            callbacks.append(Masking(masks))
        example.fine_tune(model, optimizer, train, args.steps, 0, callbacks)
        loss, accuracy, zeros, _ = example.evaluate(model, test)
        print(f"| {method} | {zeros:.1%} | {loss:.3f} | {accuracy:.1%} |", flush=True)


if __name__ == "__main__":
    main()
