"""Finds the channels that are zero, and returns the model without them."""

from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torch_sps.foundation.endings import warn
from torch_sps.pruning import _surgery
from torch_sps.pruning._ties import Tie, find_ties, no_ties, weight_axes

Model = TypeVar("Model", bound=nn.Module)


def shrink(model: Model, example_input: Any) -> Model:
    """A smaller copy of the model, without the channels that are zero or that nothing reads.

    The copy gives the same outputs to rounding, which is checked on `example_input`. Every layer
    keeps at least one channel. The model itself is never changed.

    Args:
        model: A model trained with the groups of `channels`, or with any other regularizer that
            zeroes a channel's weights and bias, or all the weights that read it.
        example_input: What the model takes: a tensor, a tuple of arguments or a dict of keywords.

    Raises:
        ValueError: If the model cannot be traced, or its outputs would change.
    """
    ties = find_ties(model, example_input)
    if not ties:
        raise no_ties(model)
    idle = [tie for tie in ties if _idle(model, tie).any()]
    removal = [(tie, _idle(model, tie)) for tie in idle]
    small = _surgery.without(model, removal)
    if not idle:
        warn(
            "No channel is zero, so the copy is no smaller. Train with the groups of "
            "pruning.channels past the start of their ramp; single zeros do not shrink a model.",
            UserWarning,
        )
    elif not _surgery.agree(model, small, example_input):
        removal = [(tie, _idle(model, tie)) for tie in _surgery.sound(model, idle, example_input)]
        small = _surgery.without(model, removal)
        if not removal or not _surgery.agree(model, small, example_input):
            raise ValueError(
                f"Cutting the zero channels out of {', '.join(tie.name for tie in idle)} does not "
                "give the same outputs. The model may turn zero into something else, as a sigmoid "
                "does, fix a size in `forward`, or give random or NaN outputs in eval mode. "
                "The model is unchanged."
            )
    return cast(Model, small)


def _idle(model: nn.Module, tie: Tie) -> Tensor:
    """The mask of the channels that are never written or never read, but for one if that is all."""
    written, read = torch.zeros(2, tie.size, dtype=torch.bool, device="cpu")
    for piece in tie.writers:
        if piece.is_gate:
            used = _used(model.get_parameter(piece.name), piece.axis)
            written |= used[piece.start : piece.start + tie.size]
    for place in tie.readers:
        layer: Any = model.get_submodule(place.layer)
        read[place.channels[_used(layer.weight, weight_axes(layer)[1])[place.indices]]] = True
    idle = ~(written & read)
    idle[0] &= ~idle.all()
    return idle


def _used(param: Tensor, axis: int) -> Tensor:
    return (param != 0).movedim(axis, 0).reshape(param.shape[axis], -1).any(1).cpu()
