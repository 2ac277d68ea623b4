"""ProxAdamW as a `torch.optim.Optimizer`."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.adamw import _checkpoints, _fused, _taus, budget, unmet
from torch_sps.adamw._engine import Engine
from torch_sps.adamw._options import Options, read_options
from torch_sps.adamw._ramps import Starts
from torch_sps.adamw._update import step_of_offset
from torch_sps.foundation import options
from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.closures import bookkeeping, call
from torch_sps.foundation.endings import warn
from torch_sps.foundation.interrupts import uninterrupted
from torch_sps.kernels import trust
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.groups import Regularizer, Regularizers
from torch_sps.regularizers.layout import Layout, Slot, Term
from torch_sps.regularizers.metric import Metric, keeps_offset
from torch_sps.regularizers.resolvents import Step
from torch_sps.solution.imitation import imitate
from torch_sps.solution.optimizer import SplittingOptimizer


class ProxAdamW(SplittingOptimizer):
    """AdamW under penalties, constraints and budgets: the optimizer for neural networks.

    Put it where AdamW stood, with the same learning rate. After every step the parameters are the
    answer: their zeros are exact, and they meet a tensor's last constraint. If a tensor has several
    constraints, `finalize()` closes what is left of the others. No theorem covers this method.

    With Adam's first moment m̂, its metric s ≈ 1 / (√v̂ + eps), and J_i the prox of regularizer i:

        x ← x (1 − lr · weight_decay) − lr s (m̂ + Σ w_i)
        for each i:   t = x + τ s w_i,   x ← J_i(t; τ s),   w_i ← (t − x) / (τ s)

    The dual w_i is a running average of the force that regularizer i has to resist, so a noisy
    gradient does not knock a weight off zero. τ is about `memory` times `lr`.

    Args:
        params: Parameters, named or not, or groups of them. A group can set each option from `lr`
            to `maximize`, both memories and `optimism`.
        lr: The learning rate, which any scheduler can drive.
        betas: The decay rates of the two moments.
        eps: Keeps s finite.
        weight_decay: AdamW's decoupled decay. Set it to 0 to solve exactly the problem as stated.
        amsgrad: Use the largest second moment so far.
        maximize: Ascend.
        foreach: Accepted for AdamW's sake. The plain path always uses foreach operations.
        capturable: Must be False.
        differentiable: Must be False.
        fused: None takes the compiled kernels where it can, and False is plain PyTorch. True raises
            if the kernels are missing, and warns of tensors whose regularizers have none.
        regularizers: Regularizer groups; see `add_regularizer`.
        memory: The number of steps that the dual of a penalty, a budget, an `L1Ball` or a
            `NuclearBall` averages over. A longer one holds more zeros against noise, and is slower
            to let a weight come back.
        constraint_memory: The same for all other constraints, your own included. At 1 none lags,
            and a lone box is exactly clipping. Raise it to keep the zeros of `NonNegative`.
        optimism: For two networks that play each other. The step goes on by this many times the
            change in Adam's direction, which damps their circling. It must exceed momentum's lag,
            β₁ / (1 − β₁): try 1 with β₁ = 0.
        check_finite: Raise on a non-finite gradient, before anything moves.
    """

    _takes_non_convex = _answers_probe = True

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
        optimism: float = 0.0,
        check_finite: bool = False,
    ) -> None:
        switches = {"capturable": capturable, "differentiable": differentiable}
        options.refuse_keywords(switches, type(self).__name__)
        self._fused = None if fused is None else options.flag("fused", fused)
        self._check_finite = options.flag("check_finite", check_finite)
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        defaults |= {"amsgrad": amsgrad, "maximize": maximize}
        defaults |= {"memory": memory, "constraint_memory": constraint_memory}
        if optimism:  # a distributed checkpoint refuses a file that lacks a key, as older ones do
            defaults["optimism"] = optimism
        read_options(defaults)
        self._metric, self._starts = Metric(), Starts()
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

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """`GradScaler` will not unscale float16 gradients, which would lose their small entries."""
        return any(p.dtype is torch.float16 for g in self.param_groups for p in g["params"])

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A closure, if given, is called first, and its result is returned."""
        loss = call(closure)
        self._advance()
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's whole state, which AdamW can load too."""
        saved = super().state_dict()
        # AdamW would take a frozen parameter's bare count for a state with moments.
        keys = (key for packed in saved["param_groups"] for key in packed["params"])
        for key, param in zip(keys, self._numbered, strict=False):
            if not param.requires_grad and saved["state"].get(key) == {"step": 0}:
                del saved["state"][key]
        return saved

    @torch._disable_dynamo
    def _advance(self) -> None:
        # A GradScaler sets these two for the length of the call.
        found_inf, scale = getattr(self, "found_inf", 0), getattr(self, "grad_scale", None)
        if found_inf:
            return
        with uninterrupted(), torch.no_grad(), self._every_group() as hidden:
            if not self._answer_probe():
                self._update(hidden, 1.0 if scale is None else float(scale))

    def _update(self, hidden: set[int], loss_scale: float) -> None:
        layout = self._begin_step()
        groups = [read_options(group, loss_scale) for group in self.param_groups]
        given = {
            slot: grad
            for slot, grad in shards.local_gradients(layout.slots).items()
            if grad is not None and slot.group not in hidden
        }
        if self._check_finite:
            measures.refuse_non_finite(given)
        slots = layout.with_ties(given)
        _refuse_tied((slot for slot in slots if slot not in given), hidden)
        engine = self._engine(layout, slots, groups)
        betas = [group.betas for group in groups]
        floors = self._metric.floors(layout, slots, betas, loss_scale)
        gradients = {slot: given.get(slot) for slot in slots}
        engine.step(gradients, groups, _taus.StepSizes({}, floors, self._metric, {}))
        self._end_step(slots)
        _taus.restart(self._metric.review(layout, floors, betas))
        if loss_scale != 1 and given:  # as a GradScaler leaves them
            torch._foreach_div_(list(given.values()), loss_scale)

    def _begin_step(self) -> Layout:
        layout = super()._begin_step()
        if not layout.is_steady:
            self._starts.measure(layout, self._regularizers, self._ramp_step())
            self._starts.apply(layout, self._regularizers)
        return layout

    def _apply_strengths(self, layout: Layout) -> None:
        super()._apply_strengths(layout)
        self._starts.apply(layout, self._regularizers)

    @contextlib.contextmanager
    def _every_group(self) -> Iterator[set[int]]:
        """DeepSpeed steps one group at a time, by hiding the others. Yields their numbers."""
        shown, every = self.param_groups, self._live.groups
        ids = set(map(id, shown))
        if not ids < set(map(id, every)):
            self._live.groups = shown
            yield set()
            return
        self.param_groups = every
        try:
            yield {index for index, group in enumerate(every) if id(group) not in ids}
        finally:
            self.param_groups = shown

    def _engine(self, layout: Layout, slots: list[Slot], groups: Sequence[Options]) -> Engine:
        engine: Engine | None = layout.plans
        if engine is None or not engine.serves(slots, groups):
            if engine is None:
                unmet.warn_if_frozen(self)
            # Experts take turns, so it covers all that have had a gradient.
            slots = layout.with_ties([*slots, *(s for s in layout.slots if s.state["step"])])
            self._allocate(slots)
            engine = layout.plans = Engine(layout, slots, groups, self._method(), self._fused)
        return engine

    def _hand_over(self) -> None:
        unmet.warn_if_frozen(self)
        unmet.warn_if_ramping(self)

    def _check_parameter(self, param: Tensor, name: str) -> None:
        if not param.is_complex():
            super()._check_parameter(param, name)

    def _check_regularizer(self, regularizer: Regularizer) -> None:
        super()._check_regularizer(regularizer)
        for position in regularizer.positions:
            super()._check_parameter(self._numbered[position], f"A tensor of {regularizer.op!r}")

    def _prepare_group(self, group: dict[str, Any]) -> None:
        read = read_options(group)
        if not any(isinstance(beta, Tensor) for beta in group["betas"]):  # or they change in place
            group["betas"] = read.betas
        if 0 < read.optimism <= (lag := read.beta1 / (1 - read.beta1)):
            warn(
                f"optimism={read.optimism:g} looks ahead by no more steps than momentum lags, "
                f"{lag:.3g}, so it will not damp a game. Pass betas=(0, {read.beta2:g}), or more "
                "optimism."
            )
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
            for slot in slots:
                for key in _taus.state_keys(slot):
                    slot.state.setdefault(key, 0.0)
                for term in slot.terms.values():
                    for key, zero in (
                        budget.initial_state(term).items() if term.slots[0] is slot else ()
                    ):
                        slot.state[key] = _carried_over(slot.state.get(key), zero)
                _checkpoints.convert_format_2(slot, self.param_groups[slot.group])

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        # The first two go with options that a checkpoint need not share.
        return super()._check_state(param, state and {"z": param, "max_exp_avg_sq": param, **state})

    def _up_to_date(self, saved: dict[str, Any]) -> dict[str, Any]:
        saved = super()._up_to_date(saved)
        if _checkpoints.is_adamws(saved):
            is_foreign = not any("memory" in group for group in saved["param_groups"])
            _checkpoints.adopt(saved, self.param_groups, self._signature, self._layout().slot_of)
            if is_foreign:
                self._warn_of_passed_ramps(saved["state"].values())
        return saved

    def _warn_of_passed_ramps(self, states: Iterable[Any]) -> None:
        steps = max((held.get("step", 0) for held in states if isinstance(held, dict)), default=0)
        passed = (r for r in self._regularizers if r.ramp and r.ramp[0] < steps)
        if regularizer := next(passed, None):
            warn(
                f"AdamW's checkpoint has taken {steps} steps, which ramps count too, so that of "
                f"{regularizer.op!r} starts in mid-course, or is over. Add {steps} to both ends."
            )

    def _migrate(self, saved: dict[str, Any], version: int) -> None:
        if version <= 2:
            _checkpoints.mark_format_2(saved["state"].values())
            self._layout()
            _checkpoints.rematch_channels(saved, self.param_groups, self._describe)

    def _notes(self) -> dict[str, Any]:
        own = {"scales": self._metric.save(self._layout()), "starts": self._starts.save()}
        return {**super()._notes(), **own}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        self._metric.load(self._numbered, notes.get("scales", {}))
        self._starts.load(notes.get("starts", {}))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state and "_metric" not in state:
            _checkpoints.mark_format_2(state["state"].values())
            state = {**state, "_metric": Metric()}
        super().__setstate__({"_starts": Starts(), **state} if "defaults" in state else state)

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

    def _force(self, slot: Slot, key: str) -> Tensor:
        term, dual = slot.terms[key], resolvents.dual(slot, key)
        if not (keeps_offset(term.base) and slot.state[f"tau_{key}"]):
            return dual
        groups = [read_options(group) for group in self.param_groups]
        floors = self._metric.floors(self._layout(), [slot], [group.betas for group in groups])
        return dual / step_of_offset(slot, key, groups[slot.group], floors[slot])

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
            term, resolvents.arguments(term, measures.current, taus, self._force), taus[first]
        )


def _carried_over(held: Tensor | None, zero: Tensor) -> Tensor:
    return zero if held is None or held.is_meta else held.to(zero)


def _refuse_tied(without_gradient: Iterable[Slot], hidden: set[int]) -> None:
    for slot in without_gradient:
        if slot.group in hidden or not slot.param.requires_grad:
            state = "not in param_groups at this step" if slot.group in hidden else "frozen"
            raise RuntimeError(
                f"{slot.name} is {state}, but a joint regularizer ties it to parameters that are "
                'trained, and would change it. Leave it out of that group\'s "params".'
            )
