"""The gradient norms of a loss and of a term's value, which give a multiplier its units.

They are taken where the two graphs meet, such as at the logits. Both gradients go the same way from
there, so the ratio is about that at the weights, and the model's own backward pass is not run.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.regularizers import shards

#: A node of autograd's graph, and which of its forward pass's outputs is meant.
_Edge = tuple[Any, int]


def squared_norms(loss: Tensor | None, value: Tensor, weights: Sequence[Tensor]) -> list[float]:
    """‖∇loss‖², and then ‖∇⟨w, value⟩‖² for each of the `weights`."""
    of_loss = set() if loss is None else set(_walk(loss, set()))
    reached = list(_walk(value, of_loss))
    meeting = [edge for edge in reached if edge in of_loss or not edge[0].next_functions]
    of_value = [_squared_norm(value, meeting, weight) for weight in weights]
    if loss is None:
        return [0.0, *of_value]
    if of_loss.isdisjoint(meeting):
        meeting = [edge for edge in _walk(loss, set()) if not edge[0].next_functions]
    return [_squared_norm(loss, meeting, torch.ones_like(loss)), *of_value]


def _walk(output: Tensor, ends: set[_Edge]) -> Iterator[_Edge]:
    """The edges that `output` depends on, but none behind one of the `ends`."""
    root = get_gradient_edge(output)
    stack, seen = [(root.node, root.output_nr)], set()
    while stack:
        edge = stack.pop()
        if edge[0] is not None and edge not in seen:
            seen.add(edge)
            yield edge
            if edge not in ends:
                stack.extend(edge[0].next_functions)


def _squared_norm(output: Tensor, edges: list[_Edge], weight: Tensor) -> float:
    inputs = [GradientEdge(*edge) for edge in edges]
    with torch.autocast(output.device.type, enabled=False):
        grads = torch.autograd.grad(output, inputs, weight, retain_graph=True, allow_unused=True)
    total = 0.0
    for grad in (grad for grad in grads if grad is not None):
        part = shards.local(grad.coalesce().values() if grad.is_sparse else grad)
        total += float(torch.linalg.vector_norm(part, dtype=state_dtype(part))) ** 2
    return total
