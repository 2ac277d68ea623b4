"""Deterministic projective splitting, which needs no step size."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.foundation.closures import NO_GRADIENT, Closure, evaluate
from torch_sps.projective._control import MARGIN, TAU_RATIO, Control
from torch_sps.projective._cut import Cut, Forward, Separator, inner
from torch_sps.regularizers import measures, shards
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.regularizers.shards import move_to
from torch_sps.solution.optimizer import SplittingOptimizer

_MOST_TRIALS = 60
_SHARED_OPTIONS = ("rho", "tau", "dual_scale", "tolerance", "accelerate")
_CONTROL_KEYS = tuple(field.name for field in dataclasses.fields(Control))


class ProjectiveSplitting(SplittingOptimizer):
    """Projective splitting with exact gradients: nothing to tune, and high accuracy.

    Use it for convex problems and monotone games whose smooth loss can be evaluated on all the
    data. One `step(closure)` is one iteration, and usually evaluates the closure twice.

        while not optimizer.converged:
            optimizer.step(lambda: loss(x))
        optimizer.finalize()

    With B the gradient and J_i the prox of regularizer i of n, an iteration is

        x_i = J_i(z + τ w_i),   y_i = w_i + (z − x_i) / τ
        x_{n+1} = z − ρ (B(z) − w_{n+1}),   y_{n+1} = B(x_{n+1})
        φ = Σ ⟨z − x_i, y_i − w_i⟩,   α = max(φ, 0) / ‖∇φ‖²
        z ← z − α Σ y_i,   w_i ← w_i − α · dual_scale · (x_i − mean x)

    where ρ shrinks until ⟨z − x_{n+1}, y_{n+1} − w_{n+1}⟩ ≥ 0.1 ‖z − x_{n+1}‖² / ρ. The published
    proof covers this iteration, which you get with `accelerate=False` and a given `rho` and `tau`.

    Args:
        params: Parameters or groups. A group can set `scale` and `maximize`.
        regularizers: Regularizer groups; see `add_regularizer`.
        tolerance: `converged` turns true when the residual ‖∇φ‖ is at most this, both absolutely
            and relative to the largest gradient so far.
        scale: The group's metric: it multiplies α, ρ and τ, and divides the dual step.
        maximize: Ascend, as the adversary of a min-max game does.
        accelerate: Add restarted momentum or anchoring, whichever is faster, and apply each
            tensor's first regularizer within the forward step, where it needs no dual.
        rho: The first forward step, which is then only ever halved. None lets it adapt both ways.
        tau: The resolvents' step, by default 5ρ.
        dual_scale: The dual step over α, by default 1/τ². The published method has 1.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        regularizers: Regularizers = (),
        tolerance: float = 1e-7,
        scale: float = 1.0,
        maximize: bool = False,
        accelerate: bool = True,
        rho: float | None = None,
        tau: float | None = None,
        dual_scale: float | None = None,
    ) -> None:
        steps = {"rho": rho, "tau": tau, "dual_scale": dual_scale}
        defaults = {
            **{k: v if v is None else options.positive(k, v) for k, v in steps.items()},
            "tolerance": options.positive("tolerance", tolerance, or_zero=True),
            "accelerate": options.flag("accelerate", accelerate),
            "scale": options.positive("scale", scale),
            "maximize": options.flag("maximize", maximize),
        }
        super().__init__(params, defaults, regularizers)

    @property
    def status(self) -> str:
        """What the last step found: "running", or converged by "tolerance" or by "rounding"."""
        return str(self.param_groups[0]["status"])

    @property
    def converged(self) -> bool:
        """Whether the last step met the tolerance, or rounding allows no more progress."""
        return self.status != "running"

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        super().add_regularizer(group)
        self._reopen()

    @torch._disable_dynamo
    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return what the closure returned at its start.

        The closure returns the loss without the penalties. It may also call `backward()` or set
        `.grad` itself; gradients are cleared before each call. Afterwards `.grad` belongs to a
        trial point, so evaluate it again for `residual()`. If anything raises, nothing changes.
        """
        if not callable(closure):
            raise TypeError("ProjectiveSplitting evaluates the loss itself: call step(closure).")
        layout = self._begin_step()
        start = {slot: shards.local(slot.param).detach().clone() for slot in _movable(layout)}
        gradients = [slot.param.grad for slot in layout.slots]
        try:
            with torch.no_grad():
                return self._iterate(closure, layout)
        except BaseException:
            move_to(start)
            for slot, grad in zip(layout.slots, gradients, strict=True):
                slot.param.grad = grad
            raise

    def _iterate(self, closure: Closure, layout: Layout) -> Any:
        settings, control = self.param_groups[0], self._control()
        loss, separator = self._linearize(closure, layout)
        if retreated := separator is None:
            # The iterate need not be feasible, so it can leave the loss's domain.
            moved = [slot for slot in _movable(layout) if slot.state["step"]]
            move_to({slot: shards.local(slot.state["last_trial"]) for slot in moved})
            loss, separator = self._linearize(closure, layout)
            control.next_rho, control.warming = control.next_rho / 2, False
        if separator is None:
            raise RuntimeError(
                "The loss or its gradient is not finite at the parameters. Check the data, and "
                "start from a point where the loss is defined. Nothing was changed."
            )
        forward, bend = self._search(closure, layout, separator, control)
        tau = settings["tau"] or TAU_RATIO * control.last_rho
        taus = {
            slot: tau * max(separator.scales[other] for other in slot.tied or (slot,))
            for slot in separator.z
        }
        dual_scale = settings["dual_scale"]
        cut = separator.cut(forward, taus, dual_scale * tau if dual_scale else 1 / tau)
        if not math.isfinite(cut.value + cut.norm):
            raise RuntimeError("A prox gave a value that is not finite. Nothing was changed.")
        eps = max(torch.finfo(slot.param.dtype).eps for slot in separator.z)
        control.largest_gradient = max(control.largest_gradient, separator.gradient_norm)
        control.judge(cut.norm, settings["tolerance"], separator.length(separator.z), eps)
        if settings["rho"] is None:
            control.adapt(bend, *separator.balance(forward.x))
        self._project(separator, forward, cut, control, retreated)
        self._end_step(separator.z)
        self._keep(control)
        return loss

    def _linearize(self, closure: Closure, layout: Layout) -> tuple[Any, Separator | None]:
        """Evaluate B at the parameters. There is no separator where it is not finite."""
        loss, defined = evaluate(closure, layout.params)
        slots = layout.with_ties(
            s for s in layout.slots if s.param.grad is not None and s.param.requires_grad
        )
        if not slots:
            raise RuntimeError(NO_GRADIENT)
        self._allocate(slots)
        separator = Separator(
            {slot: measures.current(slot).clone() for slot in slots},
            {slot: self._field(slot) for slot in slots},
            {slot: self.param_groups[slot.group]["scale"] for slot in slots},
            merge=self.param_groups[0]["accelerate"],
        )
        finite = defined and math.isfinite(separator.gradient_norm)
        return loss, separator if finite else None

    def _search(
        self, closure: Closure, layout: Layout, separator: Separator, control: Control
    ) -> tuple[Forward, float]:
        """Shrink ρ until the forward step passes. Return it with ρ‖B(z) − B(x)‖/‖z − x‖."""
        for _ in range(_MOST_TRIALS):
            rho = control.next_rho
            x, normals = separator.forward_point(rho)
            move_to(x)
            _, defined = evaluate(closure, layout.params)
            trial = separator.measure(rho, x, normals, {slot: self._field(slot) for slot in x})
            bend = rho * trial.change / (trial.distance or math.inf) if defined else math.nan
            passed = rho * trial.separation >= MARGIN * trial.distance * trial.distance
            if not control.reject(bend, passed, adaptive=self.param_groups[0]["rho"] is None):
                return trial, bend
        raise RuntimeError(
            f"No step size down to {rho:.1e} was acceptable. The loss and each prox must be finite "
            "near the parameters, and the loss smooth and the same at every call: move non-smooth "
            "terms into `regularizers`, and use SPS for minibatches. Nothing was changed."
        )

    def _project(
        self, separator: Separator, forward: Forward, cut: Cut, control: Control, retreated: bool
    ) -> None:
        """Move (z, w) onto the hyperplane, and accelerate."""
        alpha = max(cut.value, 0.0) / cut.norm / cut.norm if cut.norm else 0.0
        # For each variable: its slot, its velocity's key, its value, ∂φ and the step.
        moves = [
            (slot, "velocity", separator.z[slot], slope, slope * (-alpha * separator.scales[slot]))
            for slot, slope in cut.primal_slope.items()
        ]
        for (slot, key), slope in cut.dual_slope.items():
            step = cut.dual_ascent[slot, key] * -alpha
            moves.append((slot, f"{key}_velocity", separator.duals[slot][key], slope, step))
        if self.param_groups[0]["accelerate"]:
            travels = [shards.local(slot.state[key]) + step for slot, key, *_, step in moves]
            rise = inner((m[0], 1.0, m[3], v) for m, v in zip(moves, travels, strict=True))
            memory, push = control.acceleration(uphill=retreated or rise > 0)
            for (slot, key, *_, step), travel in zip(moves, travels, strict=True):
                torch.mul(travel, memory, out=shards.local(slot.state[key]))
                step.add_(travel, alpha=push)
        for *_, value, _, step in moves:
            value += step
        move_to(separator.z)
        # solution() and residual() read a merged operator's normal as its dual.
        for (slot, key), normal in forward.normals.items():
            shards.local(slot.state[key]).copy_(normal)
        for slot, x in forward.x.items():
            shards.local(slot.state["last_trial"]).copy_(x)

    def _control(self) -> Control:
        return Control(**{key: self.param_groups[0][key] for key in _CONTROL_KEYS})

    def _keep(self, control: Control) -> None:
        for group in self.param_groups:
            group.update(vars(control))

    def _reopen(self) -> None:
        """The problem has changed: keep the step size, and forget the residuals."""
        old = self._control()
        self._keep(Control(last_rho=old.last_rho, next_rho=old.next_rho))

    def _prepare_group(self, group: dict[str, Any]) -> None:
        super()._prepare_group(group)
        group["scale"] = options.positive("scale", group["scale"])
        if "lr" in group:
            raise ValueError("ProjectiveSplitting has no lr. Weight a group's steps with 'scale'.")
        for name in _SHARED_OPTIONS:
            if group[name] != self.defaults[name]:
                raise ValueError(f"{name} covers all groups; pass it to the optimizer itself.")
        rho = group["rho"] or 1.0
        group.update(vars(Control(last_rho=rho, next_rho=rho)))
        if self.param_groups:
            self._reopen()

    def _buffers(self, slot: Slot) -> Iterable[str]:
        velocities = ["velocity", *(f"{key}_velocity" for key in slot.terms)]
        return [
            "last_trial",
            *slot.terms,
            *(velocities if self.param_groups[0]["accelerate"] else ()),
        ]

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, float]:
        tau = self.param_groups[0]["tau"] or TAU_RATIO * self.param_groups[0]["last_rho"]
        return {slot: tau * self.param_groups[slot.group]["scale"] for slot in slots}

    def _statistics(self) -> dict[str, float]:
        control = self._control()
        found = {"residual/projective": control.residual, "step_size/rho": control.last_rho}
        return found if control.iteration else {}


def _movable(layout: Layout) -> list[Slot]:
    return layout.with_ties(slot for slot in layout.slots if slot.param.requires_grad)
