"""Saves a sparse or shrunk model, and loads it into one that its class has built."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_sps.foundation.interrupts import uninterrupted
from torch_sps.foundation.messages import first_few
from torch_sps.pruning import _config, _format
from torch_sps.pruning._surgery import AS_BUILT, own_tensors
from torch_sps.pruning._twin import Model, like
from torch_sps.regularizers.shards import is_sharded


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the model's parameters and buffers to a safetensors file, without their zeros.

    A sparse tensor is stored as a bit mask and its non-zeros, and tied weights are stored once.
    The file also says how `shrink` has cut the model. An earlier file at `path` stays whole until
    the new one is.

    Raises:
        TypeError: If the model's state has anything but dense, unsharded tensors.
    """
    model = _unwrapped(model)
    cuts = {
        name: {key: [before, _size(layer, key)] for key, before in getattr(layer, AS_BUILT).items()}
        for name, layer in model.named_modules(remove_duplicate=False)
        if AS_BUILT in vars(layer)
    }
    tensors = _state(model, cuts)
    for name, tensor in tensors.items():
        if not _is_plain(tensor) or nn.parameter.is_lazy(tensor) or tensor.is_meta:
            raise TypeError(
                f"{name} is not a dense tensor with values in this process. Save the model "
                "unsharded, after its first forward pass, and before it is quantized."
            )
    _format.write(Path(path).expanduser(), tensors, {"cuts": cuts})


def load(model: Model, path: str | os.PathLike[str]) -> Model:
    """Load a file of `save` into a model as its class builds it, and return that model.

    If the saved model was shrunk, this one is first cut to the same sizes. It then has new
    parameters, so build its optimizer afterwards. Tensors keep the model's dtype and device.
    No code from the file is run.

    Raises:
        ValueError: If the file is damaged, or is of another model. The model is unchanged.
    """
    inner = _unwrapped(model)
    saved, notes = _format.read(path := Path(path).expanduser())
    cuts = notes.get("cuts", {})
    if faults := list(_cuts_that_misfit(inner, cuts)) or list(_misfits(inner, saved, cuts)):
        raise ValueError(
            f"{path} does not fit this {type(inner).__name__}: {first_few(faults, '; ')}. "
            "Build the model as the saved one was first built. The model is unchanged."
        )
    with uninterrupted(), torch.inference_mode(False), torch.no_grad():
        _resize(inner, cuts)
        state = inner.state_dict()  # which carries the layers' versions
        for name in saved.keys() - state.keys():
            inner.get_buffer(name).copy_(saved.pop(name))
        state.update(saved)
        inner.load_state_dict(state)
    _config.update(inner)
    return model


def _unwrapped(model: nn.Module) -> nn.Module:
    """Without DDP's or torch.compile's wrapper, which would put its name before every tensor's."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"The first argument must be the model, not {type(model).__name__}.")
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else _unwrapped(inner)


def _is_plain(tensor: Any) -> bool:
    if not isinstance(tensor, Tensor) or is_sharded(tensor):
        return False
    return tensor.layout is torch.strided and not tensor.is_quantized


def _size(layer: nn.Module, key: str) -> list[int] | int | None:
    """The shape of one of its tensors, or one of its integers."""
    if (tensor := own_tensors(layer).get(key)) is not None:
        return None if nn.parameter.is_lazy(tensor) else list(tensor.shape)
    return value if type(value := vars(layer).get(key)) is int else None


def _state(model: nn.Module, cuts: Mapping[str, Any]) -> dict[str, Any]:
    """The `state_dict`, and the buffers outside it that are cut, which no class can build again."""
    state = dict(model.state_dict(keep_vars=True))
    for name, cut in cuts.items():
        for key, buffer in model.get_submodule(name).named_buffers(recurse=False):
            if key in cut:
                state[f"{name}.{key}".lstrip(".")] = buffer
    return state


def _cuts_that_misfit(model: nn.Module, cuts: Mapping[str, Any]) -> Iterator[str]:
    layers = dict(model.named_modules(remove_duplicate=False))
    for name, cut in cuts.items():
        if name not in layers:
            yield f"the model has no {name}"
            continue
        for key, (before, after) in cut.items():
            size, label = _size(layers[name], key), f"{name}.{key}".lstrip(".")
            if size is None or type(after) is not type(size):  # a file may set nothing else
                yield f"the model has no tensor or integer {label}"
            elif after != size and before != vars(layers[name]).get(AS_BUILT, {}).get(key, size):
                yield f"{label} was built as {before} there and {size} here"


def _misfits(
    model: nn.Module, saved: Mapping[str, Tensor], cuts: Mapping[str, Any]
) -> Iterator[str]:
    state, first = _state(model, cuts), dict[int, str]()
    yield from (f"the model has no {name}" for name in saved if name not in state)
    for name, tensor in state.items():
        layer, _, key = name.rpartition(".")
        if name not in saved:
            yield f"the file has no {name}"
        elif not _is_plain(tensor) or tensor.is_meta:
            yield f"{name} is sharded, quantized or on the meta device here"
        elif saved[name].is_floating_point() != tensor.is_floating_point():
            yield f"{name} is {saved[name].dtype} there and {tensor.dtype} here"
        elif not nn.parameter.is_lazy(tensor):
            shape = cuts[layer][key][1] if key in cuts.get(layer, ()) else list(tensor.shape)
            if list(saved[name].shape) != shape:
                yield f"{name} is {list(saved[name].shape)} there and {shape} here"
            other = first.setdefault(id(tensor), name)
            if saved[name] is not saved[other] and not saved[name].equal(saved[other]):
                yield f"{name} is tied to {other} here, but differs from it there"


def _resize(model: nn.Module, cuts: Mapping[str, Any]) -> None:
    resized: dict[Tensor, Tensor] = {}  # so that tied weights stay tied
    for name, cut in cuts.items():
        layer = model.get_submodule(name)
        setattr(layer, AS_BUILT, {key: before for key, (before, _) in cut.items()})
        for key, (_, after) in cut.items():
            if after == _size(layer, key):
                continue
            if (tensor := own_tensors(layer).get(key)) is not None:
                after = resized.setdefault(tensor, like(tensor, tensor.new_empty(after)))
            setattr(layer, key, after)
