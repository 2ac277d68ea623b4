"""The --pretrained half of prune.py: fine-tunes a language model to a budget, through `Trainer`."""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from common import tensorboard
from torch import Tensor, nn

from torch_sps import ProxAdamW, prox

CONTEXT, BATCH, LR = 64, 2, 3e-4


class Score(NamedTuple):
    loss: float
    accuracy: float
    zeros: float
    non_zeros: int


def load(name: str, path: Path) -> tuple[nn.Module, Tensor, Tensor]:
    """The model with its embeddings frozen, and windows of tokens to train and to test on."""
    try:
        text = path.expanduser().read_text(encoding="utf-8-sig")
        if "\0" in text:
            raise ValueError(f"{path} holds NUL characters, as UTF-16 does")
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    except (OSError, ValueError) as error:
        raise SystemExit(f"--pretrained takes a model, then a UTF-8 text file: {error}") from None
    tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
    if len(tokens) < 10 * CONTEXT:
        raise SystemExit(f"{path} has {len(tokens)} tokens; it takes {10 * CONTEXT} at least.")
    windows = tokens.unfold(0, CONTEXT, CONTEXT)
    for layer in (model.get_input_embeddings(), model.get_output_embeddings()):
        layer.requires_grad_(False)
    cut = len(windows) * 9 // 10
    return model, windows[:cut], windows[cut:][:48]


def matrices(model: nn.Module) -> list[Tensor]:
    """The weights of the attention and feed-forward layers."""
    layers = [layer for layer in model.modules() if not isinstance(layer, nn.Embedding)]
    params = [param for layer in layers for param in layer.parameters(recurse=False)]
    return [param for param in params if param.dim() == 2 and param.requires_grad]


def with_budget(model: nn.Module, zeros: float, steps: int, lr: float = LR) -> ProxAdamW:
    ramp = (steps // 10, steps * 7 // 10)
    group = {"params": matrices(model), "prox": prox.Sparsity(zeros), "joint": True, "ramp": ramp}
    return ProxAdamW(model.named_parameters(), lr, regularizers=[group])


def fine_tune(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    windows: Tensor,
    steps: int,
    seed: int,
    callbacks: Sequence[Any] = (),
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = transformers.TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=BATCH,
            lr_scheduler_type="cosine",
            warmup_steps=steps // 20,
            seed=seed,
            save_strategy="no",
            report_to="none",
            dataloader_pin_memory=False,
            disable_tqdm=not sys.stderr.isatty(),
        )
        transformers.Trainer(
            model,
            settings,
            train_dataset=[{"input_ids": window, "labels": window} for window in windows],
            optimizers=(optimizer, None),
            callbacks=list(callbacks),
        ).train()


@torch.no_grad()
def evaluate(model: nn.Module, windows: Tensor) -> Score:
    """The loss and accuracy on the next token, the zeros in the matrices, and the model's size."""
    weights, loss, right = matrices(model.eval()), 0.0, 0
    for part in windows.to(weights[0].device).split(4):
        scores, targets = model(part).logits[:, :-1].flatten(0, 1), part[:, 1:].flatten()
        loss += float(nn.functional.cross_entropy(scores, targets, reduction="sum"))
        right += int((scores.argmax(1) == targets).sum())
    zeros = sum(int((weight == 0).sum()) for weight in weights) / sum(map(torch.numel, weights))
    guesses, non_zeros = windows[:, 1:].numel(), sum(p.count_nonzero() for p in model.parameters())
    return Score(loss / guesses, right / guesses, zeros, int(non_zeros))


def prune(name: str, path: Path, args: argparse.Namespace) -> list[Score]:
    model, train, test = load(name, path)
    scores = [evaluate(model, test)]
    optimizer = with_budget(model, args.zeros, args.steps)
    with tensorboard(args.logdir, optimizer, every=20):
        fine_tune(model, optimizer, train, args.steps, args.seed)
    scores.append(evaluate(model, test))
    print("          loss  accuracy  zeros in the matrices    non-zeros")
    for label, (loss, accuracy, zeros, non_zeros) in zip(("before", "after"), scores, strict=True):
        print(f"{label:7} {loss:6.3f} {accuracy:9.1%} {zeros:22.1%} {non_zeros:12,}")
    print("The latency is the same: dense kernels multiply by zeros too.")
    return scores
