"""The step rules whose constant the user gives. They shorten a step only to keep it finite."""

import math

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torch_sps.linalg.vectors import dot

from ._core import NewtonMethod
from ._iteration import Iteration, Outcome
from ._state import SharedOptions, State


class Newton(NewtonMethod):
    """Newton's method, p = −lr·(∇²f)⁻¹g.

    It is the fastest near a solution. From further away it can diverge, or go to a saddle point;
    `AdaN` is the safe choice. A singular Hessian gives a least-squares step. Each group may have
    its own `lr`. See `NewtonMethod` for the other options.
    """

    def __init__(self, params: ParamsT, lr: float = 1.0, **options: Unpack[SharedOptions]) -> None:
        super().__init__(params, {"lr": lr}, **options)

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        rate = {p: float(group["lr"]) for group in self.param_groups for p in group["params"]}
        like = iteration.start.x
        sized = zip(iteration.params.tensors, iteration.params.sizes, strict=True)
        rates = torch.cat([like.new_full([size], rate[p]) for p, size in sized])
        if not rates.any():  # a warm-up from zero
            return Outcome(iteration.start, held_back=True)
        return iteration.outcome(iteration.take(iteration.system.solve(0.0), rates))


class AICN(NewtonMethod):
    """The affine-invariant cubic Newton method of Hanzely et al., for convex losses.

    p = −α(∇²f)⁻¹g, with α = (√(1 + 2u) − 1)/u and u = L·√(gᵀ(∇²f)⁻¹g).

    A linear change of variables does not change its iterates. It converges from any start if `L`
    is at least the loss's constant of semi-strong self-concordance. A Newton step that leads
    uphill is reversed. See `NewtonMethod` for the other options.
    """

    def __init__(self, params: ParamsT, L: float = 1.0, **options: Unpack[SharedOptions]) -> None:
        super().__init__(params, {"L": L}, **options)

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        step, factor = iteration.system.solve(0.0), 1.0
        if step is not None:
            decrement = -dot(iteration.start.gradient, step.vector)
            u = self._option("L") * math.sqrt(abs(decrement))
            factor = math.copysign(2 / (1 + math.sqrt(1 + 2 * u)), decrement)  # α, also at u = 0
        return iteration.outcome(iteration.take(step, factor))


class RegularizedNewton(NewtonMethod):
    """Mishchenko's regularized Newton method, p = −(∇²f + λI)⁻¹g with λ = √(H‖g‖).

    On a convex loss whose Hessian is 2H-Lipschitz, the error falls as 1/k² from any start, with
    one linear solve a step. `AdaN` finds H for you. See `NewtonMethod` for the other options.
    """

    def __init__(self, params: ParamsT, H: float = 1.0, **options: Unpack[SharedOptions]) -> None:
        super().__init__(params, {"H": H}, **options)

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        state.H = self._option("H")
        step = iteration.system.solve(iteration.shift_for(state.H))
        return iteration.outcome(iteration.take(step))


class CubicNewton(NewtonMethod):
    """Nesterov and Polyak's method: p minimizes gᵀp + ½pᵀ∇²f·p + ⅓H‖p‖³, so λ = H‖p‖.

    If the Hessian is 2H-Lipschitz it converges from any start, convex or not, and it leaves a
    saddle point even where the gradient is zero. The dense solvers take the step from an
    eigendecomposition, and the iterative ones from a Krylov basis. See `NewtonMethod` for the
    other options.
    """

    def __init__(self, params: ParamsT, H: float = 1.0, **options: Unpack[SharedOptions]) -> None:
        super().__init__(params, {"H": H}, **options)

    def _advance(self, iteration: Iteration, state: State) -> Outcome:
        state.H = self._option("H")
        return iteration.outcome(iteration.take(iteration.system.cubic(state.H, probe=True)))

    def _leaves_stationary_point(self, iteration: Iteration) -> bool:
        return iteration.system.curves_down()
