"""Evidence that an objective falls without end: a ray of the model, which the loss confirms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sps.foundation.endings import UnboundedError

from .._vectors import dot
from ._lagrangian import solve
from ._linear import IndefiniteError, Sparse, System
from ._model import Answer, Model
from ._run import FIRST_DAMPING
from ._scales import Scales

#: The closure's loss at a point.
Loss = Callable[[Tensor], float]


def unbounded() -> UnboundedError:
    return UnboundedError(
        "The objective is unbounded: it falls without end where the constraints allow. Nothing was "
        "changed. Check the sign of the loss, or add a bound or a penalty."
    )


def review_long_move(model: Model, answer: Answer, scales: Scales, loss: Loss) -> None:
    """Raise if the problem is infeasible, or unbounded in the direction of the model's solution."""
    _check_constraints(model)
    # From the far end, the constraints that bend the move have done so, and the next is a ray.
    far = model
    for _ in range(2):
        gradient = far.gradient + far.system.hessian.times(answer.move)
        far = far._replace(centre=far.centre + answer.move, gradient=gradient)
        try:
            answer = solve(far, answer.multipliers, answer.scales, ceiling=0.0)
        except IndefiniteError:
            return
        if not scales.length(answer.move) > 1e2:
            return
    review_ray(model, answer.move, scales, loss)


def review_ray(model: Model, ray: Tensor, scales: Scales, loss: Loss) -> None:
    """Raise if the objective falls along a ray from the centre, as far as rounding lets one see."""
    sizes = ray.abs() * scales.metric / scales.force
    ray = ray.where(sizes > max(1e-10, model.epsilon) * sizes.max(), 0.0)
    if not (slope := _slope_along_ray(model, ray, scales)) < 0:
        return
    noise = 4 * model.epsilon * dot(model.system.diagonal, ray.square())
    allowed, fallen = dot(model.gradient, ray) - slope / 2, 0.0
    for length in (10.0**power for power in (-6, -4, -3, -2, -1, 0, 1, 2, 4, 8, 12, 16)):
        if noise * length > -slope / 8:
            break
        rise = loss(model.centre + length * ray) - model.loss
        if not rise <= length * allowed + 1e-6 * abs(model.loss):
            return
        fallen = -slope * length / 2
    if fallen > 10 * abs(model.loss):  # which a loss that cannot be negative never does
        raise unbounded()


def _check_constraints(model: Model) -> None:
    """Far out, a conflict between constraints is lost in rounding, so look for it near zero."""
    zero = torch.zeros_like(model.centre)
    nowhere = zero[:0].long()
    system = System(Sparse(nowhere, nowhere, zero[:0], (len(zero), len(zero))), zero, "auto")
    sets = [block for block in model.blocks if block.op.is_constraint]
    duals = [torch.zeros_like(block.offset) for block in sets]
    scales = Scales(sets, zero, zero, zero, duals)
    bare = Model(zero, zero, system, FIRST_DAMPING * scales.metric, sets, model.epsilon)
    solve(bare, duals, scales, model.leeway / 10)


def _slope_along_ray(model: Model, ray: Tensor, scales: Scales) -> float:
    """The model's slope far out along a ray, undamped. Infinite if it bends or leaves a set."""
    diagonal = dot(model.system.diagonal, ray.square())
    if dot(ray, model.system.hessian.times(ray)) > 16 * model.epsilon * diagonal:
        return math.inf
    slope, far = dot(model.gradient, ray), 1e20 / scales.length(ray)
    size, slack = dot(model.gradient.abs(), ray.abs()), max(1e-9, 16 * model.epsilon)
    for block, mu, sizes in zip(model.blocks, scales.steps, scales.sizes, strict=True):
        change = block.matrix.times(ray)
        # What the ray's own error explains must not count as a way out of a set.
        allowed = slack * sizes * scales.length(ray)
        change = change.where(change.abs() > allowed, 0.0)
        v = block.offset + far * change
        if bool((block.outside(v, mu).abs() > far * allowed).any()):
            return math.inf
        if not block.op.is_constraint:
            # A step this long is not lost in the rounding of v, and yet is short beside it.
            work = dot(block.multiplier(v, mu * 1e14), change)
            slope, size = slope + work, size + abs(work)
    return slope if slope < -max(1e-6, 10 * slack) * size else math.inf
