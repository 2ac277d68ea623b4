"""Reads from a trace which parts of which tensors must lose a channel together."""

import enum
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_sps.foundation.endings import warn
from torch_sps.pruning._labels import NONE
from torch_sps.pruning._tracer import Tracer
from torch_sps.pruning._twin import OUTPUT

_LAYERS = nn.Linear, nn.modules.conv._ConvNd, nn.RNNBase, nn.RNNCellBase


class Role(enum.Enum):
    READER = enum.auto()
    #: A weight or bias that makes the channel. With all of these at zero, it is gone.
    GATE = enum.auto()
    #: A filter before BatchNorm, whose size has no effect on the output.
    FILTER = enum.auto()
    #: A buffer, or a PReLU's slope.
    BYSTANDER = enum.auto()


class Piece(NamedTuple):
    """One axis of one tensor."""

    name: str
    axis: int
    role: Role
    #: For each index, its channel or −1. After a flattening, and in a head, many share one.
    channels: Tensor

    def spread(self, values: Tensor, others: float = 0) -> Tensor:
        """From a value for each channel, one for each index."""
        return torch.cat([values, values.new_full((1,), others)])[self.channels]


class Tie(NamedTuple):
    """A set of channels, and everything that writes or reads them."""

    #: The layers whose outputs they are.
    layers: tuple[str, ...]
    size: int
    pieces: tuple[Piece, ...]
    is_of_heads: bool
    #: The modules' integers that count these channels, such as a number of heads.
    counters: tuple[str, ...] = ()

    @property
    def key(self) -> int:
        """Tells it from other ties, whatever counters it has been given."""
        return id(self.pieces)

    def having(self, *roles: Role) -> list[Piece]:
        return [piece for piece in self.pieces if piece.role in roles]


#: Why a layer keeps its channels, by its name.
Reasons = dict[str, str]


def find_ties(model: nn.Module, tracer: Tracer) -> tuple[list[Tie], Reasons]:
    """The ties that a trace allows to be cut, in the model's order, and why there are no more."""
    channel, reasons = tracer.channels.joined()
    axes = tracer.channels.numbers
    pinned, attended = (set(channel[f]) for f in (tracer.channels.is_pinned, tracer.is_attended))
    # Channels are alike if they take equally many indices of the same axes.
    places: defaultdict[int, list[tuple[tuple[str, int], int]]] = defaultdict(list)
    written = np.isin(channel, channel[tracer.is_written])
    for key, own in axes.items():
        for each, count in zip(
            *np.unique(channel[own][written[own]], return_counts=True), strict=True
        ):
            places[each].append((key, count))
    alike = defaultdict(list)
    for each, where in places.items():
        alike[each in pinned, tuple(where)].append(each)

    ties, whole = [], {}
    trained = dict(model.named_parameters())
    for (is_pinned, held), members in alike.items():
        number = np.full(len(channel), NONE)
        number[members] = np.arange(len(members))
        pieces, layers = [], []
        for (name, axis), _ in held:
            own = axes[name, axis]
            channels = number[channel[own]]
            role = _role(name, name in trained, tracer.is_read[own][channels != NONE].any(), tracer)
            pieces.append(Piece(name, axis, role, torch.from_numpy(channels)))
            layers += [layer_of(name)] if tracer.is_written[own].any() else []
        tie = Tie(tuple(dict.fromkeys(layers)), len(members), tuple(pieces), members[0] in attended)
        if not is_pinned and tie.size > 1 and tie.having(Role.READER):
            ties.append(tie)
        else:
            why = reasons.get(members[0], "no layer reads its channels, one by one")
            whole.update(dict.fromkeys(tie.layers, why))
    seen = set(map(layer_of, tracer.normalized | tracer.exposed)).union(
        whole, *(t.layers for t in ties)
    )
    for name, layer in model.named_modules():
        if isinstance(layer, _LAYERS) and name not in seen:
            firsts = (axes.get((key, 0)) for key, _ in layer.named_parameters(name))
            found = [reasons.get(channel[own.start]) for own in firsts if own]
            if found:
                whole[name] = next(filter(None, found), "it does not run on example_input")
    return ties, {layer: why for layer, why in whole.items() if why != OUTPUT}


def layer_of(name: str) -> str:
    return name.rpartition(".")[0]


def no_ties(model: nn.Module, whole: Reasons) -> ValueError:
    why = _listed(whole) or "They must run from one linear or convolutional layer to another."
    return ValueError(
        f"{type(model).__name__} has no channels that can be removed. {why} For single weights, "
        "use prox.Sparsity. The model is unchanged."
    )


def warn_of_whole(whole: Reasons) -> None:
    if whole:
        warn(f"Some layers keep their channels. {_listed(whole)}", UserWarning)


def _role(name: str, is_trained: bool, is_read: bool, tracer: Tracer) -> Role:
    if is_read:
        return Role.READER
    if not is_trained or name in tracer.slopes:
        return Role.BYSTANDER
    return Role.FILTER if name in tracer.normalized and name not in tracer.exposed else Role.GATE


def _listed(whole: Mapping[str, str]) -> str:
    """The layers by reason. Many that differ in one number are written as `blocks.{0,1,2,3}.fc`."""
    series: defaultdict[str, defaultdict[tuple[str, ...], list[str]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for layer, why in whole.items():
        start, *rest = re.split(r"\b(\d+)(?=\.)", layer or "the model", maxsplit=1)
        series[why][(start, *rest[1:])].append("".join(rest[:1]))
    sentences = []
    for why, named in series.items():
        names = [
            number.join(ends)
            for ends, numbers in named.items()
            for number in (numbers if len(numbers) < 4 else [f"{{{','.join(numbers)}}}"])
        ]
        sentences.append(f"{', '.join(names)}: {why}.")
    return " ".join(sentences)
