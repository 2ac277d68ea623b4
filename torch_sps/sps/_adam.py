"""SPS in Adam's metric."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.regularizers import shards
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.regularizers.metric import Betas, Metric
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps import _plain as plain
from torch_sps.sps._optimizer import SPS
from torch_sps.sps._plain import Floors
from torch_sps.sps._rates import Rates


class SPSAdam(SPS):
    """SPS with Adam's momentum and preconditioner, for games between networks, such as GANs.

    For a network that only minimizes, use `ProxAdamW`. Here, take two to three times Adam's
    learning rate, since only every second gradient moves the iterate. Every prox stays exact, so
    `solution()` is truly sparse and feasible. The convergence theorems for SPS do not cover this
    variant.

    Each gradient updates Adam's two moments. The update is then SPS's, with the bias-corrected
    first moment m̂ in place of the gradient, and the metric

        s = scale / (max(√v̂, floor) + eps)

    The floor is that of `ProxAdamW`. Without regularizers, s is Adam's own.

    Args:
        betas: The decay rates of the two moments, per gradient.
        eps: Keeps s finite.

    The other arguments are those of `SPS`.
    """

    _adam = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        *,
        rho: float | None = None,
        tau: float | None = None,
        scale: float = 1.0,
        dual_scale: float | None = None,
        maximize: bool = False,
        regularizers: Regularizers = (),
        fused: bool | None = None,
        check_finite: bool = False,
        **neutral: Any,
    ) -> None:
        options.refuse_keywords(neutral, type(self).__name__)
        steps = {"lr": lr, "rho": rho, "tau": tau, "scale": scale, "dual_scale": dual_scale}
        defaults = {**steps, "maximize": maximize, "betas": betas, "eps": eps}
        self._metric = Metric()
        self._set_up(params, defaults, regularizers, fused, check_finite)

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
        beta1, beta2, group["eps"] = _moment_options(group)
        if not any(isinstance(beta, Tensor) for beta in group["betas"]):  # or they change in place
            group["betas"] = beta1, beta2
        return super()._checked(group)

    def _buffers(self, slot: Slot) -> Iterable[str]:
        return ("z", "exp_avg", "exp_avg_sq", *slot.terms)

    def _floors(self, layout: Layout, slots: Sequence[Slot]) -> Floors:
        return self._metric.floors(layout, slots, self._betas())

    def _end_step(self, slots: Iterable[Slot]) -> None:
        super()._end_step(slots)
        regularized = (slot for slot in slots if slot.terms or slot.mapped)
        assert self._live.layout is not None
        self._metric.review(self._live.layout, regularized, self._betas())

    def _betas(self) -> Betas:
        return [options.betas(group["betas"]) for group in self.param_groups]

    def _notes(self) -> dict[str, Any]:
        return {**super()._notes(), "scales": self._metric.save(self._layout())}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        self._metric.load(self._numbered, notes.get("scales", {}))

    def _migrate(self, saved: dict[str, Any], version: int) -> None:
        super()._migrate(saved, version)
        _drop_means(saved["state"].values())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "defaults" in state and "_metric" not in state:
            _drop_means(state["state"].values())
            state = {**state, "_metric": Metric()}
        super().__setstate__(state)

    def _rates(self) -> list[Rates]:
        return [
            Rates(*rate[:5], *_moment_options(group))
            for rate, group in zip(super()._rates(), self.param_groups, strict=True)
        ]

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        rates = self._rates()
        steps = dict(super()._own_steps(slots))
        started = [slot for slot in slots if slot.state["step"]]
        floors = self._floors(self._live.layout or self._layout(), started)
        for slot in started:
            v, rate = shards.local(slot.state["exp_avg_sq"]), rates[slot.group]
            steps[slot] = rate.tau * plain.preconditioner(slot, v, slot.state["step"], rate, floors)
        return steps


def _drop_means(states: Iterable[Any]) -> None:
    """Formats 1 and 2 kept the mean of v for a floor, which is now measured from v itself."""
    for state in states:
        if isinstance(state, dict):
            state.pop("exp_avg_sq_mean", None)


def _moment_options(group: dict[str, Any]) -> tuple[float, float, float]:
    return *options.betas(group["betas"]), options.positive("eps", group["eps"])
