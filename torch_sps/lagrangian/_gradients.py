"""The gradient norms of a loss and of a term's value, which give a multiplier its units.

They are taken at the parameters of the first layer behind the place where the two graphs meet,
which is usually the last layer. The rest of the model's backward pass is then not run. At the
logits themselves, a value that pushes all samples one way would look far weaker than it is.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.regularizers import shards

#: A node of autograd's graph, and which of its forward pass's outputs is meant.
_Edge = tuple[Any, int]
#: A layer's weight lies one node, a transpose, further back than its bias.
_LAYER_DEPTH = 2


def squared_norms(
    loss: Tensor | None, value: Tensor, weights: Sequence[Tensor]
) -> list[float] | None:
    """‖∇loss‖², and then ‖∇⟨w, value⟩‖² for each of the `weights`. None if autograd refuses."""
    behind_loss = [] if loss is None else list(_walk(loss, set()))
    shared = set(behind_loss)
    meeting = [edge for edge in _walk(value, shared) if edge in shared or _is_leaf(edge)]
    own = [edge for edge in behind_loss if _is_leaf(edge)] if shared.isdisjoint(meeting) else []
    # Reentrant checkpoints, and some compiled graphs, can be passed through only once.
    for edges in (_first_layer(meeting), meeting):
        with contextlib.suppress(RuntimeError):
            of_loss = (
                0.0 if loss is None else _squared_norm(loss, own or edges, torch.ones_like(loss))
            )
            return [of_loss, *(_squared_norm(value, edges, weight) for weight in weights)]
    return None


def _is_leaf(edge: _Edge) -> bool:
    return not edge[0].next_functions


def _first_layer(edges: list[_Edge]) -> list[_Edge]:
    """Behind each edge, the nearest parameters."""
    leaves: dict[_Edge, None] = {}
    for edge in edges:
        level, seen, levels_with_leaves = [edge], {edge}, 0
        while level and levels_with_leaves < _LAYER_DEPTH:
            found = dict.fromkeys(filter(_is_leaf, level))
            levels_with_leaves += bool(found or levels_with_leaves)
            leaves |= found
            behind = (each for node, _ in level for each in node.next_functions if each[0])
            level = [each for each in dict.fromkeys(behind) if each not in seen]
            seen.update(level)
    return list(leaves)


def _walk(output: Tensor, ends: set[_Edge]) -> Iterator[_Edge]:
    """The edges that `output` depends on, but none behind one of the `ends`."""
    root = get_gradient_edge(output)
    stack: list[_Edge] = [(root.node, root.output_nr)]
    seen = set()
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
