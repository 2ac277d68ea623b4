"""Cuts channels out of a copy of a model, and checks by running it that nothing changed.

The dependency graph takes every step that it does not know for an elementwise one, and knows
nothing of what a step makes of zero. So no tie is trusted before it has been tried.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_sps.foundation.endings import warn
from torch_sps.foundation.precision import full_precision
from torch_sps.pruning._ties import Tie, outputs

#: Ties, each with a mask of the channels that go.
Removal = Sequence[tuple[Tie, Tensor]]


def without(model: nn.Module, removal: Removal) -> nn.Module:
    """A copy of the model that lacks these channels."""
    small = copy.deepcopy(model)
    # One cut for each side of a layer, as a cut would renumber the other ties' indices.
    cuts: defaultdict[tuple[str, Any], set[int]] = defaultdict(set)
    for tie, gone in removal:
        for place in tie.places:
            cuts[place.layer, place.cut].update(place.indices[gone[place.channels]].tolist())
    for (layer, cut), indices in cuts.items():
        cut(small.get_submodule(layer), sorted(indices))
    for name, param in small.named_parameters():
        param.requires_grad_(model.get_parameter(name).requires_grad)
    return small


def agree(model: nn.Module, small: nn.Module, example: Any) -> bool:
    """Whether the two give the same outputs, to rounding."""
    expected = _evaluated(model, example)
    try:
        found = _evaluated(small, example)
    except Exception:  # the model's own code, which may hold sizes of its own
        return False
    eps = max(torch.finfo(p.dtype).eps for p in model.parameters() if p.is_floating_point())
    for a, b in zip(expected, found, strict=True):
        size = float(a.nan_to_num(0, 0, 0).abs().max()) if a.numel() else 0.0
        if a.shape != b.shape or not torch.allclose(a, b, 0, 4 * eps ** (2 / 3) * size):
            return False
    return True


def sound(model: nn.Module, ties: Sequence[Tie], example: Any) -> list[Tie]:
    """The ties whose zero channels can be cut out without a trace. It warns of the others."""
    passed = _passing(model, ties, example)
    if passed and len(passed) < len(ties):
        failed = [tie.name for tie in ties if not any(tie is other for other in passed)]
        warn(
            f"The channels of {', '.join(failed)} are left alone: cutting out zero channels there "
            "changes the output. A sigmoid after them does that, or a size fixed in `forward`.",
            UserWarning,
        )
    return passed


def _passing(model: nn.Module, ties: Sequence[Tie], example: Any) -> list[Tie]:
    if not ties or _trial(model, ties, example):
        return list(ties)
    half = len(ties) // 2
    parts = (ties[:half], ties[half:]) if half else ()
    return [tie for part in parts for tie in _passing(model, part, example)]


@torch.no_grad()
def _trial(model: nn.Module, ties: Sequence[Tie], example: Any) -> bool:
    zeroed, generator = copy.deepcopy(model), torch.Generator().manual_seed(0)
    for param in zeroed.parameters():
        # Zeros, as in a new model's biases, would hide what training will bring out.
        if param.is_floating_point() and not param.all():
            noise = (
                torch.randn(param.shape, generator=generator, device="cpu") / param.numel() ** 0.5
            )
            param.copy_(torch.where(param == 0, noise.to(param), param))
    removal = [(tie, torch.arange(tie.size, device="cpu") % 3 == 1) for tie in ties]
    for tie, gone in removal:
        for piece in tie.writers:
            if piece.is_gate:
                param = zeroed.get_parameter(piece.name)
                param.index_fill_(
                    piece.axis, (gone.nonzero()[:, 0] + piece.start).to(param.device), 0
                )
    return agree(zeroed, without(zeroed, removal), example)


@torch.no_grad()
def _evaluated(model: nn.Module, example: Any) -> list[Tensor]:
    modes = [(layer, layer.training) for layer in model.modules()]
    convolutions = torch.backends.cudnn.flags(enabled=False)  # cuDNN rounds to TF32 by default
    try:
        with full_precision(next(model.parameters()).device.type), convolutions:
            return outputs(model.eval(), example)
    finally:
        for layer, mode in modes:
            layer.training = mode
