"""The forward-reflected-backward method, and its variance-reduced form."""

import hashlib
import math
import operator
from collections.abc import Iterable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torch_sps.baselines._core import ProductSpaceOptimizer, SearchingOptimizer
from torch_sps.baselines._oracle import Oracle
from torch_sps.baselines._search import FRB_BOUND, backtrack
from torch_sps.baselines._space import Space, add, descend, squared_norm, subtract
from torch_sps.foundation import options
from torch_sps.foundation.closures import Closure
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Slot


class FRB(SearchingOptimizer):
    """The forward-reflected-backward method, for exact gradients. It needs no tuning.

        q⁺ = J(q − α𝓑q − α⁻(𝓑q − 𝓑q⁻))

    q⁻ and α⁻ are the previous step's. α starts at `lr` and shrinks by 0.7 until
    α‖𝓑q⁺ − 𝓑q‖ ≤ 0.4‖q⁺ − q‖. `step(closure)` usually takes one gradient, and returns the loss at
    its end. `residual()` is ‖(q̂ − q⁺)/α + 𝓑q⁺‖² of the last step, q̂ being J's argument.
    """

    _memory = ("field", "reflected")

    def _buffers(self, slot: Slot) -> Iterable[str]:
        return (*super()._buffers(slot), "evaluated_at")

    def _iterate(self, oracle: Oracle, closure: Closure) -> Any:
        space = self._remembered(oracle.layout)
        # The stored gradient is no use if someone has since written to the parameters.
        if space and all(torch.equal(s.param, s.state["evaluated_at"]) for s in space.slots):
            q, field = oracle.start(space), space.recall("field")
            reflected = space.recall("reflected")
        else:
            space, q, field = self._begin_afresh(oracle, closure)
            reflected = q
        trial = backtrack(oracle, closure, space, q, field, self._rates(), FRB_BOUND, reflected)
        reflected = descend(trial.point, trial.change, trial.steps)
        self._commit(oracle, space, trial.point, field=trial.field, reflected=reflected)
        for slot, z in zip(space.slots, trial.point, strict=False):
            slot.state["evaluated_at"] = z
        self._record(trial.rates, trial.residual)
        return oracle.loss


class FRBVR(ProductSpaceOptimizer):
    """`FRB` with variance reduction, for finite sums. Its step is constant, and small.

        q⁺ = J(q − α(𝓑p + 𝓑̃q − 𝓑̃p⁻))

    The snapshot p becomes q⁺ with a small probability π, and p⁻ is the previous step's p.
    `residual(closure)` is FRB's; without a closure it reads `.grad` as the exact gradient.

    Args:
        lr: The step α. Give either this or `lipschitz`.
        lipschitz: L, for the published α = (1 − √(1 − π))/(2L). If the gradient's constant is L₀
            and a tensor has at most n regularizers, then L₀ + √n serves.
        probability: π.
        seed: Fixes when snapshots are taken. The global random generators are not used.
    """

    _memory = ("snapshot", "field")

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        lipschitz: float | None = None,
        probability: float = 0.01,
        seed: int = 0,
        scale: float = 1.0,
        maximize: bool = False,
        regularizers: Regularizers = (),
        **neutral: Any,
    ) -> None:
        if (lr is None) == (lipschitz is None):
            raise ValueError("FRBVR needs either lr or lipschitz, from which it derives lr.")
        probability = options.positive("probability", probability)
        if probability > 1:
            raise ValueError(f"probability must be at most 1; got {probability!r}.")
        if lr is None:
            lr = (1 - math.sqrt(1 - probability)) / (2 * options.positive("lipschitz", lipschitz))
        coin = {"probability": probability, "seed": operator.index(seed)}
        defaults = {"lr": lr, "scale": scale, "maximize": maximize, **coin}
        super().__init__(params, defaults, regularizers, **neutral)

    def step(self, closure: Closure | None = None, full_closure: Closure | None = None) -> Any:
        """Take one iteration, and return the batch's loss at its start. An error changes nothing.

        `closure` is called twice and must use the same batch both times, so draw it outside.
        `full_closure` covers all the data, and is called only for a new snapshot.
        """
        call = "step(closure, full_closure)"
        return self._run(self._advance, *(self._needed(c, call) for c in (closure, full_closure)))

    def _prepare_group(self, group: dict[str, Any]) -> None:
        for name in ("probability", "seed"):
            if group[name] != self.defaults[name]:
                raise ValueError(f"All groups share one snapshot: pass {name} to FRBVR itself.")
            group[name] = self.defaults[name]
        super()._prepare_group(group)

    def _buffers(self, slot: Slot) -> Iterable[str]:
        return (*super()._buffers(slot), *(f"prox_{key}" for key in slot.terms))

    def _snapshot_due(self) -> bool:
        # A hash of the step count is a coin with no state to save, and the same on every rank.
        group = self.param_groups[0]
        digest = hashlib.blake2b(f"{group['seed']} {group['step']}".encode(), digest_size=8)
        return int.from_bytes(digest.digest(), "big") < group["probability"] * 2**64

    def _advance(self, oracle: Oracle, closure: Closure, full_closure: Closure) -> Any:
        space = self._remembered(oracle.layout)
        memory = {}
        if space is None:
            space, q, exact = self._begin_afresh(oracle, full_closure)
            previous = q
            memory = {"snapshot": [part.clone() for part in q], "field": exact}
        else:
            q, previous, exact = oracle.start(space), *map(space.recall, self._memory)
            if self._snapshot_due():
                oracle.call(full_closure)
                exact = space.field(q)
                memory = {"snapshot": [part.clone() for part in q], "field": exact}
        oracle.call(closure)
        loss, here = oracle.loss, space.field(q)
        estimate = add(exact, subtract(here, oracle.field_at(closure, space, previous)))
        steps = space.steps(self._rates())
        following, proxes = space.resolve(descend(q, estimate, steps), steps)
        self._commit(oracle, space, following, **memory)
        for (slot, key), x in zip(space.entries, proxes, strict=True):
            if key:
                slot.state[f"prox_{key}"] = x
        return loss

    def _residual(self, oracle: Oracle, closure: Closure | None) -> float:
        space = self._remembered(oracle.layout)
        if space is None:
            return super()._residual(oracle, closure)
        oracle.call(closure)
        if not oracle.used():
            raise RuntimeError("residual() needs the exact gradient: in .grad, or from a closure.")
        return squared_norm(_element(space))


def _element(space: Space) -> list[torch.Tensor]:
    parts = zip(space.entries, space.field(space.point()), strict=True)
    return [part + slot.state[f"prox_{key}"] if key else part for (slot, key), part in parts]
