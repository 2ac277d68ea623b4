"""The units that λ damps in. One λ can serve all parameters only if their units are alike."""

import math

import torch
from torch import Tensor

from ._derivatives import FlatParameters, Point
from ._solvers import Bowl

#: The user's units, each entry's own size, and the units in which all curvatures are equal.
AS_GIVEN, BY_SIZE, BY_CURVATURE = range(3)

#: More entries than this in one tensor are taken to be of one kind, as a layer's weights are.
_ALIKE = 16


def by_size(params: FlatParameters, known: list[float] | None = None) -> Tensor:
    """The largest that each entry has been. A start at zero says nothing, and counts as one."""
    x = params.start
    if known is not None and len(known) == len(x):
        return x.new_tensor(known).maximum(x.abs())
    pieces = [piece.abs() + (piece == 0) for piece in x.split(params.sizes)]
    return torch.cat([p.maximum(p.median()) if len(p) > _ALIKE else p for p in pieces])


def by_curvature(params: FlatParameters, start: Point, bowl: Bowl) -> Tensor:
    """Units that give x a length of about one.

    They suit the end of a run and not its start, since they let an entry of little weight run far.
    """
    length = max(bowl.extent, math.sqrt(abs(start.loss))) or 1.0
    return torch.where(bowl.stiffness > 0, length / bowl.stiffness, by_size(params))
