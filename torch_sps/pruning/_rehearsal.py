"""Tries cuts before training has chosen any: on channels that are zeroed by a pattern."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_sps.pruning import _surgery
from torch_sps.pruning._labels import along
from torch_sps.pruning._ties import Piece, Role, Tie, find_ties
from torch_sps.pruning._twin import Twin, replica, tensors_of

#: A scale or a bias below this, as many are in a new model, would hide what training brings out.
_FAINT = 1e-3


class Rehearsal:
    """A model's ties, and a twin in which no layer is silent."""

    def __init__(self, model: nn.Module, example: Any) -> None:
        self._twin = twin = Twin(model, example)
        _wake(twin.model)
        self.ties, self.whole = find_ties(twin.model, twin.trace(twin.model))
        #: The ties of which something is still read when their gates are zero.
        self._lingering = {tie.key for tie in self.ties if not tie.having(Role.GATE)}
        for half in (0, 1):
            removal = [(tie, torch.arange(tie.size, device="cpu") % 2 == half) for tie in self.ties]
            tracer = twin.trace(self._zeroed(removal))
            for tie, gone in removal:
                for piece in tie.having(Role.READER):
                    if tracer.inputs(piece.name, piece.axis)[:, piece.spread(gone)].any():
                        self._lingering.add(tie.key)

    def to_zero(self, tie: Tie) -> list[Piece]:
        """What a budget must zero for a channel to be gone."""
        if tie.key in self._lingering:
            return tie.having(Role.READER)
        return tie.having(Role.GATE, Role.FILTER)

    def trial(self, ties: Sequence[Tie]) -> bool:
        """Two cuts, of an odd and an even count: of the first channels, and of any.

        Neighbouring ties lose different counts, in case the model needs them equally wide.
        """
        generator = torch.Generator().manual_seed(0)
        for extra in (0, 1):
            removal = []
            for index, tie in enumerate(ties):
                count = 1 + (tie.size // 4 + index + extra) % (tie.size - 1)
                order = torch.randperm(tie.size, generator=generator, device="cpu")
                removal.append((tie, (order if extra else order.sort().values) < count))
            zeroed = self._zeroed(removal)
            if not self._twin.agree(zeroed, _surgery.without(zeroed, removal, copies=False)):
                return False
        return True

    def _zeroed(self, removal: _surgery.Removal) -> nn.Module:
        tensors, changed = tensors_of(self._twin.model), dict[int, Tensor]()
        for tie, gone in removal:
            for piece in self.to_zero(tie):
                if piece.role != Role.FILTER:  # whose BatchNorm must silence it by itself
                    own = changed.get(key := id(tensors[piece.name]), tensors[piece.name].detach())
                    changed[key] = own.masked_fill(
                        along(piece.spread(gone), piece.axis, own.ndim), 0
                    )
        return replica(self._twin.model, lambda tensor: changed.get(id(tensor), tensor))


@torch.no_grad()
def _wake(model: nn.Module) -> None:
    generator = torch.Generator().manual_seed(0)
    for param in (p for p in model.parameters() if p.is_floating_point() and p.numel()):
        is_vector = param.squeeze().ndim < 2
        if (is_faint := param.abs() < _FAINT if is_vector else param == 0).any():
            noise = torch.rand(param.shape, generator=generator, dtype=param.dtype, device="cpu")
            noise = noise / 2 if is_vector else (2 * noise - 1) / param[0].numel() ** 0.5
            param.copy_(torch.where(is_faint, noise, param))
