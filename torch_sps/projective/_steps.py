"""The step sizes: one for each entry of the parameters, and one for each row of a map."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.projective import _metric
from torch_sps.projective._control import Control, Memory
from torch_sps.projective._field import Field
from torch_sps.projective._space import Space
from torch_sps.projective._whole import Whole
from torch_sps.regularizers import resolvents
from torch_sps.regularizers.layout import Slot, Term
from torch_sps.regularizers.resolvents import Step

#: The default τ over ρ, where the user has given a step.
TAU_RATIO = 5.0
#: The most that a review changes the balance by, and the imbalance that it mends without waiting.
_MOST_REBALANCING, _GROSS_IMBALANCE = 30.0, 30.0
#: The share of the curvature below which the maps no longer hold the forward step back.
_NEGLIGIBLE = 0.01


class Steps:
    """The forward steps ρ, the backward steps τ, and the metric of the projection."""

    def __init__(self, space: Space, rho: Tensor, tau: Tensor, dual: Tensor | None = None) -> None:
        self._space, self.rho, self.tau = space, rho, tau
        #: The step of each entry of a joint vector.
        self.joint = torch.cat([rho, tau.reciprocal() if dual is None else dual])
        self.arrays = tuple(map(space.array, (rho, tau, self.joint)))

    @functools.cached_property
    def merged(self) -> dict[Term, Step]:
        return self._space.steps_of(self.rho, self._space.primal)

    @functools.cached_property
    def split(self) -> dict[Term, Step]:
        return self._space.steps_of(self.tau, self._space.dual)

    def by_slot(self) -> dict[Slot, Step]:
        """One step for all of a parameter's proxes: a τ if it has one, and else ρ.

        Where entries are coupled it is the shortest ρ, as a longer one would round them away.
        """
        space = self._space
        found: dict[Slot, Step] = {}
        for block, rho in zip(space.primal, space.parts(self.rho, space.primal), strict=True):
            is_coupled = block.slot.coupled or block.slot.tied
            found[block.slot] = (
                1 / (float(space.largest(1 / rho, block)) or 1) if is_coupled else rho
            )
        for block, tau in zip(space.dual, space.parts(self.tau, space.dual), strict=True):
            if block.key in block.slot.terms and isinstance(found[block.slot], Tensor):
                found[block.slot] = tau
        for slot in (slot for slot in space.slots if slot.tied):
            found[slot] = min(found[other] for other in slot.tied)
        return found


class AutomaticSteps:
    """Steps from a measured metric: the loss's curvature h, and the maps' rows r and columns c.

        1/ρ = lipschitz · h + balance · coupling · c          τ = r / balance

    `lipschitz` and `coupling` are the norms of B's Jacobian and of the maps in that metric, as
    recent trials have shown them. `balance` makes z and w travel equally far.
    """

    is_given = False

    def __init__(
        self,
        space: Space,
        memory: Memory,
        scales: Mapping[Slot, Step],
        signs: Tensor | None,
        whole: Whole,
    ) -> None:
        self.space, self.memory, self._whole = space, memory, whole
        self.prior = space.pooled(1 / space.filled(scales.values(), space.primal), space.primal)
        self.sides = [self.prior > 0] if signs is None else [signs > 0, signs < 0]
        self.recall()

    def recall(self) -> None:
        """Go back to the metric in the memory."""
        self.curvature, self.rows = self.memory.metric.split([self.space.n, self.space.m])
        self.columns = self.memory.columns[: self.space.n]
        self._is_kept = True
        self._set_arrays()

    def _set_arrays(self) -> None:
        inverse = self.columns.reciprocal().nan_to_num_(0, 0)
        self.nothing = self.space.array(self.space.zeros(1).expand(self.space.n))
        #: h, 1/c and r.
        self.arrays = tuple(map(self.space.array, (self.curvature, inverse, self.rows)))

    def keep(self) -> None:
        """Write a new metric to the memory."""
        if not self._is_kept:
            self.memory.metric.copy_(torch.cat([self.curvature, self.rows]))
            self.memory.columns[: self.space.n] = self.columns
            self.recall()

    def steps(self, control: Control) -> Steps:
        inverse = self.curvature * control.lipschitz
        inverse.add_(self.columns, alpha=control.balance * control.coupling)
        return Steps(self.space, inverse.reciprocal_(), self.rows / control.balance)

    def measure(self, control: Control, field: Field, z: Tensor, g: Tensor) -> None:
        """Renew the metric at z, where B is g."""
        space, is_first = self.space, not control.has_trial
        found = _metric.curvature(space, field, z, g, self.curvature, self.sides, self.prior)
        if found is None and not is_first:
            return
        found = found or _metric.Curvature(self.prior, self.prior, True)
        inverse = self.prior if is_first else 1 / self.steps(control).rho
        if is_first or found.is_new:
            self.curvature, control.lipschitz, control.seen_lipschitz = found.values, 1.0, 0.0
            first = self._whole.prior_weights(g, found.values) if space.mapped else None
            self.rows, columns = _metric.rows_and_columns(space, found.shape, first)
            self.columns = columns * self._is_read
            if is_first:
                control.balance = control.first_balance = self._first_balance(z, g)
        # Nothing limits the step of an entry that no map reads and in which the loss is linear.
        # It grows for as long as the entry is pushed, and is long enough to double the entry.
        is_free = (self.curvature == 0) & ~self._is_read
        push, slope, size = (
            space.pooled(v.abs(), space.primal)
            for v in (space.tensor(self.memory.residual)[: space.n], g, z)
        )
        inverse = inverse.where(push <= slope / 10, inverse / 1000)
        inverse = inverse.minimum((slope / size).where(slope > 0, math.inf))
        inverse.clamp_(min=torch.finfo(space.dtype).tiny ** 0.75)
        self.columns = self.columns.where(~is_free, inverse / (control.balance * control.coupling))
        self._is_kept = False
        self._set_arrays()

    @functools.cached_property
    def _is_read(self) -> Tensor:
        return _metric.read_by_split_terms(self.space)

    def _first_balance(self, z: Tensor, g: Tensor) -> float:
        """The loss's curvature, or if that is linear, its slope over the size of the data."""
        space, h, c = self.space, self.curvature, self.columns
        if not space.m:
            return 1.0
        inverse = c.reciprocal().where(c > 0, 0)
        shared = (h * inverse > 0).to(h.dtype)
        image = space.image(z)
        nearest = space.resolve(image, space.steps_of(self.rows, space.dual), space.dual)
        sizes = image.abs().maximum(nearest.abs())
        logs, count, slope, size = space.dots(
            ((h * inverse).where(shared > 0, 1).log(), shared),
            (shared, shared),
            (g * inverse, g),
            dual=[(sizes / self.rows, sizes)],
        )
        if count:
            return math.exp(logs / count)
        return math.sqrt(slope / size) if 0 < slope < math.inf and 0 < size < math.inf else 1.0

    def shorten(self, control: Control, lipschitz: float, is_repeated: bool) -> None:
        """After a failed trial, which showed this estimate unless it left the loss's domain."""
        is_known = 0 < lipschitz < math.inf
        growth = min(max(lipschitz / control.lipschitz, 2.0), 100.0) if is_known else 4.0
        control.lipschitz *= growth
        if not is_known or is_repeated:  # the loss may have been linear where it was measured
            control.coupling *= 4.0

    def review(self, control: Control) -> None:
        """Follow the trials since the last review: up at once, and down by half at most."""
        if control.seen_lipschitz:
            control.lipschitz = max(control.seen_lipschitz, control.lipschitz / 2)
        control.coupling = max(control.seen_coupling or 1.0, control.coupling / 2)
        control.seen_lipschitz = control.seen_coupling = 0.0

    def rebalance(self, control: Control, travel: Tensor, is_due: bool) -> bool:
        """Move the balance halfway to where `travel` is as long in z as in w, and say so."""
        if not self.space.m:
            return is_due
        x, y = travel.split([self.space.n, self.space.m])
        read, z = x * (self.columns > 0), self.space.tensor(self.memory.z)
        primal, curved, size, dual = self.space.dots(
            *((x * self.columns, x), (read * self.curvature, read), (z * self.columns, z)),
            dual=[(y * self.rows, y)],
        )
        # Rounding z moves w by more as the balance grows, and would make it grow for ever.
        noise = (100 * torch.finfo(x.dtype).eps) ** 2 * size
        primal, dual = primal * control.coupling, dual / control.balance**2
        if not noise < primal + dual < math.inf:
            return is_due
        ratio = math.sqrt(dual / primal) if primal else math.inf
        if ratio < 1 and control.balance * primal <= _NEGLIGIBLE * control.lipschitz * curved:
            return is_due
        if not is_due and 1 / _GROSS_IMBALANCE < ratio < _GROSS_IMBALANCE:
            return False
        balance = control.balance * _within(math.sqrt(ratio), _MOST_REBALANCING)
        # A problem with no solution would drive it to overflow.
        limit = torch.finfo(self.space.dtype).eps ** -2
        control.balance = control.first_balance * _within(balance / control.first_balance, limit)
        return True


class GivenSteps(AutomaticSteps):
    """The published steps, for a user who gives one of them. The metric is the user's `scale`.

    `control.lipschitz` is 1/ρ.
    """

    is_given = True

    def __init__(
        self, space: Space, memory: Memory, scales: Mapping[Slot, Step], options: Sequence[Any]
    ) -> None:
        self.space, self.memory, self._is_kept = space, memory, True
        self._rho, self._tau, self._dual_scale = options
        self._scale = space.filled(scales.values(), space.primal)
        self.curvature, self.columns = 1 / self._scale, space.zeros(space.n)
        self.prior, generator = self.curvature, torch.Generator().manual_seed(0)
        rows = space.parts(_metric.row_squares(space, self.curvature, generator), space.dual)
        shared: dict[Slot, Step] = resolvents.share_steps(scales.items())
        sizes: list[Step] = []
        for term in space.split:
            if term.map is None:
                sizes += [shared[slot] for slot in term.slots]
            else:
                sizes.append(1.0 if self._tau else rows[space.places[term][0]])
        self.rows = space.filled(sizes, space.dual)
        self._set_arrays()

    def recall(self) -> None:
        pass

    def steps(self, control: Control) -> Steps:
        rho = 1 / control.lipschitz
        tau = self._tau or TAU_RATIO * rho
        dual = rho * (self._dual_scale or tau**-2) / self.rows
        return Steps(self.space, self._scale * rho, self.rows * tau, dual)

    def measure(self, control: Control, field: Field, z: Tensor, g: Tensor) -> None:
        pass

    def shorten(self, control: Control, lipschitz: float, is_repeated: bool) -> None:
        if self._rho:
            control.lipschitz *= 2
        else:
            super().shorten(control, lipschitz, is_repeated)

    def review(self, control: Control) -> None:
        if not self._rho:
            super().review(control)

    def rebalance(self, control: Control, travel: Tensor, is_due: bool) -> bool:
        return is_due


def _within(factor: float, limit: float) -> float:
    return min(max(factor, 1 / limit), limit)
