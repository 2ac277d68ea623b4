"""SparseGPT (Frantar and Alistarh, 2023): prunes a language model in one shot, block by block.

It takes a matrix's columns in turn. Each weight that goes is made up for, in the least-squares
sense on some calibration text, by the weights of its row that have not yet had their turn.
"""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn

COLUMNS = 128  # that choose their zeros together, as in the paper
DAMPING = 0.01  # of the mean diagonal, as in the paper


class _BlockDone(Exception):
    """The rest of the model need not run."""


@torch.no_grad()
def prune(model: nn.Module, weights: Sequence[Tensor], windows: Tensor, zeros: float) -> None:
    """Zero this share of each of the weights, in place."""
    chosen = set(weights)
    blocks = next(each for each in model.eval().modules() if isinstance(each, nn.ModuleList))
    for block in blocks:
        layers = [each for each in block.modules() if getattr(each, "weight", None) in chosen]
        for layer, gram in _grams(model, block, layers, windows).items():
            # GPT-2's layers hold their weights transposed.
            weight = layer.get_parameter("weight")
            prune_matrix(weight if isinstance(layer, nn.Linear) else weight.T, gram, zeros)


def prune_matrix(weight: Tensor, gram: Tensor, zeros: float) -> None:
    """For a weight of [outputs, inputs], and Σ x xᵀ over its inputs x."""
    gram = gram + DAMPING * gram.diagonal().mean() * torch.eye(len(gram))
    # Row j of this factor is that of the inverse of gram[j:, j:], up to its length.
    root = torch.linalg.cholesky(torch.linalg.inv(gram.double()), upper=True).float()
    columns = weight.T.clone(memory_format=torch.contiguous_format)
    for start in range(0, len(columns), COLUMNS):
        end = min(start + COLUMNS, len(columns))
        costs = (columns[start:end] / root.diagonal()[start:end, None]).abs()
        goes = costs <= costs.flatten().kthvalue(round(zeros * costs.numel())).values
        errors = torch.zeros_like(costs)
        for k, j in enumerate(range(start, end)):
            errors[k] = columns[j] * goes[k] / root[j, j]
            columns[j + 1 : end].addr_(root[j, j + 1 : end], errors[k], alpha=-1)
            columns[j].masked_fill_(goes[k], 0)
        columns[end:] -= root[start:end, end:].T @ errors
    weight.copy_(columns.T)


def _grams(
    model: nn.Module, block: nn.Module, layers: list[nn.Module], windows: Tensor
) -> dict[nn.Module, Tensor]:
    grams: dict[nn.Module, Tensor] = {}

    def add(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        rows = inputs[0].flatten(0, -2)
        grams[layer] = rows.T @ rows + grams.get(layer, 0)

    def stop(*_: object) -> None:
        raise _BlockDone

    with contextlib.ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(add))
        hooks.enter_context(block.register_forward_hook(stop))
        for part in windows.split(16):
            with contextlib.suppress(_BlockDone):
                model(part)
    return grams
