"""The variables of a run as flat vectors, and the regularizers as operations on those.

A *primal* vector holds this rank's part of every parameter, end to end. A *dual* vector holds one
block for each split term, in the range of its map G. A *joint* vector is a primal one followed by
a dual one. However many tensors there are, the arithmetic of an iteration is a few dozen calls.
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.projective._vectors import Vectors
from torch_sps.prox.builtin import BuiltIn
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Slot, Term, mapped_on, terms_on
from torch_sps.regularizers.resolvents import Step


class Block(NamedTuple):
    """A stretch of a flat vector: one parameter, or one dual."""

    slot: Slot
    #: The dual's key in the slot's state. A parameter has none.
    key: str
    shape: torch.Size
    is_sharded: bool


class Space(Vectors):
    """Lays out the parameters in `slots` and the duals of their terms.

    A *merged* term is applied within the forward step, and needs no dual. The others are *split*.
    """

    def __init__(self, slots: Sequence[Slot], merged: Sequence[Term]) -> None:
        self.slots, self.merged = list(slots), list(merged)
        self.mapped = mapped_on(slots)
        self.split = [term for term in terms_on(slots) if term not in merged] + self.mapped
        dtype = functools.reduce(torch.promote_types, (state_dtype(s.param) for s in slots))
        self.eps = max(torch.finfo(slot.param.dtype).eps for slot in slots)
        self.primal = [_block(slot, "") for slot in slots]
        self.dual: list[Block] = []
        #: For each term, the places of its blocks: in `primal` if it is merged, else in `dual`.
        self.places: dict[Term, Sequence[int]] = {}
        index = {slot: place for place, slot in enumerate(slots)}
        for term in self.merged:
            self.places[term] = [index[slot] for slot in term.slots]
        for term in self.split:
            if term.map is None:
                blocks = [_block(*pair) for pair in zip(term.slots, term.keys, strict=True)]
            else:
                blocks = [Block(term.slots[0], term.keys[0], term.map.shape, False)]
            self.places[term] = range(len(self.dual), len(self.dual) + len(blocks))
            self.dual += blocks
        self.blocks = self.primal + self.dual
        n, m = (sum(block.shape.numel() for block in side) for side in (self.primal, self.dual))
        super().__init__(n, m, dtype, shards.local(slots[0].param).device)
        self.is_uniform = all(
            (slot.param.dtype, shards.local(slot.param).device) == (self.dtype, self.device)
            for slot in slots
        )
        self._is_sharded = any(block.is_sharded for block in self.blocks)
        if self._is_sharded:
            self._set_shardings(self._find_shardings())
        #: The terms whose prox needs nothing gathered, and multiplies no matrices.
        self._plain = {
            term
            for term in self.places
            if isinstance(term.base, BuiltIn)
            and self.coupled_dims(term) == ()
            and not self._is_sharded
        }

    # Between tensors and flat vectors.

    def flat(self, parts: Iterable[Tensor]) -> Tensor:
        """A vector with these tensors end to end. If there is only one, it may be a view."""
        pieces = [part if part.dim() == 1 else part.reshape(-1) for part in parts]
        if not self.is_uniform:
            pieces = [piece.to(self.device, self.dtype) for piece in pieces]
        if len(pieces) == 1:
            return pieces[0]
        return torch.cat(pieces) if pieces else self.zeros(0)

    def gather(self, parts: Sequence[Tensor]) -> Tensor:
        """A new vector with these tensors end to end."""
        return self.flat(parts).clone() if len(parts) == 1 else self.flat(parts)

    def views(self, vector: Tensor, blocks: Sequence[Block]) -> list[Tensor]:
        if len(blocks) == 1:
            return [vector if len(blocks[0].shape) == 1 else vector.view(blocks[0].shape)]
        pieces = vector.split_with_sizes([block.shape.numel() for block in blocks])
        pairs = zip(pieces, blocks, strict=True)
        return [piece if len(b.shape) == 1 else piece.view(b.shape) for piece, b in pairs]

    def parts(self, vector: Tensor, blocks: Sequence[Block]) -> list[Tensor]:
        """The blocks of a vector, each in its own state's precision and on its own device."""
        views = self.views(vector, blocks)
        if self.is_uniform:
            return views
        return [_as_state(view, block.slot) for view, block in zip(views, blocks, strict=True)]

    def filled(self, values: Iterable[Step], blocks: Sequence[Block]) -> Tensor:
        """A vector from one number, or one tensor that broadcasts, for each block."""
        tensors = (torch.as_tensor(v, dtype=self.dtype, device=self.device) for v in values)
        pairs = zip(tensors, blocks, strict=True)
        return self.flat(t.expand(block.shape) for t, block in pairs).contiguous()

    def parameters(self) -> Tensor:
        return self.gather([shards.local(slot.param) for slot in self.slots])

    def as_stored(self, x: Tensor) -> Tensor:
        """x as the parameters can hold it."""
        if self.is_uniform:
            return x
        pairs = zip(self.views(x, self.primal), self.slots, strict=True)
        return self.flat([part.to(slot.param.dtype) for part, slot in pairs])

    def move_to(self, x: Tensor) -> None:
        pairs = zip(self.slots, self.views(x, self.primal), strict=True)
        if self._is_sharded:
            shards.move_to(dict(pairs))
            return
        for slot, view in pairs:
            slot.param.copy_(view)
        torch.clear_autocast_cache()

    def signs(self, generator: torch.Generator) -> Tensor:
        """A primal vector of random signs, the same however the parameters are sharded."""
        wholes = (random_signs(slot.param.shape, generator) for slot in self.slots)
        pairs = zip(wholes, self.slots, strict=True)
        return self.flat(shards.part_of(_as_state(v, slot), slot.param) for v, slot in pairs)

    # The regularizers.

    def image(self, x: Tensor) -> Tensor:
        """The dual vector of all G x + offset. A term without a map has G = I."""
        parts = dict(zip(self.slots, self.parts(x, self.primal), strict=True))
        images = []
        for term in self.split:
            members = [parts[s] if s in parts else measures.current(s) for s in term.slots]
            images += members if term.map is None else [term.map(members)]
        return self.flat(images)

    def adjoint(self, y: Tensor) -> Tensor:
        """The primal vector Σ Gᵀ y."""
        duals = self.parts(y, self.dual)
        sums: dict[Slot, Tensor] = {}
        for term in self.split:
            shares = [duals[place] for place in self.places[term]]
            shares = shares if term.map is None else term.map.adjoint(shares[0])
            for slot, share in zip(term.slots, shares, strict=True):
                sums[slot] = sums[slot] + share if slot in sums else share
        return self.flat(
            [sums[b.slot] if b.slot in sums else self.zeros(b.shape.numel()) for b in self.primal]
        )

    def resolve(self, t: Tensor, steps: Mapping[Term, Step], blocks: Sequence[Block]) -> Tensor:
        """`t` with the prox of each term in `steps` applied to its blocks."""
        if not steps:
            return t
        parts = self.parts(t, blocks)
        for term, step in steps.items():
            places = self.places[term]
            if term in self._plain:
                points = [term.op(parts[places[0]], step)]
            elif term.map is None:
                points = resolvents.resolve_at(term, [parts[place] for place in places], step)
            else:
                points = [resolvents.apply(term, parts[places[0]], step)]
            for place, point in zip(places, points, strict=True):
                parts[place] = point
        return self.flat(parts)

    def coupled_dims(self, term: Term) -> tuple[int, ...] | None:
        """The dims along which a term needs one step, or None if it needs one for everything."""
        ndim = term.slots[0].param.dim() if term.map is None else len(term.map.shape)
        dims = term.base.coupled_dims(ndim)
        return None if term.joint or len(dims) == ndim else dims

    def steps_of(self, vector: Tensor, blocks: Sequence[Block]) -> dict[Term, Step]:
        """Each term's step as its prox takes it, from a vector that `pooled` leaves as it is."""
        parts, steps, numbers = self.parts(vector, blocks), {}, {}
        for term in self._terms(blocks):
            place = self.places[term][0]
            part, dims = parts[place], self.coupled_dims(term)
            if dims is None:
                numbers[term] = self.largest(part, blocks[place])
            else:
                steps[term] = part[
                    tuple(slice(1 if d in dims else None) for d in range(part.dim()))
                ]
        read = self.flat(numbers.values()).tolist()
        return {**steps, **dict(zip(numbers, read, strict=True))}

    def largest(self, part: Tensor, block: Block) -> Tensor:
        """The largest entry of a block that has no negative one, over all its shards."""
        top = part.amax() if part.numel() else part.sum()
        return shards.reduce(top, block.slot.param, "max") if block.is_sharded else top

    def pooled(self, vector: Tensor, blocks: Sequence[Block]) -> Tensor:
        """`vector` with the entries that a term couples replaced by their mean."""
        parts = self.parts(vector, blocks)
        for term in self._terms(blocks):
            if (dims := self.coupled_dims(term)) == ():
                continue
            members = {place: blocks[place] for place in self.places[term]}
            wholes = [
                shards.whole(parts[place], block.slot.param) if block.is_sharded else parts[place]
                for place, block in members.items()
            ]
            mean = self.flat(wholes).mean() if dims is None else wholes[0].mean(dims, keepdim=True)
            for (place, block), whole in zip(members.items(), wholes, strict=True):
                even = mean.to(whole).expand_as(whole).contiguous()
                parts[place] = shards.part_of(even, block.slot.param) if block.is_sharded else even
        return self.flat(parts)

    def _terms(self, blocks: Sequence[Block]) -> Sequence[Term]:
        return self.merged if blocks is self.primal else self.split

    def _find_shardings(self) -> list[tuple[Tensor, Tensor]]:
        params = [b.slot.param if b.is_sharded else self.zeros(0) for b in self.blocks]
        ways = [(getattr(p, "device_mesh", None), shards.placements(p)) for p in params]
        return [
            (param, self.filled((float(other == way) for other in ways), self.blocks).bool())
            for way, param in dict(zip(ways, params, strict=True)).items()
        ]


def choose_merged(slots: Sequence[Slot], scales: Mapping[Slot, Step]) -> list[Term]:
    """Up to one term on each tensor, chosen by what the terms are and not by their order.

    Elementwise operators go first, since they leave every entry a step of its own, and then
    constraints, since the loss may be undefined outside them. A term that couples entries needs one
    step for them all, so it stays split if the user has given them different scales.
    """

    def is_elementwise(term: Term) -> bool:
        return not term.joint and not term.base.coupled_dims(term.slots[0].param.dim())

    def rank(term: Term) -> tuple[bool, bool, str]:
        return not is_elementwise(term), not term.base.is_constraint, term.base._describe()

    merged: list[Term] = []
    taken: set[Slot] = set()
    for term in sorted(terms_on(slots), key=rank):
        given = {math.nan if isinstance(s := scales[slot], Tensor) else s for slot in term.slots}
        is_even = len(given) == 1 and math.nan not in given
        if taken.isdisjoint(term.slots) and (is_even or is_elementwise(term)):
            merged.append(term)
            taken.update(term.slots)
    return merged


def random_signs(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    draws = torch.empty(tuple(shape), dtype=torch.float32, device="cpu").uniform_(
        generator=generator
    )
    return draws.round_().mul_(2).sub_(1)


def _block(slot: Slot, key: str) -> Block:
    return Block(slot, key, shards.local(slot.param).shape, shards.is_sharded(slot.param))


def _as_state(tensor: Tensor, slot: Slot) -> Tensor:
    return tensor.to(shards.local(slot.param).device, state_dtype(slot.param))
