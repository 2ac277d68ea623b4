"""Stochastic projective splitting as a `torch.optim.Optimizer`."""

import contextlib
import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.foundation.closures import bookkeeping, call
from torch_sps.foundation.interrupts import uninterrupted
from torch_sps.kernels import trust
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout, Slot, Term
from torch_sps.regularizers.resolvents import Step
from torch_sps.regularizers.undo import undone_on_error
from torch_sps.solution.optimizer import SplittingOptimizer
from torch_sps.sps import _average as average
from torch_sps.sps import _mapped as mapped
from torch_sps.sps._engine import Engine, Plans
from torch_sps.sps._halves import Halves
from torch_sps.sps._plain import SINGLE_CALL, Floors, Gradients, iterate
from torch_sps.sps._rates import Rates, is_wrappers_rho, read_rates, rho_key
from torch_sps.sps._reach import Reach
from torch_sps.sps._review import Review
from torch_sps.sps._start import from_inside_the_sets
from torch_sps.sps._writes import Witness


class SPS(SplittingOptimizer):
    """Stochastic projective splitting, for convex problems and monotone games on minibatches.

    Use it where you would use SGD, when there are non-smooth regularizers or constraints, or a
    player who maximizes. For networks, GANs too, use `ProxAdamW`.
    Read results inside `solution()`.

    Each `step()` consumes one gradient, and two make an iteration. With B the gradient and J_i the
    prox of regularizer i of n:

        odd call:    x_{n+1} = z − ρ (B(z) + Σ w_i)
        even call:   x_i = J_i(z + τ w_i),   y_i = w_i + (z − x_i) / τ
                     z   ← z − lr (Σ y_i + B(x_{n+1}))
                     w_i ← w_i − lr · dual_scale · (x_i − mean(x_1 … x_{n+1}))

    With `single_call=True` every call is the even one, and then looks ahead by the gradient that it
    has just seen. That doubles the updates for each gradient, and no step is unlike another. It is
    the form to take first, though the convergence theorem does not cover it.

    Args:
        params: Parameters or groups. A group can set each option from `lr` to `maximize`.
        lr: The step size α, which any scheduler can drive.
        rho: The look-ahead step at the first `lr`, by default equal to it. It follows √lr.
            Under `single_call` the default shortens itself where it would make the steps zigzag.
            In a group whose `"rho"` is a wrapper's, it is called `"own_rho"`.
        tau: The resolvents' step, by default ten times the first `lr`, or five under `single_call`.
            Keep lr/τ below 2/(n + 1).
        scale: The group's metric: it multiplies lr, ρ and τ, and divides the dual step.
        dual_scale: The dual step over `lr`, by default 1/τ². The published method has 1.
        maximize: Ascend, as the adversary of a min-max game does.
        regularizers: Regularizer groups; see `add_regularizer`.
        single_call: Make a whole iteration of each `step()`.
        average_from: From this step on, `solution()` and `finalize()` give the mean of the
            iterates, with the zeros and constraints of the latest. It costs one more copy.
        fused: None takes the compiled kernels where it can, and False is plain PyTorch. True raises
            if the kernels are missing, and warns of tensors that they cannot serve.
        check_finite: Raise on a non-finite gradient, before anything moves.
        **neutral: Adam's keywords, at values that ask for nothing, such as `weight_decay=0`.
    """

    _adam: ClassVar[bool] = False
    _takes_maps = _answers_probe = True
    # As published: for the subclasses, and for pickles from before these options.
    _single_call: bool = False
    _average_from: int | None = None
    _witness: Witness
    _balances: "WeakKeyDictionary[Any, dict[tuple[str, ...], Tensor]]"

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        rho: float | None = None,
        tau: float | None = None,
        scale: float = 1.0,
        dual_scale: float | None = None,
        maximize: bool = False,
        regularizers: Regularizers = (),
        single_call: bool = False,
        average_from: int | None = None,
        fused: bool | None = None,
        check_finite: bool = False,
        **neutral: Any,
    ) -> None:
        options.refuse_keywords(neutral, type(self).__name__)
        self._single_call = options.flag("single_call", single_call)
        self._average_from = average.read_start(average_from)
        steps = {"lr": lr, "rho": rho, "tau": tau, "scale": scale, "dual_scale": dual_scale}
        self._set_up(params, {**steps, "maximize": maximize}, regularizers, fused, check_finite)

    def _set_up(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        regularizers: Regularizers,
        fused: bool | None,
        check_finite: bool,
    ) -> None:
        self._fused = None if fused is None else options.flag("fused", fused)
        self._check_finite = options.flag("check_finite", check_finite)
        self._halves, self._review, self._reach = Halves(), Review(), Reach()
        super().__init__(params, self._checked(defaults), regularizers)

    @property
    def uses_kernels(self) -> bool:
        """Whether the compiled kernels update every trainable parameter. None under a map is."""
        return self._fused is not False and not any(
            trust.why_unavailable(slot.param.device, self._family())
            or trust.why_unsuitable(slot)
            or slot.mapped
            for slot in self._layout().slots
            if slot.param.requires_grad or slot.param.grad is not None
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Consume one gradient: look ahead on odd calls, and update on even ones, or do both.

        A closure, if given, is called once to compute that gradient, and its result is returned.
        """
        loss = None if closure is None else call(closure)
        self._advance()
        return loss

    def residual(self, kind: Literal["R", "G"] = "R") -> float:
        with self._showing_solution():
            return super().residual(kind)

    def state_dict(self) -> dict[str, Any]:
        with self._showing_solution():
            return super().state_dict()

    @torch._disable_dynamo
    def _advance(self) -> None:
        with uninterrupted(), torch.set_grad_enabled(False):  # at half the cost of no_grad()
            self._take_half()

    def _take_half(self) -> None:
        if self._answer_probe():
            return
        layout = self._begin_step()
        given = shards.local_gradients(layout.slots)
        if self._check_finite:
            measures.refuse_non_finite(given)
        if self._halves.rests:
            self._halves.rests = False
            return
        groups, step = self.param_groups, self._steps_taken()
        if self._review.peaks:
            self._review.rates(groups, self._adam, self._plans_for(layout).most_regularizers)
        if step % 64 == 0:
            self._review.gradients(given)
            self._review.divergence(layout.slots)
            self._review.straying(layout, step)
            if self._adam:
                self._review.adam(groups, self.defaults["rho"])
        rates = self._rates()
        slots, absent = layout.slots, [slot for slot, grad in given.items() if grad is None]
        if absent:
            begun = {s for s in absent if s.state["step"] % self._calls_an_iteration}
            idle = {slot for slot in absent if not (slot in begun or mapped.is_moved(slot))}
            slots = layout.with_ties(slot for slot in slots if slot not in idle)
        engine = self._plans_for(layout).engine(slots, self._allocate)
        floors = self._floors(layout, engine.slots)
        half = self._update if step % 2 else self._look_ahead
        with from_inside_the_sets(engine, groups):
            (self._iterate if self._single_call else half)(layout, engine, given, rates, floors)
        self._end_step(engine.slots)
        for group, rate in zip(groups, rates, strict=True):
            group["step"] += 1
            group["last_rho"] = rate.rho
            if not group["first_lr"]:
                group["first_lr"] = group["rho_lr"] = float(group["lr"])
        if not self._single_call:
            self._halves.see(layout, given, absent, step + 1, rates[-1].beta1)

    @property
    def _calls_an_iteration(self) -> int:
        return 1 if self._single_call else 2

    def _iterate(
        self, layout: Layout, engine: Engine, gradients: Gradients, rates: list[Rates], _: Floors
    ) -> None:
        """The update, and then the next look-ahead by the same gradient."""
        for slot in engine.slots:
            if not slot.state["step"]:  # its first gradient is at z itself
                shards.local(slot.state["z"]).copy_(shards.local(slot.param))
        groups, reach = self.param_groups, self._reach
        if reach.is_due(self._steps_taken()):
            free = (s for s in engine.slots if groups[s.group][rho_key(groups[s.group])] is None)
            reach = reach.reviewed(free, gradients, mapped.forces(engine.mapped), rates)
            rates = self._rates_at(reach)
        self._update(layout, engine, gradients, rates, {})
        self._reach.share = reach.share
        engine.look_again(gradients, rates, mapped.forces(engine.mapped))
        self._witness.watch(layout.slots)

    def _look_ahead(
        self,
        layout: Layout,
        engine: Engine,
        gradients: Gradients,
        rates: list[Rates],
        floors: Floors,
    ) -> None:
        engine.look_ahead(gradients, rates, mapped.forces(engine.mapped), floors)
        self._witness.watch(engine.slots)

    def _update(
        self,
        layout: Layout,
        engine: Engine,
        gradients: Gradients,
        rates: list[Rates],
        floors: Floors,
    ) -> None:
        self._witness.adopt()
        slopes, duals = mapped.resolve(engine.mapped, rates, self._map_step)
        pulls = mapped.pull_back(slopes)
        weights: average.Weights = {}
        if self._average_from is not None:
            weights = average.weights(engine.slots, self._steps_taken() + 1 >= self._average_from)
        late = [slot for slot in engine.slots if not (self._single_call or slot.state["step"] % 2)]
        if late:
            with undone_on_error(late if engine.python_terms else []):  # only a prox can fail
                first_half = self._plans_for(layout).engine(late, self._allocate)
                self._look_ahead_late(first_half, rates, floors)
                engine.update(gradients, rates, pulls, floors, weights)
        else:
            engine.update(gradients, rates, pulls, floors, weights)
        average.count(weights)
        self._witness.close()
        for term, dual in duals.items():
            resolvents.mapped_dual(term).copy_(dual)

    def _floors(self, layout: Layout, slots: Sequence[Slot]) -> Floors:
        """What Adam's metric needs."""
        return {}

    def _look_ahead_late(self, engine: Engine, rates: list[Rates], floors: Floors) -> None:
        """Take the first half, with a zero gradient, for parameters that had none then."""
        then = [
            r._replace(rho=g["last_rho"]) for r, g in zip(rates, self.param_groups, strict=True)
        ]
        engine.look_ahead(dict.fromkeys(engine.slots), then, {}, floors)
        for slot in engine.slots:
            slot.state["step"] += 1

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
        lr = options.positive("lr", group["lr"], or_zero=True)
        if not isinstance(group["lr"], Tensor):  # whose owner may change it in place
            group["lr"] = lr
        group["scale"] = options.positive("scale", group["scale"])
        for name in (rho_key(group), "tau", "dual_scale"):
            if group[name] is not None:
                group[name] = options.positive(name, group[name])
        group["maximize"] = options.flag("maximize", group["maximize"])
        return group

    def _prepare_group(self, group: dict[str, Any]) -> None:
        rho, default = group["rho"], self.defaults["rho"]
        if "adaptive" in group or (rho != default and is_wrappers_rho(rho)):  # SAM's second key
            group.setdefault("own_rho", default)
        self._checked(group)
        # τ's default comes from first_lr, and "rho" is the look-ahead step when lr is rho_lr.
        group["first_lr"] = group["rho_lr"] = float(group["lr"])
        group["step"] = self.param_groups[0]["step"] if self.param_groups else 0
        group["last_rho"] = 0.0
        if self._fused:
            for device in {param.device for param in group["params"]}:
                trust.insist_on(trust.why_unavailable(device, self._family()))
        self._review.peaks[len(self.param_groups)] = 0.0

    def _buffers(self, slot: Slot) -> Iterable[str]:
        return ("z", *([] if self._average_from is None else [average.AVERAGE]), *slot.terms)

    def _allocate(self, slots: Iterable[Slot]) -> None:
        slots = list(slots)
        super()._allocate(slots)
        for slot in slots:
            if self._single_call:
                slot.state[SINGLE_CALL] = True
            if self._average_from is not None:
                slot.state.setdefault(average.COUNT, 0)

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        if state.get("step") and (SINGLE_CALL in state) != self._single_call:
            return f"was trained with single_call={not self._single_call}"
        if state.get("step") and (average.AVERAGE in state) != (self._average_from is not None):
            return f"was trained {'with' if average.AVERAGE in state else 'without'} average_from"
        return super()._check_state(param, state)

    def _solution_point(self) -> dict[Slot, Tensor]:
        latest = super()._solution_point()
        begun = (
            slot
            for slot in latest
            if slot.state.get(average.COUNT) and not self.param_groups[slot.group]["finalized"]
        )
        slots = self._layout().with_ties(begun)
        return average.averaged(latest, self._resolvent_steps(slots)) if slots else latest

    def _plans_for(self, layout: Layout) -> Plans:
        if layout.plans is None:
            layout.plans = Plans(layout, len(self.param_groups), self._family(), self._fused)
        return layout.plans

    def _rates(self) -> list[Rates]:
        return self._rates_at(self._reach)

    def _rates_at(self, reach: Reach) -> list[Rates]:
        share = reach.share if self._single_call else None
        counts = self._plans_for(self._live.layout or self._layout()).most_regularizers
        return [read_rates(g, n, share) for g, n in zip(self.param_groups, counts, strict=True)]

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        rates = self._rates()
        return {slot: rates[slot.group].tau for slot in slots}

    def _z(self, slot: Slot) -> Tensor:
        return iterate(slot)

    def _map_step(self, term: Term) -> Step:
        own = self._own_steps([slot for slot in term.slots if mapped.is_moved(slot)]).values()
        tau = max((s.max() if isinstance(s, Tensor) else s for s in own), default=1.0)
        group = self.param_groups[term.slots[0].group]
        if group["tau"] is not None and group["dual_scale"] is not None:
            return tau  # the method as published
        known = self._balances.setdefault(term.map, {})
        if term.keys not in known:
            known[term.keys] = mapped.balance(term)
        return tau * known[term.keys]

    def _steps_taken(self) -> int:
        return self.param_groups[0]["step"]

    def _showing_solution(self) -> contextlib.AbstractContextManager[None]:
        is_shown = self._swap.set_aside is not None
        return contextlib.nullcontext() if is_shown else self._witness.as_adopted()

    def _review_solution(self, point: Mapping[Slot, Tensor]) -> None:
        self._review.divergence(list(point))
        self._review.solution(point, iterate)

    def _family(self) -> type:
        return self._method() if self._adam else SPS

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_witness": Witness(), "_balances": WeakKeyDictionary()}

    def _notes(self) -> dict[str, Any]:
        peaks = list(self._review.peaks.items())
        own = {"halves": self._halves.save(), "peaks": peaks, "reach": self._reach.share}
        return {**super()._notes(), **own}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        self._halves.load(notes.get("halves", {}))
        self._reach.share = notes.get("reach", Reach().share)
        self._review.peaks = dict(notes.get("peaks", ()))

    def _after_load(self) -> None:
        super()._after_load()
        self._witness.forget()

    def _restart_from_parameters(self) -> None:
        # An open iteration is closed, so that the next step looks ahead from the new point.
        states = self._param_states()
        for counter in (*self.param_groups, *states):
            counter["step"] += counter["step"] % self._calls_an_iteration
        self._witness.forget()
        if self._single_call and self._live.layout is not None:  # z is never in the parameters
            with bookkeeping():
                for slot in (s for s in self._live.layout.slots if s.state["step"]):
                    shards.local(slot.state["z"]).copy_(shards.local(slot.param))
            self._witness.watch(self._live.layout.slots)
        if not any(state["step"] for state in states):
            self._halves.load({})
            self._reach.share = Reach().share

    def __getstate__(self) -> dict[str, Any]:
        with self._showing_solution():
            held = {key: copy.copy(value) for key, value in self.state.items()}
        return {**super().__getstate__(), "state": defaultdict(dict, held)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"_halves": Halves(), "_review": Review(), "_reach": Reach()}
        super().__setstate__(earlier | state if "defaults" in state else state)
