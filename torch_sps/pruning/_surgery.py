"""Cuts channels out of a copy of a model, and keeps its layers' sizes in step."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.conv import _ConvNd

from torch_sps.pruning._ties import Tie, layer_of
from torch_sps.pruning._twin import Model, replica, tensors_of

#: Ties, each with a mask of the channels that go.
Removal = Sequence[tuple[Tie, Tensor]]
#: The attribute in which a module that was cut keeps the shapes and integers that it had.
AS_BUILT = "_torch_sps_as_built"


def without(model: Model, removal: Removal, copies: bool = True) -> Model:
    """The model without these channels. Unless it `copies`, the two share what was not cut."""
    tensors = tensors_of(model)
    gone: dict[int, dict[int, Tensor]] = {}  # by tensor and axis: ties may share either
    for tie, mask in removal:
        for piece in tie.pieces:
            axes = gone.setdefault(id(tensors[piece.name]), {})
            axes[piece.axis] = piece.spread(mask) | axes.get(piece.axis, False)

    def cut(tensor: Tensor) -> Tensor:
        result = tensor.detach()
        for axis, mask in gone.get(id(tensor), {}).items():
            result = result.index_select(axis, (~mask).nonzero()[:, 0].to(tensor.device))
        return result.clone() if copies and id(tensor) not in gone else result

    small = replica(model, cut)
    counts = {}
    for tie, mask in removal:
        for name in tie.counters:
            counts[name] = integer(model, name) // tie.size * (tie.size - int(mask.sum()))
    for (name, before), after in zip(model.named_modules(), small.modules(), strict=True):
        own = {k.rpartition(".")[2]: n for k, n in counts.items() if layer_of(k) == name}
        _resize(before, after, own)
    return small


def integer(model: nn.Module, name: str) -> int:
    layer, _, attribute = name.rpartition(".")
    return getattr(model.get_submodule(layer), attribute)


def own_tensors(layer: nn.Module) -> dict[str, Tensor]:
    return {k: t for k, t in (layer._parameters | layer._buffers).items() if t is not None}


def is_known(layer: nn.Module) -> bool:
    """Whether its integers follow from the shapes of its tensors."""
    return isinstance(layer, nn.Linear | _ConvNd | _NormBase | nn.PReLU) or _is_gpt_linear(layer)


def _resize(before: nn.Module, after: nn.Module, counts: dict[str, int]) -> None:
    was, now = ({k: list(t.shape) for k, t in own_tensors(x).items()} for x in (before, after))
    changed: dict[str, Any] = {name: shape for name, shape in was.items() if shape != now[name]}
    sizes = counts | (_sizes(after, now) if changed else {})
    for name, size in sizes.items():
        if getattr(before, name) != size:
            changed[name] = getattr(before, name)
            setattr(after, name, size)
    if changed:
        setattr(after, AS_BUILT, changed | getattr(before, AS_BUILT, {}))


def _sizes(layer: Any, now: dict[str, list[int]]) -> dict[str, int]:
    """The integers of one of torch's layers, from the new shapes of its tensors."""
    shape = now.get("weight") or next(iter(now.values()))
    if isinstance(layer, _NormBase):
        return {"num_features": shape[0]}
    if isinstance(layer, nn.PReLU):
        return {"num_parameters": shape[0]}
    if "weight" not in now:
        return {}
    if isinstance(layer, nn.Linear):
        return {"out_features": shape[0], "in_features": shape[1]}
    if isinstance(layer, nn.Embedding):
        return {"embedding_dim": shape[1]}
    if isinstance(layer, _ConvNd) and layer.groups > 1:  # depthwise
        return dict.fromkeys(("in_channels", "out_channels", "groups"), shape[0])
    if isinstance(layer, _ConvNd):
        return {"out_channels": shape[layer.transposed], "in_channels": shape[not layer.transposed]}
    return {"nx": shape[0], "nf": shape[1]} if _is_gpt_linear(layer) else {}


def _is_gpt_linear(layer: nn.Module) -> bool:
    """Whether it is Hugging Face's `Conv1D`: a linear layer with its weight transposed."""
    return type(layer).__name__ == "Conv1D" and hasattr(layer, "nf")
