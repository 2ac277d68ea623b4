"""Gives a model's solution the exact zeros, bounds, flat pieces and rank of the proxes' outputs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.objective.terms import Block, Terms
from torch_sps.solution import Resolved, assemble

from ._model import Answer

#: Below this error, the operators on one tensor are reconciled, by a move of at most that size.
_CLOSE, _REACH = 1e-9, 1e-7


def on_kinks(terms: Terms, x: Tensor, points: Tensor) -> Tensor:
    """x, overwritten by the outputs of the operators that act on it without a map."""
    x, zeros = x.clone(), torch.zeros_like(x, dtype=torch.bool)
    for block, z in _outputs(terms, points):
        if (index := block.index) is not None:
            kinks = block.kinks
            held = None if kinks is None else (z == kinks.left) | (z == kinks.right)
            x[index] = z if held is None else z.where(held, x[index])
            zeros[index] |= z == 0
    return x.masked_fill_(zeros, 0)


def _outputs(terms: Terms, points: Tensor) -> list[tuple[Block, Tensor]]:
    """Elementwise operators go last, since they write only the entries that they hold."""
    outputs = zip(terms.blocks, terms.split(points), strict=True)
    return sorted(outputs, key=lambda pair: pair[0].kinks is not None)


def structured(terms: Terms, x: Tensor, answer: Answer) -> Tensor:
    """`on_kinks`, with several operators on one tensor reconciled."""
    x = on_kinks(terms, x, answer.points)
    direct = [block for block in terms.blocks if block.direct]
    if (
        answer.error > _CLOSE
        or len(direct) < 2
        or all(b.index is not None and b.kinks for b in direct)
    ):
        return x
    joint = _reconciled(_outputs(terms, answer.points), x)
    # `assemble` moves all entries alike, which would swamp one that is much smaller than the rest.
    return joint if answer.scales.length(joint - x) <= _REACH else x


def _reconciled(pairs: Sequence[tuple[Block, Tensor]], x: Tensor) -> Tensor:
    x, resolved = x.clone(), []
    numbers: dict[tuple[int, torch.Size], int] = {}
    for block, z in pairs:
        if block.direct is None:
            continue
        op, tensors, joint = block.direct
        if block.index is None:  # linear equations, whose block is a map
            seen = torch.cat([x[start : start + shape.numel()] for start, shape in tensors])
            z = op(seen if joint else seen.view(tensors[0][1]), 1.0)
        else:
            z = z.view(block.shape).to(block.dtype)
        members = tuple(numbers.setdefault(tensor, len(numbers)) for tensor in tensors)
        resolved.append(Resolved(op, members, joint, z))
    views = [x[start : start + shape.numel()].view(shape) for start, shape in numbers]
    for view, point in zip(views, assemble(views, resolved), strict=True):
        view.copy_(point)
    return x


def projected(terms: Terms, x: Tensor) -> Tensor:
    """x, projected in turn onto each set that it is to lie in without a map."""
    x = x.clone()
    for block in terms.blocks:
        if (index := block.index) is not None:
            x[index] = block.project(x[index])
    return x
