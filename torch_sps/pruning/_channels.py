"""Budgets on channels, as regularizer groups."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_sps.prox.nonconvex import selection
from torch_sps.prox.nonconvex.budgets import Cut, Sparsity, ZeroBudget
from torch_sps.pruning import _search
from torch_sps.pruning._rehearsal import Rehearsal
from torch_sps.pruning._ties import Piece, Role, no_ties, warn_of_whole


@torch.inference_mode(False)
def channels(
    model: nn.Module,
    example_input: Any,
    fraction: float,
    *,
    heads: float | None = None,
    ramp: tuple[int, int] | None = None,
    ignore: Iterable[nn.Module | str] = (),
    multiple_of: int = 1,
    by_name: bool = False,
) -> list[dict[str, Any]]:
    """Regularizer groups for `ProxAdamW` that zero a share of each hidden layer's channels.

    A channel goes together with everything tied to it: its filter and bias, the BatchNorm after
    it, and the same channel of every residual branch that is added to it. Where zeroing those would
    leave something, as before a sigmoid, the weights that read the channel are zeroed instead.

    Every cut is first tried on a float64 copy of the model, in eval mode and in training mode, so
    `shrink` can make it later. A warning names the layers that are left whole, and says why.

    Args:
        model: The model, which is not changed.
        example_input: What the model takes: a tensor, a tuple of arguments or a dict of keywords.
        fraction: The share of each layer's channels to zero, rounded up. One is always kept.
        heads: The same for each layer's attention heads, which by default all stay. Heads that
            share their keys and values go together.
        ramp: The steps between which the share rises from nothing; a tenth and seven tenths of
            the run are good. Without it, the channels are chosen at the first step.
        ignore: Modules, or their names, whose layers keep all their output channels.
        multiple_of: Round the number of channels kept down to a multiple of this, as vector units
            like.
        by_name: List the parameters' names, which outlast the swap of tensors in `fully_shard`.
            The optimizer then needs `named_parameters()`.

    Raises:
        ValueError: If the model cannot be traced, or has no channels that could be cut out.
    """
    shares = {False: Sparsity(fraction), True: Sparsity(heads or 0.0)}
    if not isinstance(multiple_of, int) or multiple_of < 1:
        raise ValueError(f"multiple_of must be a whole number, at least 1; got {multiple_of!r}.")
    ignored = {p for module in _modules(model, ignore) for p in module.parameters()}
    params = dict(model.named_parameters())

    rehearsal = Rehearsal(model, example_input)
    whole, ties = dict(rehearsal.whole), []
    for tie in rehearsal.ties:
        writers = [params[piece.name] for piece in tie.having(Role.GATE, Role.FILTER)]
        zeroed = [params.get(piece.name) for piece in rehearsal.to_zero(tie)]
        if not ignored.isdisjoint(writers):
            continue
        if tie.is_of_heads and heads is None:
            whole |= dict.fromkeys(
                tie.layers, "they are attention heads, for which there is `heads`"
            )
        elif not all(p is not None and p.requires_grad for p in (*writers, *zeroed)):
            whole |= dict.fromkeys(tie.layers, "a tensor that would have to change is frozen")
        else:
            ties.append(tie)
    ties, failed = _search.passing(model, ties, rehearsal.trial)
    spared = {
        name
        for name, layer in model.named_modules()
        if not ignored.isdisjoint(layer.parameters(False))
    }
    whole = {layer: why for layer, why in (whole | failed).items() if layer not in spared}
    if not ties:
        raise no_ties(model, whole)
    warn_of_whole(whole)

    groups = []
    for tie in ties:
        unit, pieces = 1 if tie.is_of_heads else multiple_of, rehearsal.to_zero(tie)
        zeros = shares[tie.is_of_heads]._zeros(tie.size)
        kept = min(tie.size, max(1, (tie.size - zeros) // unit) * unit) if zeros else tie.size
        members = [piece.name if by_name else params[piece.name] for piece in pieces]
        group = {"params": members, "prox": Channels(tie.size, kept, pieces), "joint": True}
        groups.append(group if ramp is None else {**group, "ramp": ramp})
    return groups


def _modules(model: nn.Module, ignore: Iterable[nn.Module | str]) -> Iterator[nn.Module]:
    named = dict(model.named_modules())
    for entry in [ignore] if isinstance(ignore, str | nn.Module) else ignore:
        module = named.get(entry) if isinstance(entry, str) else entry
        if module is None or not any(module is other for other in named.values()):
            raise ValueError(f"ignore lists {entry!r}, which is not among model.named_modules().")
        yield module


class Channels(ZeroBudget):
    """At most `kept` channels are not zero. A channel has some slices in each tensor of the group.

    Its score is its norm over all but the filters before BatchNorm, which only follow.
    """

    _name = "channels"
    _always_joint = True
    size: int
    kept: int
    #: For each tensor, its axis and whether it counts in the score. `_slices_<k>` holds the
    #: indices of each channel's slices in the k-th, as a row.
    _axes: tuple[tuple[int, bool], ...]

    def __init__(self, size: int, kept: int, pieces: Sequence[Piece]) -> None:
        self._set(
            size=size, kept=kept, _axes=tuple((p.axis, p.role != Role.FILTER) for p in pieces)
        )
        for k, piece in enumerate(pieces):
            order = piece.channels.argsort(stable=True)
            self._set(**{f"_slices_{k}": order[piece.channels[order] >= 0].view(size, -1)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
        if pieces := vars(self).pop("pieces", None):  # of format 2, where slices lay side by side
            self._set(_axes=tuple((axis, is_gate) for axis, _, is_gate in pieces))
            for k, (_, start, _) in enumerate(pieces):
                self._set(
                    **{f"_slices_{k}": start + torch.arange(self.size, device="cpu")[:, None]}
                )

    def _check_joint(self, shapes: Sequence[Sequence[int]]) -> None:
        if len(shapes) != len(self._axes) or any(
            len(shape) <= axis or shape[axis] <= getattr(self, f"_slices_{k}").max()
            for k, (shape, (axis, _)) in enumerate(zip(shapes, self._axes, strict=True))
        ):
            raise ValueError(
                f'{self!r} was made for other "params". Call pruning.channels on this model.'
            )

    def _prox(self, x: Tensor, tau: float | Tensor) -> Tensor:
        raise TypeError(f"{self!r} acts on the tensors of its group together, in ProxAdamW.")

    def _spanned(self, index: int, ndim: int) -> tuple[int, ...]:
        return tuple(dim for dim in range(ndim) if dim != self._axes[index][0])

    def _zeros(self, total: int) -> int:
        return self._in_force(self.size - self.kept)

    def _zeros_among(self, scores: Sequence[Tensor], shards: selection.Whole) -> Tensor:
        return (self._joint(scores) == 0).sum()

    def _joint(self, scores: Sequence[Tensor]) -> Tensor:
        """Each channel's score."""
        counted = [
            score.flatten()[self._like(f"_slices_{k}", score)]
            for k, score in enumerate(scores)
            if self._axes[k][1]
        ]
        return torch.linalg.vector_norm(torch.cat(counted, 1), dim=1).abs()

    def _cuts(
        self, scores: Sequence[Tensor], total: int, shards: selection.Whole
    ) -> Iterable[Cut] | None:
        if not (zeros := self._zeros(total)):
            return None
        joint = self._joint(scores)
        threshold, (gone,) = selection.lowest([joint], zeros)

        def placed(values: Tensor, k: int, others: float) -> Tensor:
            result = values.new_full((scores[k].numel(),), others)
            result[self._like(f"_slices_{k}", result)] = values[:, None]
            return result.view(scores[k].shape)

        return [
            Cut(placed(gone, k, False), placed(joint, k, math.inf), threshold * counts)
            for k, (_, counts) in enumerate(self._axes)
        ]
