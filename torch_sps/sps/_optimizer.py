"""Stochastic projective splitting as a `torch.optim.Optimizer`."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.foundation.closures import call
from torch_sps.foundation.endings import warn
from torch_sps.kernels import trust
from torch_sps.regularizers import shards
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.regularizers.resolvents import Step
from torch_sps.solution.optimizer import SplittingOptimizer
from torch_sps.sps._engine import Engine
from torch_sps.sps._plain import Gradients, iterate
from torch_sps.sps._rates import Rates, read_rates


class SPS(SplittingOptimizer):
    """Stochastic projective splitting, for convex problems and monotone games on minibatches.

    Use it where you would use SGD, when there are non-smooth regularizers or constraints, or a
    player who maximizes. For neural networks use `SPSAdam`. Read results inside `solution()`.

    Each `step()` consumes one gradient, and two make an iteration. With B the gradient and J_i the
    prox of regularizer i of n:

        odd call:    x_{n+1} = z − ρ (B(z) + Σ w_i)
        even call:   x_i = J_i(z + τ w_i),   y_i = w_i + (z − x_i) / τ
                     z   ← z − lr (Σ y_i + B(x_{n+1}))
                     w_i ← w_i − lr · dual_scale · (x_i − mean(x_1 … x_{n+1}))

    Args:
        params: Parameters or groups. A group can set each option from `lr` to `maximize`.
        lr: The step size α, which any scheduler can drive.
        rho: The look-ahead step at the first `lr`, by default equal to it. It follows √lr.
        tau: The resolvents' step, by default ten times the first `lr`. Keep lr/τ below 2/(n + 1).
        scale: The group's metric: it multiplies lr, ρ and τ, and divides the dual step.
        dual_scale: The dual step over `lr`, by default 1/τ². The published method has 1.
        maximize: Ascend, as the adversary of a min-max game does.
        regularizers: Regularizer groups; see `add_regularizer`.
        fused: None takes the compiled kernels where it can, True insists, False is plain PyTorch.
        check_finite: Raise on a non-finite gradient, before anything moves.
    """

    _adam: ClassVar[bool] = False
    _ahead: "_Ahead"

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
        fused: bool | None = None,
        check_finite: bool = False,
    ) -> None:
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
        super().__init__(params, self._checked(defaults), regularizers)

    @property
    def uses_kernels(self) -> bool:
        """Whether the compiled kernels update every trainable parameter."""
        return self._fused is not False and not any(
            trust.why_unavailable(slot.param.device, self._family()) or trust.why_unsuitable(slot)
            for slot in self._layout().slots
            if slot.param.requires_grad or slot.param.grad is not None
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Consume one gradient: look ahead on odd calls, and update on even ones.

        A closure, if given, is called once to compute that gradient, and its result is returned.
        """
        loss = call(closure)
        self._advance()
        return loss

    @torch._disable_dynamo
    @torch.no_grad()
    def _advance(self) -> None:
        if not self.state and self._is_probe():
            self._layout()
            return
        layout = self._begin_step()
        plans = self._plans_for(layout)
        rates = self._rates()
        given = {slot: shards.local_gradient(slot.param) for slot in layout.slots}
        if self._check_finite:
            _refuse_non_finite(given)
        second_half = self.param_groups[0]["step"] % 2
        slots = layout.with_ties(
            slot for slot, grad in given.items() if grad is not None or slot.state["step"] % 2
        )
        engine = plans.engine(slots, self._allocate)
        if not second_half:
            engine.look_ahead(given, rates)
        elif late := [slot for slot in slots if slot.state["step"] % 2 == 0]:
            with _undone_on_error(late if engine.python_terms else []):  # only a prox can fail
                self._look_ahead_late(plans.engine(late, self._allocate), rates)
                engine.update(given, rates)
        else:
            engine.update(given, rates)
        self._end_step(slots)
        self._ahead.watch([] if second_half else [slot.param for slot in slots])
        for group, rate in zip(self.param_groups, rates, strict=True):
            group["step"] += 1
            group["last_rho"] = rate.rho
            if not group["first_lr"]:
                group["first_lr"] = group["rho_lr"] = float(group["lr"])

    def _is_probe(self) -> bool:
        """Whether this is the idle step by which torch.distributed.checkpoint fills the state."""
        grads = (shards.local_gradient(p) for group in self.param_groups for p in group["params"])
        idle = not any(group["lr"] for group in self.param_groups)
        return idle and not any(grad is not None and grad.any() for grad in grads)

    def _look_ahead_late(self, engine: Engine, rates: list[Rates]) -> None:
        """Take the first half, with a zero gradient, for parameters that had none then."""
        then = [
            r._replace(rho=g["last_rho"]) for r, g in zip(rates, self.param_groups, strict=True)
        ]
        engine.look_ahead(dict.fromkeys(engine.slots), then)
        for slot in engine.slots:
            slot.state["step"] += 1

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
        lr = options.positive("lr", group["lr"], or_zero=True)
        if not isinstance(group["lr"], Tensor):  # whose owner may change it in place
            group["lr"] = lr
        group["scale"] = options.positive("scale", group["scale"])
        for name in ("rho", "tau", "dual_scale"):
            if group[name] is not None:
                group[name] = options.positive(name, group[name])
        group["maximize"] = options.flag("maximize", group["maximize"])
        return group

    def _prepare_group(self, group: dict[str, Any]) -> None:
        self._checked(group)
        # τ's default comes from first_lr, and "rho" is the look-ahead step when lr is rho_lr.
        group["first_lr"] = group["rho_lr"] = float(group["lr"])
        group["step"] = self.param_groups[0]["step"] if self.param_groups else 0
        group["last_rho"] = 0.0
        if self._fused:
            for device in {param.device for param in group["params"]}:
                trust.insist_on(trust.why_unavailable(device, self._family()))

    def _buffers(self, slot: Slot) -> Iterable[str]:
        return ("z", *slot.terms)

    def _plans_for(self, layout: Layout) -> "_Plans":
        if layout.plans is None:
            layout.plans = _Plans(layout, len(self.param_groups), self._family(), self._fused)
        return layout.plans

    def _rates(self) -> list[Rates]:
        counts = self._plans_for(self._live.layout or self._layout()).most_regularizers
        return [read_rates(g, n) for g, n in zip(self.param_groups, counts, strict=True)]

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        rates = self._rates()
        return {slot: rates[slot.group].tau for slot in slots}

    def _z(self, slot: Slot) -> Tensor:
        return iterate(slot)

    @contextlib.contextmanager
    def _showing_solution(self) -> Iterator[None]:
        self._ahead.warn_if_written_to()
        try:
            yield
        finally:
            self._ahead.watch(self._ahead.params)

    def _family(self) -> type:
        return self._method() if self._adam else SPS

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_ahead": _Ahead()}

    def _after_load(self) -> None:
        super()._after_load()
        self._ahead.watch([])

    def _restart_from_parameters(self) -> None:
        # An open iteration is closed, so that the next step looks ahead from the new point.
        for counter in (*self.param_groups, *self.state.values()):
            counter["step"] += counter["step"] % 2
        self._ahead.watch([])


class DSEG(SPS):
    """The double-step-size extragradient method: `SPS` with no regularizers.

    Use it for smooth games with noisy gradients, where plain extragradient fails to converge.

        odd call:  x = z − ρ B(z)          even call:  z ← z − lr B(x)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        rho: float | None = None,
        scale: float = 1.0,
        maximize: bool = False,
        fused: bool | None = None,
        check_finite: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr,
            rho=rho,
            scale=scale,
            maximize=maximize,
            fused=fused,
            check_finite=check_finite,
        )

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        """Refused: with a regularizer, the method is `SPS`."""
        raise TypeError("DSEG takes no regularizers. Use SPS, which has the same options.")


class _Ahead:
    """In mid-iteration: the parameters that hold a look-ahead point, and their writes so far."""

    def __init__(self) -> None:
        self.watch([])

    def watch(self, params: list[Tensor]) -> None:
        self.params = params
        self._writes = self._count()

    def _count(self) -> int:
        try:
            return sum([param._version for param in self.params])
        except RuntimeError:  # inference tensors keep no count
            return 0

    def warn_if_written_to(self) -> None:
        if self._count() != self._writes:
            warn(
                "The parameters were changed in mid-iteration, when the iterate is in the "
                "optimizer's state, so the solution ignores the change. After loading other "
                "weights, load their optimizer state too or call optimizer.state.clear()."
            )


class _Plans:
    """What SPS derives from a layout, so that a step need not."""

    def __init__(self, layout: Layout, groups: int, method: type, fused: bool | None) -> None:
        self.most_regularizers = [0] * groups
        for slot in layout.slots:
            most = self.most_regularizers
            most[slot.group] = max(most[slot.group], len(slot.terms))
        self._build = functools.partial(Engine, method=method, use_kernels=fused)
        self._engines: dict[tuple[Slot, ...], Engine] = {}

    def engine(self, slots: list[Slot], allocate: Callable[[list[Slot]], None]) -> Engine:
        key = tuple(slots)
        if key not in self._engines:
            if len(self._engines) >= 8:  # models with routing use a new set at every step
                del self._engines[next(iter(self._engines))]
            engine = self._build(slots)
            allocate(slots)
            self._engines[key] = engine
        return self._engines[key]


@contextlib.contextmanager
def _undone_on_error(slots: list[Slot]) -> Iterator[None]:
    counts = [slot.state["step"] for slot in slots]
    tensors = [
        shards.local(value)
        for slot in slots
        for value in (slot.param, *slot.state.values())
        if isinstance(value, Tensor)
    ]
    copies = [tensor.clone() for tensor in tensors]
    try:
        yield
    except BaseException:
        for tensor, copy in zip(tensors, copies, strict=True):
            tensor.copy_(copy)
        for slot, count in zip(slots, counts, strict=True):
            slot.state["step"] = count
        raise


def _refuse_non_finite(gradients: Gradients) -> None:
    # The extremes show NaN and infinity without a temporary. Every rank reaches the same verdict.
    faults = {
        slot: torch.stack(grad.aminmax() if grad.numel() else [grad.sum()]).mul(0).sum().float()
        for slot, grad in gradients.items()
        if grad is not None
    }
    for slot, fault in shards.totals(faults).items():
        if fault.isnan():
            raise FloatingPointError(
                f"The gradient of {slot.name} is not finite. Nothing was changed: skip this "
                "batch, or lower lr if the run is diverging."
            )
