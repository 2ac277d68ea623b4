"""Reads from Torch-Pruning's dependency graph which layers must lose a channel together."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.conv import _ConvNd
from torch.utils._pytree import tree_leaves

from torch_sps.regularizers.shards import is_sharded

# Steps of autograd that mix channels, or split them into heads of a fixed size.
_MIXING = ("softmax", "bmm", "scaleddotproduct", "attention", "norm")


class Place(NamedTuple):
    """Where one layer holds the channels of a tie."""

    layer: str
    #: Torch-Pruning's function that cuts indices out of this side of the layer.
    cut: Callable[[nn.Module, list[int]], object]
    indices: Tensor
    #: The channel that each of `indices` belongs to; after a flattening, many share one.
    channels: Tensor


class Piece(NamedTuple):
    """A parameter in which channel c is the index `start + c` along `axis`."""

    name: str
    axis: int
    start: int
    #: False for a filter before BatchNorm, whose size has no effect on the output.
    is_gate: bool


class Tie(NamedTuple):
    """A set of channels, and everything that writes or reads them."""

    name: str
    size: int
    places: list[Place]
    writers: list[Piece]
    readers: list[Place]


def outputs(model: nn.Module, example: Any) -> list[Tensor]:
    """The real tensors that the model returns, however they are nested."""
    if isinstance(example, Mapping):
        result = model(**example)
    else:
        result = model(*example) if isinstance(example, tuple | list) else model(example)
    return [x for x in tree_leaves(result) if isinstance(x, Tensor) and x.is_floating_point()]


def weight_axes(layer: nn.Module) -> tuple[int, int]:
    """The axes of a layer's weight that number its outputs and its inputs."""
    return (1, 0) if _is_gpt_linear(layer) or getattr(layer, "transposed", False) else (0, 1)


def find_ties(model: nn.Module, example: Any) -> list[Tie]:
    """The ties whose channels can go, in the model's order. The model is only copied."""
    tp = _torch_pruning()
    if any(is_sharded(p) or nn.parameter.is_lazy(p) for p in model.parameters()):
        raise ValueError(
            "The model has sharded or lazy parameters. Call `channels(..., by_name=True)` before "
            "sharding and after a first forward pass, and `shrink` on an unsharded model."
        )
    try:
        with torch.inference_mode(False), torch.enable_grad():
            twin = copy.deepcopy(model)
            graph = _trace(tp, twin, example)
    except Exception as error:
        raise ValueError(
            f"{type(model).__name__} could not be copied and traced on example_input "
            f"({type(error).__name__}: {error}). Pass what the model takes: a tensor, a tuple of "
            "arguments or a dict of keywords. The model is unchanged."
        ) from error
    return _Reader(graph, twin).ties()


def no_ties(model: nn.Module) -> ValueError:
    return ValueError(
        f"{type(model).__name__} has no channels that can be removed. They must run from a linear "
        "or convolutional layer to another, through nothing but BatchNorm, sums, concatenation, "
        "pooling and activations that keep zero; and not be frozen or ignored. For single weights, "
        "use prox.Sparsity. The model is unchanged."
    )


def _torch_pruning() -> Any:
    try:
        import torch_pruning
    except ImportError as error:
        message = "torch_sps.pruning needs Torch-Pruning: pip install torch-pruning"
        raise ImportError(message) from error
    return torch_pruning


def _trace(tp: Any, model: nn.Module, example: Any) -> Any:
    class Graph(tp.DependencyGraph):
        def _trace(self, *arguments: Any, **keywords: Any) -> Any:
            nodes = super()._trace(*arguments, **keywords)
            # Appending to an empty cache of keys moves no channel, but upsets the graph's counting.
            for node in nodes.values():
                if node.type.name == "CONCAT" and len(node.inputs) == 1:
                    node.type = tp.ops.OPTYPE.ELEMENTWISE
            return nodes

    for param in model.parameters():
        param.requires_grad_(param.is_floating_point())
    gpt_types = {type(layer) for layer in model.modules() if _is_gpt_linear(layer)}
    return Graph().build_dependency(
        model,
        example,
        # The clone gives each output a node of its own, by which the last layers are known.
        forward_fn=lambda *call: [x.clone() for x in outputs(*call) if x.requires_grad],
        customized_pruners=dict.fromkeys(gpt_types, _GptLinearPruner()),
        verbose=False,
    )


class _Index(NamedTuple):
    """What the graph's index mappings take: an index in some tensor, and its channel."""

    idx: int
    root_idx: int


class _Reader:
    """Follows channels through the graph.

    The graph's own `get_all_groups` never returns on some attention layers, whose slices shift the
    indices each time round. This walk stops at the first step that rules a tie out.
    """

    def __init__(self, graph: Any, model: nn.Module) -> None:
        self.graph = graph
        self.names = {layer: name for name, layer in model.named_modules()}
        self.uses = Counter(id(p) for layer in self.names for p in layer.parameters(recurse=False))
        self.widest = max((size for p in model.parameters() for size in p.shape), default=0)

    def ties(self) -> list[Tie]:
        ties: list[Tie] = []
        for layer in self.names:
            weight = f"{self.names[layer]}.weight"
            is_root = isinstance(layer, nn.Linear | _ConvNd) or _is_gpt_linear(layer)
            is_root &= layer in self.graph.module2node and getattr(layer, "groups", 1) == 1
            is_new = all(piece.name != weight for tie in ties for piece in tie.writers)
            if is_root and is_new and (tie := self._tie(layer)):
                ties.append(tie)
        return ties

    def _tie(self, root: Any) -> Tie | None:
        size = root.weight.shape[weight_axes(root)[0]]
        places, writers, readers = [], [], []
        for (node, cut), channel_of in self._walk(root, size).items():
            layer = node.module
            if layer not in self.names or getattr(layer, "num_parameters", None) == 1:
                continue  # a step of autograd, or a PReLU with one slope
            name = self.names[layer]
            place = Place(name, cut, *torch.tensor(list(channel_of.items()), device="cpu").T)
            places.append(place)
            if not self.graph.is_out_channel_pruning_fn(cut):
                readers.append(place)
            elif not isinstance(layer, nn.PReLU):
                starts = (place.indices - place.channels).unique()
                if len(starts) > 1 or len(channel_of) != size:
                    return None
                before_norm = all(isinstance(after.module, _BatchNorm) for after in node.outputs)
                start, is_gate = int(starts), isinstance(layer, _BatchNorm) or not before_norm
                writers.append(Piece(f"{name}.weight", weight_axes(layer)[0], start, is_gate))
                if layer.bias is not None:
                    writers.append(Piece(f"{name}.bias", 0, start, is_gate))
        return (
            Tie(self.names[root], size, places, writers, readers) if size > 1 and readers else None
        )

    def _walk(self, root: nn.Module, size: int) -> dict[tuple[Any, Any], dict[int, int]]:
        """For each side of a node that root's outputs reach, each index's channel; or nothing."""
        reached: dict[tuple[Any, Any], dict[int, int]] = {}
        cut = self.graph.get_pruner_of_module(root).prune_out_channels
        stack = [(self.graph.module2node[root], cut, [_Index(c, c) for c in range(size)])]
        while stack:
            node, cut, indices = stack.pop()
            known = reached.setdefault((node, cut), {})
            if not (indices := [i for i in indices if known.get(i.idx, -1) != i.root_idx]):
                continue
            if not self._is_passable(node):
                return {}
            for i in indices:
                is_valid = 0 <= i.idx < self.widest and i.root_idx is not None
                if not is_valid or known.setdefault(i.idx, i.root_idx) != i.root_idx:
                    return {}
            for edge in node.dependencies:
                if edge.is_triggered_by(cut):
                    mapped = indices
                    for mapping in filter(None, edge.index_mapping):
                        mapped = mapping(mapped)
                    if mapped:
                        stack.append((edge.target, edge.handler, mapped))
        return reached

    def _is_passable(self, node: Any) -> bool:
        layer = node.module
        if layer not in self.names:
            step = node.grad_fn.name().lower()
            mixes = "batchnorm" not in step and any(word in step for word in _MIXING)
            return not mixes and node.type.name not in ("OUTPUT", "PARAMETER")
        own = dict(layer.named_parameters(recurse=False))
        if "weight" not in own or any(self.uses[id(param)] > 1 for param in own.values()):
            return False  # no scale, a computed weight, or one that another layer shares
        if isinstance(layer, _ConvNd):
            return layer.groups == 1 or layer.groups == layer.in_channels == layer.out_channels
        return isinstance(layer, nn.Linear | _BatchNorm | nn.PReLU) or _is_gpt_linear(layer)


def _is_gpt_linear(layer: nn.Module) -> bool:
    """Whether it is Hugging Face's `Conv1D`: a linear layer with its weight transposed."""
    return type(layer).__name__ == "Conv1D" and hasattr(layer, "nf")


class _GptLinearPruner:
    """What Torch-Pruning needs to know of Hugging Face's `Conv1D`."""

    def prune_out_channels(self, layer: Any, indices: list[int]) -> None:
        layer.weight = _without(layer.weight, 1, indices)
        layer.bias = _without(layer.bias, 0, indices)
        layer.nf = self.get_out_channels(layer)

    def prune_in_channels(self, layer: Any, indices: list[int]) -> None:
        layer.weight = _without(layer.weight, 0, indices)
        layer.nx = self.get_in_channels(layer)

    def get_out_channels(self, layer: Any) -> int:
        return layer.weight.shape[1]

    def get_in_channels(self, layer: Any) -> int:
        return layer.weight.shape[0]


def _without(param: Tensor, axis: int, indices: list[int]) -> nn.Parameter:
    kept = sorted(set(range(param.shape[axis])) - set(indices))
    return nn.Parameter(param.index_select(axis, torch.tensor(kept, device=param.device)))
