"""SPS in Adam's metric."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sps.foundation import options
from torch_sps.regularizers import shards
from torch_sps.regularizers.groups import Regularizers
from torch_sps.regularizers.layout import Slot
from torch_sps.regularizers.resolvents import Step
from torch_sps.sps import _plain as plain
from torch_sps.sps._optimizer import SPS
from torch_sps.sps._plain import MEAN
from torch_sps.sps._rates import Rates


class SPSAdam(SPS):
    """SPS with Adam's momentum and preconditioner, for games between networks, such as GANs.

    For a network that only minimizes, use `ProxAdamW`. Here, take two to three times Adam's
    learning rate, since only every second gradient moves the iterate. Every prox stays exact, so
    `solution()` is truly sparse and feasible. The convergence theorems for SPS do not cover this
    variant.

    Each gradient updates Adam's two moments. The update is then SPS's, with the bias-corrected
    first moment m̂ in place of the gradient, and the metric

        s = scale / (max(√v̂, 0.3·√mean(v̂)) + eps),       the mean being over the tensor.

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
        self._set_up(params, defaults, regularizers, fused, check_finite)

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
        beta1, beta2, group["eps"] = _moment_options(group)
        group["betas"] = beta1, beta2
        return super()._checked(group)

    def _buffers(self, slot: Slot) -> Iterable[str]:
        return ("z", "exp_avg", "exp_avg_sq", *slot.terms)

    def _allocate(self, slots: Iterable[Slot]) -> None:
        slots = list(slots)
        super()._allocate(slots)
        with torch.inference_mode(False):
            for slot in slots:
                v = shards.local(slot.state["exp_avg_sq"])
                mean = slot.state.get(MEAN)
                slot.state[MEAN] = v.new_zeros(()) if mean is None or mean.is_meta else mean.to(v)

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        if state.get("step") and getattr(state.get(MEAN), "shape", None) != ():
            return f"lacks its {MEAN!r}"
        return super()._check_state(param, state)

    def _rates(self) -> list[Rates]:
        return [
            Rates(*rate[:5], *_moment_options(group))
            for rate, group in zip(super()._rates(), self.param_groups, strict=True)
        ]

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        rates = self._rates()
        steps = dict(super()._own_steps(slots))
        for slot in slots:
            if count := slot.state["step"]:
                v, rate = shards.local(slot.state["exp_avg_sq"]), rates[slot.group]
                steps[slot] = rate.tau * plain.preconditioner(
                    slot, v, slot.state[MEAN], count, rate
                )
        return steps


def _moment_options(group: dict[str, Any]) -> tuple[float, float, float]:
    return *options.betas(group["betas"]), options.positive("eps", group["eps"])
