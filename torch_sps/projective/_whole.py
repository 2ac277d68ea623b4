"""A run as the shared check sees it: whole float64 vectors, the same on every rank."""

import math
import weakref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_sps.objective.terms import MatrixCache, Reading, Terms
from torch_sps.projective._field import Field
from torch_sps.projective._space import Block, Space
from torch_sps.proximal_newton import prior_weights, refuse_unsolvable
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.run import certificates
from torch_sps.run.check import SHIFTABLE, Candidate, Error, Typical, first_order, typical_sizes

#: Up to so many variables and rows the maps are written out. Beyond, they would outweigh the state.
_WRITTEN_OUT = 20_000


class Whole:
    def __init__(self, space: Space, layout: Layout, signs: Tensor | None) -> None:
        self._space, self._layout, self._signs = space, layout, signs
        self.is_game = signs is not None
        self._matrices: MatrixCache = weakref.WeakKeyDictionary()
        self._device = torch.device("cpu") if space.device.type == "mps" else space.device

    def error(
        self,
        field: Field,
        x: Tensor,
        gradient: Tensor,
        duals: dict[tuple[Slot, str], Tensor],
        rho: Tensor,
        peak: Tensor,
        magnified: float,
    ) -> Error:
        """The check of a trial. `peak` is the largest |x| so far."""
        x, gradient, peak, sizes = map(self.gather, (x, gradient, peak, rho.sqrt()))
        reading, epsilon = self._read(x), self._space.eps
        y = reading.multipliers(lambda slot, key: duals.get((slot, key)))
        probe = partial(certificates.curvature_terms, self._field(field).at, x, gradient, epsilon)
        # The metric does not tell the players' units apart, so each has its own typical sizes.
        for side in self._sides():
            # Half of the digits below the largest x of the run, an entry is as good as zero.
            least = math.sqrt(epsilon) * float((peak / sizes)[side].max())
            sizes[side] = typical_sizes(x[side], sizes[side], least)
        sizes = sizes.minimum(peak)  # where the loss is linear, the metric can be far out
        terms, units = probe(), Typical(sizes, probe(probes=1, sizes=sizes))
        # No Hessian tells here how far the solution is, so the curvature counts for little.
        candidate = Candidate(x, y, gradient, terms, magnified * epsilon)
        return first_order(reading.terms, candidate, units, self.is_game, trust=SHIFTABLE)

    def refuse_unsolvable(
        self, field: Field, x: Tensor, direction: Tensor | None, curvature: Tensor
    ) -> bool:
        """Raise if there is no solution. Returns whether the constraints are known to meet."""
        x, direction = self.gather(x), None if direction is None else self.gather(direction)
        terms, whole = self._read(x).terms, self._field(field)
        return refuse_unsolvable(terms, whole, x, direction, self.gather(curvature))

    def prior_weights(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """A diagonal metric from the maps' entries, where those are known."""
        gradient = self.gather(gradient)
        terms: Terms = self._read(gradient).terms
        return self._scatter(prior_weights(terms, gradient, self.gather(curvature)))

    def gather(self, vector: Tensor) -> Tensor:
        space = self._space
        pairs = zip(space.parts(vector, space.primal), space.primal, strict=True)
        wholes = [whole_of(part, block).reshape(-1) for part, block in pairs]
        return torch.cat([whole.to(self._device).double() for whole in wholes])

    def _sides(self) -> list[Any]:
        if self._signs is None:
            return [slice(None)]
        signs = self.gather(self._signs)
        return [signs == sign for sign in signs.unique()]

    def _scatter(self, vector: Tensor) -> Tensor:
        space, params = self._space, [slot.param for slot in self._space.slots]
        pieces = vector.to(space.dtype).to(space.device).split([p.numel() for p in params])
        pairs = zip(pieces, params, strict=True)
        return space.flat(shards.part_of(piece.view(p.shape), p) for piece, p in pairs)

    def _read(self, like: Tensor) -> Reading:
        tensors = [slot.param for slot in self._space.slots]
        is_small = (
            len(like) + sum(math.prod(t.map.shape) for t in self._space.mapped if t.map)
            <= _WRITTEN_OUT
        )
        return Reading(self._layout, tensors, like, self._matrices if is_small else None)

    def _field(self, field: Field) -> certificates.Field:
        space, loss = self._space, field.loss

        def at(x: Tensor) -> Tensor:
            return self.gather(field.at(space.as_stored(self._scatter(x))))

        # Each rank has a loss of its own, and all must decide alike.
        is_known = isinstance(loss, float) or (isinstance(loss, Tensor) and loss.numel() == 1)
        is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        value = float(loss) if is_known and not is_shared else 0.0
        value = value if math.isfinite(value) else 0.0
        return certificates.Field(at, value, space.dtype, space.eps, self.is_game)


def whole_of(part: Tensor, block: Block) -> Tensor:
    return shards.whole(part, block.slot.param) if block.is_sharded else part
