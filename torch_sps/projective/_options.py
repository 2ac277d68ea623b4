"""Checks on what users give `ProjectiveSplitting`."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_sps.foundation import options
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.prox.builtin import broadcasts
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot
from torch_sps.regularizers.resolvents import Step

_STEPS = ("rho", "tau", "dual_scale", "accelerate")


def read_scale(scale: Any) -> Step:
    if not isinstance(scale, Tensor) or scale.numel() == 1:
        return options.positive("scale", scale)
    if scale.is_complex() or not (scale.isfinite() & (scale > 0)).all():
        raise ValueError("Every entry of scale must be finite and more than zero.")
    return scale.detach().clone()


def check_group(group: dict[str, Any], defaults: Mapping[str, Any], ignores_lr: bool) -> None:
    group["scale"] = read_scale(group["scale"])
    for param in group["params"]:
        if not is_lazy(param):
            _check_shape(group["scale"], param)
    if "lr" in group and not ignores_lr:
        raise ValueError("ProjectiveSplitting has no lr. Weight a group's steps with 'scale'.")
    for name in (*_STEPS, "tolerance"):
        if group[name] != defaults[name]:
            raise ValueError(f"{name} covers all groups; pass it to the optimizer itself.")


def _check_shape(scale: Step, param: Tensor) -> None:
    if isinstance(scale, Tensor) and not broadcasts(scale.shape, param.shape):
        raise ValueError(
            f"A scale of shape {tuple(scale.shape)} does not broadcast to a parameter of shape "
            f"{tuple(param.shape)}. Give that parameter a group of its own."
        )


def scale_of(slot: Slot, groups: Sequence[Mapping[str, Any]]) -> Step:
    """The scale of this rank's part of a parameter."""
    scale, param = read_scale(groups[slot.group]["scale"]), slot.param
    if not isinstance(scale, Tensor):
        return scale
    _check_shape(scale, param)
    whole = scale.to(shards.local(param).device, state_dtype(param)).expand(param.shape)
    return shards.part_of(whole.contiguous(), param)


def settings(groups: Sequence[Mapping[str, Any]]) -> list[Any]:
    """A value that changes when the user rewrites an option that the steps rest on."""
    found = [groups[0][name] for name in _STEPS]
    for group in groups:
        scale = group["scale"]
        found += (id(scale), scale._version) if isinstance(scale, Tensor) else (scale,)
        found.append(group["maximize"])
    return found


def check_closure(closure: Any, has_regularizers: bool, gradients: Sequence[Any]) -> None:
    if callable(closure):
        return
    if closure is not None or not has_regularizers:
        raise TypeError("ProjectiveSplitting evaluates the loss itself: call step(closure).")
    if any(gradient is not None for gradient in gradients):
        raise TypeError(
            "The parameters have gradients, which step() would ignore: ProjectiveSplitting "
            "evaluates the loss itself, so call step(closure). If there is no loss, call "
            "zero_grad() first."
        )
