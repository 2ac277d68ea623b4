"""Several tensors as one vector, and the part of such a vector that an operator sees."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.prox import Prox
from torch_sps.prox.builtin import BuiltIn


def gather(tensors: Sequence[Tensor]) -> Tensor:
    """A new vector of the tensors' entries end to end: widest dtype, first tensor's device."""
    device = tensors[0].device
    return torch.cat([tensor.reshape(-1).to(device) for tensor in tensors])


def scatter(joint: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Undo `gather`. The pieces are views of `joint` where dtype and device allow."""
    pieces = joint.reshape(-1).split([tensor.numel() for tensor in like])
    return [piece.view(tensor.shape).to(tensor) for piece, tensor in zip(pieces, like, strict=True)]


class Placed(NamedTuple):
    """An operator and its x_i, placed in a joint vector."""

    op: Prox
    x: Tensor
    spans: tuple[slice, ...]

    def read(self, joint: Tensor) -> Tensor:
        pieces = [joint[span] for span in self.spans]
        return (pieces[0] if len(pieces) == 1 else torch.cat(pieces)).view(self.x.shape)

    def write(self, joint: Tensor, values: Tensor) -> None:
        pieces = values.reshape(-1).split([span.stop - span.start for span in self.spans])
        for span, piece in zip(self.spans, pieces, strict=True):
            joint[span] = piece

    def project(self, values: Tensor) -> Tensor:
        # A user's operator may hold tensors that suit only the dtype and device it is trained in.
        if isinstance(self.op, BuiltIn) and self.op._is_frozen():
            return self.op(values, 1.0)
        return self.op(values.to(self.x, copy=True), 1.0).to(values)

    @property
    def is_elementwise(self) -> bool:
        return not self.op.coupled_dims(self.x.ndim)
