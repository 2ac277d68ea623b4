"""Signs that a run will not give what its user expects. Each is reported once."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.foundation.endings import warn
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.sps._rates import rho_key

#: A schedule that stays below this share of the constructor's lr does not take it for a rate.
_LOW = 1 / 20
#: Before this many steps, the duals have not settled and the solution is far by nature.
_SETTLED = 100
#: With fewer entries, noise in a handful of them makes up much of a tensor's norm.
_TELLING_SIZE = 100
#: A norm that only geometric growth reaches. Float32 products of such weights are near overflow.
_DIVERGED = 1e15
#: A network's matrix that is this share of its norm outside a set is not held by it.
_ASTRAY = 0.2


class Review:
    def __init__(self) -> None:
        #: For each group whose lr has been low from the start, the highest that it has been.
        self.peaks: dict[int, float] = {}
        self._said: set[str] = set()
        self._is_normalized: dict[int, bool] = {}

    def rates(self, groups: list[dict[str, Any]], adam: bool, regularizers: list[int]) -> None:
        """Before a step: the constructor's lr sets τ and ρ, so it has to be a real rate."""
        for index, peak in list(self.peaks.items()):
            group = groups[min(index, len(groups) - 1)]
            lr, first = float(group["lr"]), group["first_lr"]
            matters = (regularizers[min(index, len(groups) - 1)] and group["tau"] is None) or (
                adam and group["rho"] is None
            )
            if lr >= _LOW * first or "initial_rho" in group:  # the published schedules set theirs
                del self.peaks[index]
            # A level stretch may be part of a warm-up, but Adam is never warmed up to 1.
            elif matters and (0 < lr < peak or (0 < lr == peak and adam and first >= 1)):
                del self.peaks[index]
                if adam:
                    group["first_lr"] = peak
                    group["rho_lr"] = peak if group["rho"] is None else group["rho_lr"]
                self._once(
                    "peak",
                    f"The schedule peaked at lr = {peak:.3g}, but the constructor's lr = {first:g} "
                    "set tau and rho, which are therefore far too large"
                    f"{' (from now on they follow the peak)' * adam}. Give the constructor the "
                    "peak rate, and let the schedule's factor rise to 1.",
                )
            else:
                self.peaks[index] = max(lr, peak)

    def adam(self, groups: list[dict[str, Any]], default_rho: float | None) -> None:
        """Settings of SPSAdam that defeat its look-ahead."""
        for group in groups:
            self._foreign_rho(group, default_rho)
            if any(other["maximize"] != group["maximize"] for other in groups):
                self._momentum(group)

    def _momentum(self, group: dict[str, Any]) -> None:
        beta1, beta2 = map(float, group["betas"])
        lag = beta1 / (1 - beta1) / 2  # in iterations, of two gradients each
        if group["rho_lr"] and lag > (group[rho_key(group)] or group["rho_lr"]) / group["rho_lr"]:
            self._once(
                "momentum",
                f"In this game, momentum with beta1 = {beta1:g} lags by {lag:.3g} iterations, "
                "which is more than the look-ahead makes up for, so the players may spiral "
                f"outwards. Pass betas=(0, {beta2:g}).",
            )

    def _foreign_rho(self, group: dict[str, Any], default: float | None) -> None:
        """SPSAdam's steps have the size of lr, so a much larger ρ in a group is someone else's."""
        is_ours = group["rho"] == default or "own_rho" in group or "initial_rho" in group
        if not is_ours and (group["rho"] or 0) > 10 * group["rho_lr"] > 0:
            self._once(
                "rho",
                f"A group has rho = {group['rho']:g}, which SPSAdam takes for its look-ahead step, "
                f"though lr is only {group['rho_lr']:g}. If it is a wrapper's, such as SAM's "
                'radius, add "own_rho": None to the group. If it is meant, call it "own_rho".',
            )

    def gradients(self, gradients: Mapping[Slot, Tensor | None]) -> None:
        """Find the tensors whose rows the model normalizes: their gradients are at right angles."""
        for slot, grad in gradients.items():
            if slot.terms and grad is not None and slot.position not in self._is_normalized:
                weights = shards.local(slot.param)
                if weights.dim() < 2 or not weights.numel() or weights.is_meta:
                    continue
                products = (weights[:16].float() * grad[:16].float()).flatten(1)
                by_chance = 1e-6 ** (1 / len(products))
                along, size = torch.stack([products.sum(1).norm(), products.norm()]).tolist()
                self._is_normalized[slot.position] = along < min(0.03, by_chance) * size
                if not size and slot.state["step"] < _SETTLED:  # as after an initialization at zero
                    del self._is_normalized[slot.position]

    def divergence(self, slots: Sequence[Slot]) -> None:
        """Weights that are NaN, or larger than any problem asks for."""
        if "diverged" in self._said:
            return
        trained = [s for s in slots if s.state["step"] and not s.param.is_meta]
        sizes = measures.norms({slot: shards.local(slot.param) for slot in trained})
        for slot, size in sizes.items():
            if size == math.inf:  # as a 16-bit norm is long before that
                size = measures.norms({slot: measures.current(slot)})[slot]
            if not size < _DIVERGED:
                self._once(
                    "diverged",
                    f"The run has diverged: {slot.name} has reached {size:.1e}. The step or the "
                    "look-ahead is too long. Lower lr, or lower rho. SPS(single_call=True) chooses "
                    "rho by itself, and bears about the lr of plain SGD.",
                )

    def straying(self, layout: Layout, step: int) -> None:
        """The loss sees the training weights, so a constraint that they ignore does not act.

        It is measured at steps 256, 512, 1,024, …, since it costs a projection.
        """
        if step < 2 * _SETTLED or step & (step - 1) or not _is_network(layout.slots):
            return
        for term in layout.terms:
            slot = term.slots[0]
            if "astray" in self._said or not (term.op.is_constraint and _is_telling(slot)):
                continue
            x = resolvents.join(term, [measures.current(slot) for slot in term.slots])
            if (far := (resolvents.apply(term, x, 1.0) - x).norm() / x.norm()) > _ASTRAY:
                self._once(
                    "astray",
                    f"The training weights of {slot.name} are {far:.0%} of their norm outside "
                    f"{term.op!r}. Only solution() is feasible, so a critic is not being held "
                    "while the generator learns from it. Use ProxAdamW, whose weights are feasible "
                    "after every step, or lower lr.",
                )

    def solution(self, point: Mapping[Slot, Tensor], iterate: Callable[[Slot], Tensor]) -> None:
        """In a network, a solution far from the trained weights is a model that nobody trained."""
        is_network = _is_network(point)
        for slot, x in point.items():
            if "solution" in self._said or not slot.terms or x.dim() < 2 or not x.numel():
                continue
            z = iterate(slot)
            if self._is_normalized.get(slot.position) and (
                lost := int((z.flatten(1).any(1) & ~x.flatten(1).any(1)).sum())
            ):
                self._once(
                    "solution",
                    f"The solution zeroes {lost} rows of {slot.name} that the model normalizes, so "
                    "it may still use them, however small. Under weight_norm they give NaN. "
                    "Regularize the scale instead (BatchNorm's weight, weight_norm's g), or before "
                    "BatchNorm use ProxAdamW, which trains the sparse weights themselves.",
                )
            elif is_network and _is_telling(slot) and (far := (x - z).norm() / z.norm()) > 0.5:
                self._once(
                    "solution",
                    f"The solution differs from the trained {slot.name} by {far:.0%}, and may "
                    "perform much worse: evaluate inside solution(). Train for longer, weaken the "
                    "regularizer, or lower tau, which is ten times the constructor's lr by "
                    "default. ProxAdamW trains the sparse weights themselves.",
                )

    def _once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warn(message)


def _is_network(slots: Iterable[Slot]) -> bool:
    return sum(slot.param.dim() > 1 for slot in slots) > 1


def _is_telling(slot: Slot) -> bool:
    param = slot.param
    return slot.state["step"] >= _SETTLED and param.dim() > 1 and param.numel() >= _TELLING_SIZE
