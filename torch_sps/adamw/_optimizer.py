"""ProxAdamW as a `torch.optim.Optimizer`."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.adamw import _fused, _metric, _taus, budget
from torch_sps.adamw._engine import Engine
from torch_sps.adamw._metric import MEAN
from torch_sps.adamw._options import Options, read_options
from torch_sps.foundation import options
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.closures import bookkeeping, call
from torch_sps.kernels import trust
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.groups import Regularizer, Regularizers
from torch_sps.regularizers.layout import Layout, Slot, Term
from torch_sps.regularizers.resolvents import Step
from torch_sps.solution.imitation import imitate
from torch_sps.solution.optimizer import SplittingOptimizer

# Keys of AdamW's groups that say how it runs, and not what it computes.
_ADAMW_ONLY = ("foreach", "fused", "capturable", "differentiable", "decoupled_weight_decay")


class ProxAdamW(SplittingOptimizer):
    """AdamW under penalties, constraints and budgets: the optimizer for neural networks.

    Put it where AdamW stood, with the same learning rate. After every step the parameters are the
    answer: their zeros are exact, and they meet a tensor's last constraint. If a tensor has several
    constraints, `finalize()` closes what is left of the others. No theorem covers this method.

    With Adam's first moment m̂, its metric s = 1 / (√v̂ + eps), and J_i the prox of regularizer i:

        x ← x (1 − lr · weight_decay) − lr s (m̂ + Σ w_i)
        for each i:   t = x + τ s w_i,   x ← J_i(t; τ s),   w_i ← (t − x) / (τ s)

    The dual w_i is a running average of the force that regularizer i has to resist, so a noisy
    gradient does not knock a weight off zero. τ is about `memory` times `lr`.

    Args:
        params: Parameters, named or not, or groups of them. A group can set each option from `lr`
            to `maximize`, and both memories.
        lr: The learning rate, which any scheduler can drive.
        betas: The decay rates of the two moments.
        eps: Keeps s finite.
        weight_decay: AdamW's decoupled decay. Set it to 0 to solve exactly the problem as stated.
        amsgrad: Use the largest second moment so far.
        maximize: Ascend.
        foreach: Accepted for AdamW's sake. The plain path always uses foreach operations.
        capturable: Must be False.
        differentiable: Must be False.
        fused: None takes the compiled kernels where it can, True insists, False is plain PyTorch.
        regularizers: Regularizer groups; see `add_regularizer`.
        memory: The number of steps that a dual averages over. A longer one holds more zeros against
            noise, and is slower to let a weight come back.
        constraint_memory: The same for constraints that make no zeros, such as a box around zero
            or a ball, and for your own. At 1, a lone box is exactly clipping.
        check_finite: Raise on a non-finite gradient, before anything moves.
    """

    _takes_non_convex = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        regularizers: Regularizers = (),
        memory: float = 200.0,
        constraint_memory: float = 1.0,
        check_finite: bool = False,
    ) -> None:
        switches = {"capturable": capturable, "differentiable": differentiable}
        options.refuse_keywords(switches, type(self).__name__)
        self._fused = None if fused is None else options.flag("fused", fused)
        self._check_finite = options.flag("check_finite", check_finite)
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        defaults |= {"amsgrad": amsgrad, "maximize": maximize}
        defaults |= {"memory": memory, "constraint_memory": constraint_memory}
        read_options(defaults)
        super().__init__(params, defaults, regularizers)

    @property
    def uses_kernels(self) -> bool:
        """Whether the compiled kernels update every trainable parameter.

        One operator without a kernel sends its tensors, and no others, down the plain path.
        """
        slots = [
            s for s in self._layout().slots if s.param.requires_grad or s.param.grad is not None
        ]
        return self._fused is not False and not _fused.share_out(slots, self._method(), None)[1]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A closure, if given, is called first, and its result is returned."""
        loss = call(closure)
        self._advance()
        return loss

    @torch._disable_dynamo
    @torch.no_grad()
    def _advance(self) -> None:
        layout = self._begin_step()
        groups = [read_options(group) for group in self.param_groups]
        gradients = {slot: shards.local_gradient(slot.param) for slot in layout.slots}
        if self._check_finite:
            measures.refuse_non_finite(gradients)
        slots = layout.with_ties(slot for slot, grad in gradients.items() if grad is not None)
        _refuse_frozen(slot for slot in slots if gradients[slot] is None)
        self._engine(layout, slots, groups).step(gradients, groups)
        self._end_step(slots)

    def _engine(self, layout: Layout, slots: list[Slot], groups: Sequence[Options]) -> Engine:
        engines = layout.plans = layout.plans or {}
        key = (*slots, *(group.amsgrad for group in groups))
        if key not in engines:
            if len(engines) >= 8:  # models with routing use a new set at every step
                del engines[next(iter(engines))]
            self._allocate(slots)
            engines[key] = Engine(layout, slots, groups, self._method(), self._fused)
        return engines[key]

    def _check_parameter(self, param: Tensor, name: str) -> None:
        if not param.is_complex():
            super()._check_parameter(param, name)

    def _check_regularizer(self, regularizer: Regularizer) -> None:
        super()._check_regularizer(regularizer)
        for position in regularizer.positions:
            super()._check_parameter(self._numbered[position], f"A tensor of {regularizer.op!r}")

    def _prepare_group(self, group: dict[str, Any]) -> None:
        read = read_options(group)
        group["betas"] = read.beta1, read.beta2
        if self._fused:
            for device in {param.device for param in group["params"]}:
                trust.insist_on(trust.why_unavailable(device, self._method()))

    def _buffers(self, slot: Slot) -> Iterable[str]:
        largest = ["max_exp_avg_sq"] if self.param_groups[slot.group]["amsgrad"] else []
        digits = ["z"] if slot.param.dtype != state_dtype(slot.param) else []
        return ("exp_avg", "exp_avg_sq", *slot.terms, *largest, *digits)

    def _allocate(self, slots: Iterable[Slot]) -> None:
        slots = list(slots)
        super()._allocate(slots)
        with bookkeeping():
            fresh = []
            for slot in slots:
                for key in _taus.state_keys(slot):
                    slot.state.setdefault(key, 0.0)
                for term in slot.terms.values():
                    for key, zero in (
                        budget.initial_state(term).items() if term.slots[0] is slot else ()
                    ):
                        slot.state[key] = _carried_over(slot.state.get(key), zero)
                if _metric.has_floor(slot):
                    if MEAN not in slot.state and slot.state["step"]:
                        fresh.append(slot)
                    zero = shards.local(slot.state["exp_avg_sq"]).new_zeros(())
                    slot.state[MEAN] = _carried_over(slot.state.get(MEAN), zero)
            _metric.renew_means(fresh)
            _metric.sum_shares(fresh)

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        # The first two go with options that a checkpoint need not share.
        return super()._check_state(param, {"z": param, "max_exp_avg_sq": param, **state})

    def _up_to_date(self, saved: dict[str, Any]) -> dict[str, Any]:
        saved = super()._up_to_date(saved)
        theirs = saved.get("param_groups") or [{}]
        if "state" in saved and all("amsgrad" in g and "signature" not in g for g in theirs):
            self._adopt_adamw(saved)
        return saved

    def _adopt_adamw(self, saved: dict[str, Any]) -> None:
        """Turn AdamW's checkpoint into one of ours, in which the regularizers have yet to act."""
        layout = self._layout()
        for index, packed in enumerate(saved["param_groups"]):
            if packed["weight_decay"] and not packed.get("decoupled_weight_decay", True):
                raise ValueError(
                    "This is a checkpoint of Adam with weight_decay, which is not AdamW's decay. "
                    'Set it to 0 there, and add the regularizer {"prox": "squared_l2", ...}.'
                )
            ours = self.param_groups[min(index, len(self.param_groups) - 1)]
            signature = self._signature(ours)
            signature["params"] = (signature["params"] + packed["params"])[: len(packed["params"])]
            for key in _ADAMW_ONLY:
                packed.pop(key, None)
            packed |= {key: ours[key] for key in ("memory", "constraint_memory")}
            packed |= {"finalized": False, "in_solution": False, "signature": json.dumps(signature)}
            for key, param in zip(packed["params"], ours["params"], strict=False):
                if state := saved["state"].get(key):
                    state["step"] = int(state["step"])
                    state |= {dual: torch.zeros_like(param) for dual in layout.slot_of[param].terms}

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        """The largest τ on each tensor, in the tensor's mean metric."""
        steps = {}
        for slot in slots:
            group, state = read_options(self.param_groups[slot.group]), slot.state
            tau = max((state[f"tau_{key}"] for key in slot.terms), default=0.0)
            mean = measures.total({slot: shards.local(state["exp_avg_sq"]).abs().sum()})
            mean /= max(slot.param.numel(), 1) * (1 - group.beta2 ** max(state["step"], 1))
            steps[slot] = tau / mean**0.5 if tau and mean else 1.0
        return steps

    def _solution_point(self) -> dict[Slot, Tensor]:
        layout = self._layout()
        used = (s for s in layout.slots if s.param.requires_grad or s.state["step"])
        return imitate(layout.with_ties(used), measures.current, self._structure_of)

    def _structure_of(self, term: Term) -> list[Tensor] | None:
        """A point with the rank or the flat pieces that a later operator has blurred."""
        first = term.slots[0]
        is_blurred = term.op._structure in ("rank", "flats") and len(first.terms) > 1
        if not is_blurred or not first.state["step"] or self.param_groups[first.group]["finalized"]:
            return None
        self._allocate(first.tied or [first])
        taus = self._resolvent_steps(first.tied or [first])
        return resolvents.resolve_at(
            term, resolvents.arguments(term, measures.current, taus), taus[first]
        )


def _carried_over(held: Tensor | None, zero: Tensor) -> Tensor:
    return zero if held is None or held.is_meta else held.to(zero)


def _refuse_frozen(without_gradient: Iterable[Slot]) -> None:
    for slot in without_gradient:
        if not slot.param.requires_grad:
            raise RuntimeError(
                f"{slot.name} is frozen, but a joint regularizer ties it to parameters that are "
                'trained, and would change it. Leave it out of that group\'s "params".'
            )
