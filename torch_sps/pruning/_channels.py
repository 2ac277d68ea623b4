"""Budgets on channels, as regularizer groups."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_sps.prox.nonconvex import selection
from torch_sps.prox.nonconvex.budgets import Cut, Sparsity, ZeroBudget
from torch_sps.pruning import _surgery
from torch_sps.pruning._ties import Tie, find_ties, no_ties


def channels(
    model: nn.Module,
    example_input: Any,
    fraction: float,
    *,
    ramp: tuple[int, int] | None = None,
    ignore: Iterable[nn.Module | str] = (),
    multiple_of: int = 1,
    by_name: bool = False,
) -> list[dict[str, Any]]:
    """Regularizer groups for `ProxAdamW` that zero a share of each hidden layer's channels.

    A channel goes together with everything tied to it: its filter and bias, the BatchNorm after
    it, and the same channel of every residual branch that is added to it. Outputs stay whole, as
    do attention heads and channels that pass through LayerNorm, GroupNorm, a grouped convolution
    or a frozen layer. In a transformer, that leaves the feed-forward layers.

    Args:
        model: The model, which is not changed.
        example_input: What the model takes: a tensor, a tuple of arguments or a dict of keywords.
        fraction: The share of each layer's channels to zero, rounded up. One is always kept.
        ramp: The steps between which the share rises from nothing; a tenth and seven tenths of
            the run are good. Without it, the channels are chosen at the first step.
        ignore: Modules, or their names, whose layers keep all their output channels.
        multiple_of: Round the number kept down to a multiple of this, as vector units like.
        by_name: List the parameters' names, which outlast the swap of tensors in `fully_shard`.
            The optimizer then needs `named_parameters()`.

    Raises:
        ValueError: If the model cannot be traced, or has no channels that could be cut out.
    """
    sparsity = Sparsity(fraction)
    if not isinstance(multiple_of, int) or multiple_of < 1:
        raise ValueError(f"multiple_of must be a whole number, at least 1; got {multiple_of!r}.")
    spared = {p for module in _modules(model, ignore) for p in module.parameters()}
    spared.update(p for p in model.parameters() if not p.requires_grad)

    def params(tie: Tie) -> list[Tensor]:
        return [model.get_parameter(piece.name) for piece in tie.writers]

    ties = [tie for tie in find_ties(model, example_input) if spared.isdisjoint(params(tie))]
    groups = []
    for tie in _surgery.sound(model, ties, example_input):
        multiples = max(1, (tie.size - sparsity._zeros(tie.size)) // multiple_of)
        kept = min(tie.size, multiples * multiple_of) if fraction else tie.size
        members = [piece.name for piece in tie.writers] if by_name else params(tie)
        group = {"params": members, "prox": Channels(tie, kept), "joint": True}
        groups.append(group if ramp is None else {**group, "ramp": ramp})
    if not groups:
        raise no_ties(model)
    return groups


def _modules(model: nn.Module, ignore: Iterable[nn.Module | str]) -> Iterator[nn.Module]:
    named = dict(model.named_modules())
    for entry in [ignore] if isinstance(ignore, str | nn.Module) else ignore:
        module = named.get(entry) if isinstance(entry, str) else entry
        if module is None or not any(module is other for other in named.values()):
            raise ValueError(f"ignore lists {entry!r}, which is not among model.named_modules().")
        yield module


class Channels(ZeroBudget):
    """At most `kept` channels are not zero. A channel has one slice in each tensor of the group.

    Its score is its norm over the gates. The other tensors only follow.
    """

    _name = "channels"
    _always_joint = True
    size: int
    kept: int
    pieces: tuple[tuple[int, int, bool], ...]  # axis, start, is_gate

    def __init__(self, tie: Tie, kept: int) -> None:
        self._set(size=tie.size, kept=kept, pieces=tuple(piece[1:] for piece in tie.writers))

    def _check_joint(self, shapes: Sequence[Sequence[int]]) -> None:
        if len(shapes) != len(self.pieces) or any(
            len(shape) <= axis or shape[axis] < start + self.size
            for shape, (axis, start, _) in zip(shapes, self.pieces, strict=True)
        ):
            raise ValueError(
                f'{self!r} was made for other "params". Call pruning.channels on this model.'
            )

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        raise TypeError(f"{self!r} acts on the tensors of its group together, in ProxAdamW.")

    def _spanned(self, index: int, ndim: int) -> tuple[int, ...]:
        return tuple(dim for dim in range(ndim) if dim != self.pieces[index][0])

    def _cuts(
        self, scores: Sequence[Tensor], total: int, shards: selection.Whole
    ) -> Iterable[Cut] | None:
        if not (zeros := self._in_force(self.size - self.kept)):
            return None
        members = list(zip(scores, self.pieces, strict=True))
        gates = [s.flatten()[start : start + self.size] for s, (_, start, gate) in members if gate]
        joint = torch.linalg.vector_norm(torch.stack(gates), dim=0).abs()
        threshold, (gone,) = selection.lowest([joint], zeros)

        def placed(values: Tensor, like: Tensor, start: int, others: float) -> Tensor:
            margins = start, like.numel() - start - self.size
            return nn.functional.pad(values, margins, value=others).view(like.shape)

        return [
            Cut(placed(gone, s, start, 0), placed(joint, s, start, math.inf), threshold * is_gate)
            for s, (_, start, is_gate) in members
        ]
