"""Finds the channels that are idle, and returns the model without them."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

from torch_sps.foundation.endings import warn
from torch_sps.pruning import _config, _search, _surgery
from torch_sps.pruning._labels import along
from torch_sps.pruning._ties import Piece, Role, Tie, find_ties, layer_of, no_ties, warn_of_whole
from torch_sps.pruning._tracer import Tracer
from torch_sps.pruning._twin import Model, Twin, replica, tensors_of

_LINGERS = "its zero channels leave something that no bias after them can stand in for"


@torch.inference_mode(False)
def shrink(model: Model, example_input: Any) -> Model:
    """A smaller copy of the model, without the channels and heads that are idle.

    A channel is idle if it is zero, if only zero weights read it, or if it is a constant that the
    next bias can take over. Every layer keeps at least one. The copy gives the same outputs to
    rounding, which is checked on `example_input` in float64, in eval mode and in training mode.
    The model itself is never changed.

    Args:
        model: A model trained with the groups of `channels`, or with any other regularizer that
            zeroes a channel's weights or BatchNorm scale, or all the weights that read it.
        example_input: What the model takes: a tensor, a tuple of arguments or a dict of keywords.

    Raises:
        ValueError: If the model cannot be traced, or none of its zero channels can be cut out.
    """
    twin = Twin(model, example_input)
    tracer = twin.trace(twin.model)
    ties, pinned = find_ties(twin.model, tracer)
    if not ties:
        raise no_ties(model, pinned)
    idle, whole = {}, dict[str, str]()
    for tie in ties:
        idle[tie.key], lingers = _idle(twin.model, tie, tracer)
        whole |= dict.fromkeys(tie.layers if lingers else (), _LINGERS)

    def cut(original: Any, chosen: Sequence[Tie], copies: bool) -> Any:
        removal = [(tie, idle[tie.key]) for tie in chosen]
        return _surgery.without(_with_constants(original, removal, tracer), removal, copies)

    def trial(chosen: Sequence[Tie]) -> bool:
        return twin.agree(twin.model, cut(twin.model, chosen, copies=False))

    ties, failed = _search.passing(model, [t for t in ties if idle[t.key].any()], trial)
    if not ties and (whole or failed):
        raise no_ties(model, whole | failed)
    warn_of_whole(whole | failed)
    if not ties:
        warn(
            "No channel is zero, so the copy is no smaller. Train with the groups of "
            "pruning.channels past the start of their ramp; single zeros do not shrink a model.",
            UserWarning,
        )
    small = cut(model, ties, copies=True)
    _config.update(small)
    return small


def _idle(model: nn.Module, tie: Tie, tracer: Tracer) -> tuple[Tensor, bool]:
    """The mask of the channels that can go, and whether any without weights has to stay."""
    tensors = tensors_of(model)

    def any_of(piece: Piece, flags: Tensor) -> Tensor:
        return torch.bincount(piece.channels[flags] + 1, minlength=tie.size + 1)[1:] > 0

    scales = [piece for piece in tie.having(Role.GATE) if not piece.name.endswith("bias")]
    varies, matters = torch.zeros(2, tie.size, dtype=torch.bool, device="cpu")
    varies |= not scales
    for piece in scales:
        varies |= any_of(piece, _used(tensors, piece))
    stays = matters.clone()
    for piece in tie.having(Role.READER):
        used, (lowest, highest) = _used(tensors, piece), tracer.inputs(piece.name, piece.axis)
        is_taken_over = (lowest == highest) & ((lowest == 0) | bool(_bias_of(model, piece)))
        matters |= any_of(piece, used)
        stays |= any_of(piece, used & ~is_taken_over)
    idle = ~torch.where(varies, matters, stays)
    idle[0] &= ~idle.all()
    return idle, bool((stays & ~varies).any())


def _used(tensors: Mapping[str, Tensor], piece: Piece) -> Tensor:
    return (tensors[piece.name] != 0).movedim(piece.axis, 0).reshape(len(piece.channels), -1).any(1)


def _bias_of(model: nn.Module, reader: Piece) -> str | None:
    """The name of the bias that can take over a constant input, if there is one."""
    layer: Any = model.get_submodule(name := layer_of(reader.name))
    if not _surgery.is_known(layer) or not isinstance(getattr(layer, "bias", None), nn.Parameter):
        return None
    if isinstance(layer, _ConvNd):  # its border would see less of the constant
        is_padded = layer.padding_mode == "zeros" and any(layer._reversed_padding_repeated_twice)
        if is_padded or layer.transposed:
            return None
    return f"{name}.bias".lstrip(".")


def _with_constants(model: Model, removal: _surgery.Removal, tracer: Tracer) -> Model:
    """The model, with what the constant ones among these channels give added to the next biases."""
    changed: dict[int, Tensor] = {}
    for tie, gone in removal:
        for piece in tie.having(Role.READER):
            constants = tracer.inputs(piece.name, piece.axis)[0].where(piece.spread(gone), 0)
            if constants.any() and (name := _bias_of(model, piece)):
                weight, bias = model.get_parameter(piece.name).detach(), model.get_parameter(name)
                terms = weight.cpu().double() * along(constants, piece.axis, weight.ndim)
                share = terms.movedim(1 - piece.axis, 0).flatten(1).sum(1)
                changed[id(bias)] = changed.get(id(bias), bias.detach()) + share.to(bias)
    return replica(model, lambda tensor: changed.get(id(tensor), tensor)) if changed else model
