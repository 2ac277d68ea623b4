"""The step sizes of one parameter group at one step, with SPS's defaults filled in."""

import math
import traceback
from typing import Any, NamedTuple

from torch.optim import Optimizer

from torch_sps.foundation.options import positive

# Stands in for τ in a group whose lr has been zero from the start, where nothing moves.
_IDLE_TAU = 1e-12
#: The default τ over the first lr. A longer one gives more zeros, and lets z stray further outside
#: its sets. One call an iteration makes up for the zeros, with twice as many updates.
_TAU, _SINGLE_CALL_TAU = 10, 5


class Rates(NamedTuple):
    """The kernels read these in this order. Each step is still to be multiplied by the metric s."""

    alpha: float  # lr · scale
    rho: float  # ρ · scale
    tau: float  # τ · scale
    #: The dual step times the resolvent's step: lr · dual_scale / s = dual / (τ s).
    dual: float
    sign: float  # −1 to maximize
    beta1: float = 0.0
    beta2: float = 0.0
    eps: float = 0.0


def rho_key(group: dict[str, Any]) -> str:
    """Where a group keeps ρ. Wrappers such as SAM keep a radius of theirs under "rho"."""
    return "own_rho" if "own_rho" in group else "rho"


def is_wrappers_rho(rho: Any) -> bool:
    """Whether another optimizer, which is building this one, has that `rho` for its own."""
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
    return any(
        isinstance(caller, Optimizer) and vars(caller).get("defaults", {}).get("rho") is rho
        for caller in callers
    )


def read_rates(group: dict[str, Any], regularizers: int, reach: float | None) -> Rates:
    """`regularizers` is the most on any tensor of the group. Only a single call has a `reach`."""
    # Anyone can write to a group, so its options are checked at each use.
    lr, scale = positive("lr", group["lr"], or_zero=True), positive("scale", group["scale"])
    first_lr = group["first_lr"] or lr
    rho = group[rho_key(group)]
    if rho is None:
        rho = first_lr if reach is None else reach * first_lr
    else:
        rho = positive("rho", rho, or_zero=True)
    rho *= math.sqrt(lr / (group["rho_lr"] or lr)) if lr else 0.0
    if group["tau"] is None:
        # The second term keeps lr/τ at half its stable limit, should a schedule raise lr.
        usual = (_TAU if reach is None else _SINGLE_CALL_TAU) * first_lr
        tau = max(usual, (regularizers + 1) * lr, _IDLE_TAU)
    else:
        tau = positive("tau", group["tau"])
    dual_scale = group["dual_scale"]
    dual_scale = 1 / tau**2 if dual_scale is None else positive("dual_scale", dual_scale)
    sign = -1.0 if group["maximize"] else 1.0
    return Rates(lr * scale, rho * scale, tau * scale, lr * dual_scale * tau, sign)
