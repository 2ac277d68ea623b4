"""Total variation as ℓ1 of differences, which the interior-point method and a band can take."""

import dataclasses

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.linalg.matrices import Sparse
from torch_sps.objective.terms import Block, Terms, kinks_of
from torch_sps.prox.builtin import is_built_in


class Differences:
    """`terms` are the same penalties, with every `TotalVariation` of x itself rewritten."""

    def __init__(self, original: Terms) -> None:
        self._original = original
        self.terms = Terms([_rewritten(block) for block in original.blocks], original.like)

    @staticmethod
    def apply_to(terms: Terms) -> bool:
        """Whether that leaves only elementwise terms."""
        others = [block for block in terms.blocks if block.kinks is None]
        return bool(others) and all(map(_is_variation, others))

    def inward(self, y: Tensor) -> Tensor:
        """The multipliers w of the differences D, from y = Dᵀw."""

        def sums(block: Block, own: Tensor) -> Tensor:
            return own if block.kinks else -_lines(block, own).cumsum(1)[:, :-1].flatten()

        return self._original.each(sums, y)

    def outward(self, w: Tensor) -> Tensor:
        blocks = zip(self._original.blocks, self.terms.blocks, self.terms.split(w), strict=True)
        return torch.cat(
            [
                own if old is new else old.matrix.times(new.matrix.adjoint(own))
                for old, new, own in blocks
            ]
        )


def _is_variation(block: Block) -> bool:
    is_plain = is_built_in(block.op) and block.index is not None and len(block.dims) == 1
    return isinstance(block.op, prox.TotalVariation) and is_plain and block.shape[block.dims[0]] > 1


def _lines(block: Block, values: Tensor) -> Tensor:
    (dim,) = block.dims
    return values.view(block.shape).movedim(dim, -1).reshape(-1, block.shape[dim])


def _rewritten(block: Block) -> Block:
    if not isinstance(block.op, prox.TotalVariation) or block.index is None:
        return block
    lines = _lines(block, block.index)
    columns = torch.stack([lines[:, :-1], lines[:, 1:]], -1).flatten()
    offset, op = block.offset.new_zeros(len(columns) // 2), prox.L1(block.op.weight)
    rows = torch.arange(len(columns), device=columns.device) // 2
    signs = offset.new_tensor([-1, 1]).repeat(len(offset))
    matrix = Sparse(rows, columns, signs, (len(offset), block.matrix.shape[1]))
    return dataclasses.replace(
        block, op=op, matrix=matrix, offset=offset, shape=offset.shape, kinks=kinks_of(op, offset)
    )
