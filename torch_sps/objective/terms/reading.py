"""From an optimizer's terms to blocks, and from their duals to multipliers and back."""

import itertools
import math
import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.linalg.matrices import Dense, Matrix, Products, Selection, Sparse, joined
from torch_sps.linalg.probing import by_colouring, by_columns, compact, reproduces
from torch_sps.linalg.scaling import column_units
from torch_sps.prox.builtin import is_built_in
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Layout, Slot, Term
from torch_sps.regularizers.maps import AffineMap

from .block import Block, Direct, Terms
from .kinks import kinks_of

#: What was found out about each map, with the columns that its tensors had then.
MatrixCache = weakref.WeakKeyDictionary[AffineMap, tuple[Tensor, Matrix]]
#: A function is written out as a matrix if that takes at most the first number of products. With
#: more than the second, colouring is tried first.
_MOST_PRODUCTS, _FEW = 2000, 32


class Reading:
    """The terms of a layout that have an effect on x, which is `tensors` end to end."""

    def __init__(
        self, layout: Layout, tensors: Sequence[Tensor], like: Tensor, cache: MatrixCache | None
    ) -> None:
        """Without a `cache` for their entries, maps are known by their products alone."""
        sizes = (tensor.numel() * (2 if tensor.is_complex() else 1) for tensor in tensors)
        starts = dict(zip(tensors, itertools.accumulate([0, *sizes]), strict=False))
        self._all = (*layout.terms, *layout.mapped)
        found = {term: _read(term, starts, like, cache) for term in self._all}
        #: Each term's block and, if the operator is linear equations that became its map, those.
        self._found = {term: pair for term, pair in found.items() if pair}
        self.terms = Terms([block for block, _ in self._found.values()], like)

    def multipliers(self, dual: Callable[[Slot, str], Tensor | None]) -> Tensor:
        """The blocks' multipliers, from the terms' duals. A missing one counts as zero."""
        pieces = []
        for term, (block, equations) in self._found.items():
            duals = [dual(slot, key) for slot, key in zip(term.slots, term.keys, strict=False)]
            known = [own.reshape(-1).to(block.offset) for own in duals if own is not None]
            if len(known) < len(duals) or not (flat := joined(known, block.offset)).any():
                pieces.append(torch.zeros_like(block.offset))
            else:
                pieces.append(flat if equations is None else _combination(equations, flat))
        return joined(pieces, self.terms.offset)

    def store(self, multipliers: Tensor) -> None:
        """Write the duals to the state. Those of a term without effect are zero."""
        own = dict(zip(self._found, self.terms.split(multipliers), strict=True))
        for term in self._all:
            duals = [slot.state[key] for slot, key in zip(term.slots, term.keys, strict=False)]
            sizes = [dual.numel() for dual in duals]
            flat = own.get(term, duals[0].new_zeros(sum(sizes)))
            if term in own and (equations := self._found[term][1]) is not None:
                flat = flat.to(equations) @ equations
            for dual, piece in zip(duals, flat.split(sizes), strict=True):
                dual.copy_(piece.view(dual.shape))


def _combination(rows: Tensor, total: Tensor) -> Tensor:
    """The weights with which rows add up to `total`, to rounding in any units of either side."""
    units = column_units(Dense(rows), rows.new_zeros(len(rows)), rows[:0])
    columns = (rows * units).T
    lengths = columns.norm(dim=0).clamp(min=torch.finfo(rows.dtype).tiny)
    wanted = (total * units)[:, None]
    fit = torch.linalg.lstsq((columns / lengths).cpu(), wanted.cpu(), driver="gelsd")
    return fit.solution[:, 0].to(total) / lengths


def _read(
    term: Term, starts: dict[Tensor, int], like: Tensor, cache: MatrixCache | None
) -> tuple[Block, Tensor | None] | None:
    columns, shape = _columns(term, starts).to(like.device), _shape(term)
    if _is_off(term.op) or not math.prod(shape) or not bool((columns >= 0).any()):
        return None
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
    dtype = _widest_accepted(op, lambda: (matrix.times(like) + offset).view(shape), narrow)
    name = f"{type(term.base).__name__ if is_built_in(op) else term.base} (group {term.source})"
    return Block(op, matrix, offset, shape, dtype, kinks_of(op, example), name, direct), equations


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
        torch.arange(slot.param.numel(), device="cpu") + starts[slot.param]
        if slot.param in starts
        else torch.full((slot.param.numel(),), -1, device="cpu")
        for slot in term.slots
    ]
    return torch.cat(pieces)


def _affine(
    term: Term, columns: Tensor, like: Tensor, cache: MatrixCache | None
) -> tuple[Matrix, Tensor]:
    """G over all of x, and the offset, to which frozen tensors contribute."""
    mapping, trained = term.map, columns >= 0
    if mapping is None and bool(trained.all()):
        return Selection(columns, len(like)), like.new_zeros(len(columns))
    wholes = (shards.whole(shards.local(slot.param), slot.param) for slot in term.slots)
    held = torch.cat([whole.detach().reshape(-1).to(like) for whole in wholes])
    frozen = held.masked_fill(trained, 0)
    if mapping is None:
        rows = trained.nonzero()[:, 0]
        return Sparse(rows, columns[rows], like.new_ones(len(rows)), (len(held), len(like))), frozen
    offset = mapping(_parts(term, frozen)).reshape(-1).to(like)
    products = _products(term, mapping, columns, like)
    if cache is None:
        return products, offset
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
        found = by_colouring(products, like, epsilon) if min(products.shape) > _FEW else None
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


def _widest_accepted(
    op: prox.Prox, example: Callable[[], Tensor], narrow: torch.dtype
) -> torch.dtype:
    """A user's operator may hold tensors that suit only the dtype that it was written for."""
    if is_built_in(op) or narrow == torch.float64:
        return torch.float64
    try:
        op(example(), 1.0)
    except (RuntimeError, TypeError):
        return narrow
    return torch.float64
