"""From an optimizer's terms to blocks, and from their duals to multipliers and back."""

import itertools
import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.regularizers.layout import Layout, Term
from torch_sps.regularizers.maps import AffineMap

from ..._derivatives import FlatParameters
from .._linear import (
    Dense,
    Matrix,
    Products,
    Selection,
    Sparse,
    by_columns,
    by_combs,
    compact,
    reproduces,
)
from .block import Block, Direct
from .kinks import is_built_in, kinks_of

#: What was found out about each map, with the columns that its tensors had then.
MatrixCache = weakref.WeakKeyDictionary[AffineMap, tuple[Tensor, Matrix]]
#: A function is written out as a matrix if that takes at most this many products.
_MOST_PRODUCTS = 2000


class Reading(NamedTuple):
    """A term and its block."""

    term: Term
    block: Block
    #: For an operator made of linear equations, which the block has as its map: their matrix.
    equations: Tensor | None = None

    def multiplier(self) -> Tensor:
        """The block's multiplier, from the term's dual in the state, or zero."""
        pairs = zip(self.term.slots, self.term.keys, strict=False)
        duals = [slot.state.get(key) for slot, key in pairs]
        offset = self.block.offset
        if any(dual is None for dual in duals):
            return torch.zeros_like(offset)
        flat = torch.cat([dual.reshape(-1).to(offset) for dual in duals if dual is not None])
        if self.equations is None or not flat.any():
            return flat if self.equations is None else torch.zeros_like(offset)
        columns = self.equations.T / _or_one(self.equations.norm(dim=0))[:, None]
        lengths = _or_one(columns.norm(dim=0))
        wanted = (flat / _or_one(self.equations.norm(dim=0)))[:, None]
        fit = torch.linalg.lstsq((columns / lengths).cpu(), wanted.cpu(), driver="gelsd")
        return fit.solution[:, 0].to(flat) / lengths

    def store(self, multiplier: Tensor) -> None:
        flat = (
            multiplier if self.equations is None else multiplier.to(self.equations) @ self.equations
        )
        pairs = zip(self.term.slots, self.term.keys, strict=False)
        duals = [slot.state[key] for slot, key in pairs]
        for dual, piece in zip(duals, flat.split([dual.numel() for dual in duals]), strict=True):
            dual.copy_(piece.view(dual.shape))


def _or_one(lengths: Tensor) -> Tensor:
    return lengths.where(lengths > 0, 1.0)


def read_blocks(layout: Layout, params: FlatParameters, cache: MatrixCache) -> list[Reading]:
    """The terms that have an effect on the trained parameters."""
    like, readings = params.start.double(), []
    starts = dict(zip(params.tensors, itertools.accumulate([0, *params.sizes]), strict=False))
    for term in (*layout.terms, *layout.mapped):
        columns = _columns(term, starts).to(like.device)
        shape = _shape(term)
        if _is_off(term.op) or not math.prod(shape) or not bool((columns >= 0).any()):
            continue
        matrix, offset = _affine(term, columns, like, cache)
        op, equations, direct = term.op, None, None
        if isinstance(matrix, Selection):
            tensors = tuple((starts[slot.param], slot.param.shape) for slot in term.slots)
            direct = Direct(op, tensors, term.joint)
        if is_built_in(op) and isinstance(op, prox.AffineSet | prox.HalfSpace):
            op, equations = _as_box(op, like)
            rows = matrix.adjoint(equations.T.contiguous()).T.contiguous()
            matrix, offset, shape = Dense(rows), equations @ offset, equations.shape[:1]
        narrow = state_dtype(term.slots[0].param)
        # Bounds on the parameters themselves must be numbers that they can hold.
        example = like.new_zeros(shape, dtype=narrow if isinstance(matrix, Selection) else None)
        dtype = _widest_accepted(op, (matrix.times(like) + offset).view(shape), narrow)
        name = f"{type(term.base).__name__ if is_built_in(op) else term.base} (group {term.source})"
        block = Block(op, matrix, offset, shape, dtype, kinks_of(op, example), name, direct)
        readings.append(Reading(term, block, equations))
    return readings


def bounds_of(blocks: Sequence[Block], like: Tensor) -> tuple[Tensor, Tensor]:
    """The tightest lower and upper bound that the blocks put on each entry of x itself."""
    lower, upper = torch.full_like(like, -math.inf), torch.full_like(like, math.inf)
    for block in blocks:
        if block.is_bound and block.kinks:
            index = block.index
            lower[index] = lower[index].maximum(block.kinks.left.to(like))
            upper[index] = upper[index].minimum(block.kinks.right.to(like))
    return lower, upper


def _is_off(op: prox.Prox) -> bool:
    weight = getattr(op, "weight", None)
    weightless = isinstance(weight, float) and weight == 0
    return is_built_in(op) and (weightless or isinstance(op, prox.Zero))


def _shape(term: Term) -> torch.Size:
    if term.map is not None:
        return term.map.shape
    entries = sum(slot.param.numel() for slot in term.slots)
    return torch.Size([entries]) if term.joint else term.slots[0].param.shape


def _columns(term: Term, starts: dict[Tensor, int]) -> Tensor:
    """The place in x of each entry of the term's tensors, or −1 for a frozen one."""
    pieces = [
        torch.arange(slot.param.numel()) + starts[slot.param]
        if slot.param in starts
        else torch.full((slot.param.numel(),), -1)
        for slot in term.slots
    ]
    return torch.cat(pieces)


def _affine(term: Term, columns: Tensor, like: Tensor, cache: MatrixCache) -> tuple[Matrix, Tensor]:
    """G over all of x, and the offset, to which frozen tensors contribute."""
    mapping, trained = term.map, columns >= 0
    held = torch.cat([slot.param.detach().reshape(-1).to(like) for slot in term.slots])
    frozen = held.masked_fill(trained, 0)
    if mapping is None:
        if bool(trained.all()):
            return Selection(columns, len(like)), frozen
        rows = trained.nonzero()[:, 0]
        return Sparse(rows, columns[rows], like.new_ones(len(rows)), (len(held), len(like))), frozen
    offset = mapping(_parts(term, frozen)).reshape(-1).to(like)
    products = _products(term, mapping, columns, like)
    epsilon = max(torch.finfo(state_dtype(slot.param)).eps for slot in term.slots)
    before, matrix = cache.get(mapping, (None, products))
    # A function may read data that the user has changed since.
    if (
        before is None
        or matrix.shape != products.shape
        or not torch.equal(before, columns)
        or not reproduces(matrix, products, like, epsilon)
    ):
        found = _written_out(mapping, products, columns, like, epsilon)
        if found is None:
            return products, offset
        cache[mapping] = columns, (matrix := found)
    return matrix, offset


def _parts(term: Term, flat: Tensor) -> list[Tensor]:
    params = [slot.param for slot in term.slots]
    pieces = zip(flat.split([param.numel() for param in params]), params, strict=True)
    return [piece.view(p.shape).to(p.device, state_dtype(p)) for piece, p in pieces]


def _products(term: Term, mapping: AffineMap, columns: Tensor, like: Tensor) -> Products:
    places = columns + 1  # frozen entries read from, and write to, a spare first place

    def times(x: Tensor) -> Tensor:
        flat = torch.nn.functional.pad(x, (1, 0)).index_select(0, places)
        return mapping.linear(_parts(term, flat)).reshape(-1).to(x)

    def adjoint(y: Tensor) -> Tensor:
        parts = mapping.adjoint(y.view(mapping.shape).to(mapping.device, mapping.dtype))
        flat = torch.cat([part.reshape(-1).to(y) for part in parts])
        return like.new_zeros(len(like) + 1).scatter(0, places, flat)[1:]

    return Products(times, adjoint, (math.prod(mapping.shape), len(like)))


def _written_out(
    mapping: AffineMap, products: Products, columns: Tensor, like: Tensor, epsilon: float
) -> Matrix | None:
    given = mapping.matrix
    if given is None:
        found = by_combs(products, like, epsilon) if min(products.shape) > 32 else None
        if found is None and min(products.shape) <= _MOST_PRODUCTS:
            return by_columns(products, like, epsilon)
        return found
    if given.layout is torch.strided:
        entries = like.new_zeros(products.shape)
        entries[:, columns[columns >= 0]] = given.to(like)[:, columns >= 0]
        return compact(entries)
    rows = torch.repeat_interleave(given.crow_indices().diff().long()).to(like.device)
    places = columns[given.col_indices().to(like.device)]
    values = given.values().to(like) * (places >= 0)
    return Sparse(rows, places.clamp(min=0), values, products.shape)


def _as_box(op: prox.AffineSet | prox.HalfSpace, like: Tensor) -> tuple[prox.Prox, Tensor]:
    """Linear constraints as bounds under a map, which leaves each entry of x its own scale."""
    if isinstance(op, prox.HalfSpace):
        return prox.Box(upper=op.offset), op.normal.reshape(1, -1).to(like)
    rhs = op.rhs
    if len(op._basis) < len(rhs):  # redundant rows agree only as far as their rounding
        rhs = op.matrix @ (op._target @ op._basis)
    return prox.Box(rhs, rhs), op.matrix.to(like)


def _widest_accepted(op: prox.Prox, example: Tensor, narrow: torch.dtype) -> torch.dtype:
    """A user's operator may hold tensors that suit only the dtype that it was written for."""
    if is_built_in(op) or narrow == example.dtype:
        return example.dtype
    try:
        op(example, 1.0)
    except (RuntimeError, TypeError):
        return narrow
    return example.dtype
