"""What Adam's metric s = 1 / √v̂ must know of the regularizers. See docs/methods/proxadamw.md.

Adam counts every part of the objective in v, but the regularizers bypass it. Where the gradient is
zero, s would be 1/eps, and their forces would move the weights without bound. So √v̂ gets a floor.
"""

import dataclasses
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_sps.prox import Budget, Prox
from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.prox.numerics import in_memory_order
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Layout, Slot, Term, mapped_on, terms_on
from torch_sps.regularizers.slopes import slope

#: For each parameter group, β₁ and β₂.
Betas = Sequence[tuple[float, float]]

#: An entry is quiet if its √v̂ is below this share of its tensor's typical one.
QUIET = 0.3
#: Adam's steps are hardly ever longer than this many times lr.
LONGEST_STEP = 3.0
#: An operator's force counts as nothing beside a gradient that is this many times larger.
_NEGLIGIBLE = 100.0
#: A force is stale if it is this many times the momentum, which it equals at a solution.
_STALE = 3.0
#: A force below this share of √v̂ may be the mean of a gradient that m̂, being noisy, does not show.
_NOISE = 0.1
#: Steps between two reviews. Each waits for the device.
_PERIOD = 32
#: The steps in which √v falls by the factor e under the usual β₂ = 0.999, when a gradient stops.
_SLOW_DECAY = 2000
#: The most entries of a tensor that a review reads. They give its scales to about 1 %, and torch
#: adds up so few on one thread, which makes the result the same for any number of threads.
_SAMPLE = 2**14
#: Gradients are cut off here, short of where their squares overflow. As in csrc/elements.h.
_LARGEST_GRADIENT = {torch.float32: 1e18, torch.float64: 1e150}


def squarable(grads: list[Tensor]) -> list[Tensor]:
    """Copies of gradients of one dtype, cut off so that v stays finite. Infinity becomes NaN."""
    bound = _LARGEST_GRADIENT[grads[0].dtype]
    cut = list(torch._foreach_clamp_max(grads, bound))
    torch._foreach_clamp_min_(cut, -bound)
    torch._foreach_add_(cut, grads, alpha=0)
    return cut


def keeps_offset(op: Prox) -> bool:
    """Whether the operator's dual is the offset t − x, and not the force w = (t − x) / (τ s).

    A convex prox returns x from x + τ s w for every τ s. One that makes zeros by a threshold does
    not: when s grew, a pruned weight would come back huge.
    """
    return isinstance(op, Budget) or not (op.is_convex or op.is_constraint)


@dataclasses.dataclass
class Scales:
    """What has been measured about one parameter, in the gradient's units."""

    #: By the key of each term's dual, the penalty's slope at full strength.
    slopes: dict[str, float]
    #: What the operators that couple its entries ask for.
    floor: float = 0.0
    #: Its typical √v̂, for a budget's scores.
    typical: float = 0.0
    #: The share of zeros that a budget's kernel left at the last step, which guides its search.
    zeros: float = 0.0

    def slope_on(self, slot: Slot, layout: Layout) -> float:
        """The sum of the slopes, at the strengths in force."""
        total = 0.0
        for key, term in slot.terms.items():
            total += layout.strengths[term.source] * self.slopes[key]
        return total


class _Sums(NamedTuple):
    """Over the entries of one tensor, or of several."""

    entries: float
    roots: float  # Σ v̂^⅛
    live: float  # how many have v > 0
    gradient: float  # Σ v̂
    momentum: float  # ‖m̂‖²
    net_force: float  # ‖Σ_i w_i‖²
    offsets: float  # Σ_i ‖d_i‖₁, over the operators that keep one
    coupled_force: float  # Σ_i ‖w_i‖², over the operators that couple entries

    @property
    def typical(self) -> float:
        """The power mean of order ¼ of the √v̂ that are not zero, which no loud entry rules."""
        return (self.roots / self.live) ** 4 if self.live else 0.0

    def rms(self, squares: float) -> float:
        return math.sqrt(max(squares, 0.0) / max(self.entries, 1))


class Metric:
    """The scales of an optimizer's regularized parameters."""

    def __init__(self) -> None:
        self._scales: dict[Tensor, Scales] = {}

    def __getitem__(self, slot: Slot) -> Scales:
        return self._scales[slot.param]

    def floors(
        self, layout: Layout, slots: Iterable[Slot], betas: Betas, loss_scale: float = 1.0
    ) -> dict[Slot, float]:
        """The least that √v̂ counts as, for those of the slots that have a regularizer."""
        floors, new = {}, []
        for slot in slots:
            if held := self._known(slot):
                floors[slot] = max(held.floor, held.slope_on(slot, layout))
            elif slot.terms or slot.mapped:
                new.append(slot)
        if new:
            self._start(layout, layout.with_ties(new), betas, loss_scale)
            for slot in (*floors, *new):
                floors[slot] = max(self[slot].floor, self[slot].slope_on(slot, layout))
        return floors

    def review(self, layout: Layout, slots: Iterable[Slot], betas: Betas) -> list[Term]:
        """After a step: measure again after steps 1, 2, 4, …, and then once in each period.

        Returns the terms whose duals were stale, and start again from zero.
        """
        due = [s for s in slots if not (n := s.state["step"]) % _PERIOD or not n & (n - 1)]
        return self._measure(layout, layout.with_ties(due), betas) if due else []

    def save(self, layout: Layout) -> dict[str, Any]:
        """Values for a checkpoint's notes: a distributed one refuses new keys in the state."""
        known = (slot for slot in layout.slots if self._known(slot))
        return {str(slot.position): list(vars(self[slot]).values()) for slot in known}

    def load(self, params: Sequence[Tensor], saved: Mapping[str, Any]) -> None:
        """Whatever is missing is measured at the next step."""
        self._scales = {params[int(at)]: Scales(*values) for at, values in saved.items()}

    def _known(self, slot: Slot) -> Scales | None:
        """Its scales, unless its state was reset or it has gained a regularizer."""
        held = self._scales.get(slot.param) if slot.state["step"] else None
        return held if held and len(held.slopes) == len(slot.terms) else None

    def _start(self, layout: Layout, slots: list[Slot], betas: Betas, loss_scale: float) -> None:
        self._scales = {p: held for p, held in self._scales.items() if p in layout.slot_of}
        slopes = {term: slope(term) for term in terms_on(slots)}
        for slot in slots:
            self._scales[slot.param] = Scales({key: slopes[t] for key, t in slot.terms.items()})
        self._measure(layout, slots, betas)
        for slot in slots:
            if not slot.state["step"]:  # it was read from `.grad`
                self[slot].typical /= loss_scale

    def _measure(self, layout: Layout, slots: list[Slot], betas: Betas) -> list[Term]:
        terms = [term for term in terms_on(slots) if term.couples]
        chosen = dict.fromkeys(slot for term in terms for slot in term.slots)
        chosen.update(dict.fromkeys(slot for slot in slots if slot.mapped))
        pulls = _pulls(chosen)
        local = {slot: _local_sums(slot, betas[slot.group], pulls) for slot in chosen}
        totals = cast(dict[Slot, list[float]], measures.read_back(shards.totals(local)))
        sums = {slot: _Sums(slot.param.numel(), *values) for slot, values in totals.items()}
        for slot, own in sums.items():
            pull = max(QUIET * own.typical, own.rms(own.coupled_force))
            self[slot].floor = pull if slot.mapped else 0.0
        stale = []
        for term in terms:
            if isinstance(term.base, ZeroBudget):
                self._weigh(term, sums)
                continue
            pooled = _Sums(*map(sum, zip(*(sums[slot] for slot in term.slots), strict=True)))
            slopes = max(self[slot].slope_on(slot, layout) for slot in term.slots)
            if _is_stale(term, pooled, slopes):
                torch._foreach_zero_(list(map(resolvents.dual, term.slots, term.keys)))
                pooled = pooled._replace(coupled_force=min(pooled.coupled_force, pooled.gradient))
                stale.append(term)
            for slot in term.slots:
                self[slot].floor = max(self[slot].floor, _floor(term, pooled, slopes))
        return stale

    def _weigh(self, term: Term, sums: Mapping[Slot, _Sums]) -> None:
        """Renew the typical √v̂ by which a budget's tensors compete, but slowly, whatever β₂ is.

        One that has had no gradient takes the others' median: that is no sign of being useless.
        """
        measured = [sums[slot].typical for slot in term.slots]
        median = statistics.median([value for value in measured if value] or [0.0])
        for slot, value in zip(term.slots, measured, strict=True):
            held, steps, value = self[slot], slot.state["step"], value or median
            if held.typical and steps > _PERIOD:
                most = 1 + _PERIOD / min(steps - _PERIOD, _SLOW_DECAY)
                value = min(max(value, held.typical / most), held.typical * most)
            held.typical = value


def _is_stale(term: Term, sums: _Sums, slopes: float) -> bool:
    """Whether a set's force is left over from a gradient that has since stopped or shrunk."""
    if not term.base.is_constraint or keeps_offset(term.base) or any(s.mapped for s in term.slots):
        return False
    allowed = _STALE * (sums.rms(sums.momentum) + slopes) + _NOISE * sums.rms(sums.gradient)
    return sums.rms(sums.net_force) > allowed


def _floor(term: Term, sums: _Sums, slopes: float) -> float:
    """The floor for an operator that needs one step size, the largest, over many entries.

    Raising the quiet entries keeps that step near the others' own. It slows them down, so it is
    done only as far as the operator has a force to exert: one that is slack leaves Adam alone.
    """
    if keeps_offset(term.base):
        return QUIET * sums.typical if sums.offsets else 0.0
    force = sums.rms(sums.coupled_force)
    force = max(slopes, force if math.isfinite(force) else 0.0)
    return max(force, min(QUIET * sums.typical, _NEGLIGIBLE * force))


def _local_sums(slot: Slot, betas: tuple[float, float], pulls: Mapping[Slot, Tensor]) -> Tensor:
    """This rank's share of `_Sums`, estimated from evenly spaced entries."""
    count, (first, stride) = slot.state["step"], shards.spacing(slot.param, _SAMPLE)

    def sample(tensor: Tensor) -> Tensor:
        return in_memory_order(shards.local(tensor))[first::stride].contiguous()

    m, v = sample(slot.state["exp_avg"]), sample(slot.state["exp_avg_sq"])
    if count:
        m, v = m / (1 - betas[0] ** count), v / (1 - betas[1] ** count)
    elif any(isinstance(term.base, Budget) for term in slot.terms.values()):
        grad = shards.local_gradient(slot.param)  # a budget may have to choose at the first step
        v = v if grad is None else squarable([sample(grad).to(v.dtype)])[0].square_()
    duals = {term: sample(slot.state[key]) for key, term in slot.terms.items()}
    forces = {term: w for term, w in duals.items() if not keeps_offset(term.base)}
    zeros = torch.zeros_like(v)
    offsets = sum((d.abs() for term, d in duals.items() if term not in forces), zeros)
    net = sum(forces.values(), zeros)
    coupled = sum((w.square() for term, w in forces.items() if term.couples), zeros)
    entries = v.sqrt().sqrt_().sqrt_(), v.sign(), v, m.square(), net.square(), offsets, coupled
    sums = torch.stack([each.sum() for each in entries]).mul_(stride)
    sums[-1] += pulls.get(slot, 0.0)
    return sums


def _pulls(slots: Iterable[Slot]) -> dict[Slot, Tensor]:
    """Σ ‖Gᵀw‖² over the regularizers under a map, for each parameter that they read."""
    squares: dict[Slot, Tensor] = {}
    for term in mapped_on(slots):
        assert term.map is not None
        pulls = term.map.adjoint(resolvents.mapped_dual(term))
        for slot, pull in zip(term.slots, pulls, strict=True):
            squares[slot] = pull.square().sum() + squares.get(slot, 0)
    return squares
