"""Evidence that a problem has no solution: a separating hyperplane, or a ray of descent."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_sps.foundation.endings import InfeasibleError

from .._vectors import dot, norm
from ._model import Model
from ._scales import Scales


def refuse_infeasible(
    model: Model,
    images: Sequence[Tensor],
    shifted: Sequence[Tensor],
    mus: Sequence[Tensor],
    scales: Scales,
) -> None:
    """Raise if the multipliers have grown into a proof that the constraints never meet.

    Each y_i is normal to its set at a point z_i. So a feasible point lies at least
    Σ⟨y_i, G_i x + offset_i − z_i⟩ / ‖Σ G_iᵀy_i‖ away from x, and there is none if the y_i cancel.
    """
    blocks = model.blocks
    separation, net, shares = 0.0, torch.zeros_like(scales.force), []
    for block, image, v, mu, size in zip(blocks, images, shifted, mus, scales.sizes, strict=True):
        outside = block.outside(v, mu)
        normal = outside / mu
        separation += dot(normal, image - (v - outside))
        net += block.matrix.adjoint(normal)
        shares.append(norm(normal * size))
    if not (total := math.hypot(*shares)) > 0:
        return
    apart, uncancelled = separation / total, norm(net * scales.force / scales.metric) / total
    rounding = max(torch.finfo(block.dtype).eps for block in blocks)
    if apart > max(model.leeway, 100 * rounding) and uncancelled <= min(1e-9, 1e-4 * apart):
        guilty = (b.name for b, share in zip(blocks, shares, strict=True) if share > 1e-6 * total)
        raise infeasible(list(guilty))


def infeasible(names: Sequence[str]) -> InfeasibleError:
    listed = " and ".join(list(dict.fromkeys(names))[:4])
    return InfeasibleError(
        f"The problem is infeasible: no point meets the constraints {listed}. Nothing was "
        "changed. Loosen one of them, or make it a penalty."
    )


def slope_along_ray(model: Model, ray: Tensor, scales: Scales) -> float:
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


def falls_along_ray(
    loss_at: Callable[[float], float], start: float, own: float, slope: float, noise: float
) -> bool:
    """Whether the true loss follows its model along a ray, as far out as rounding lets one see.

    Args:
        loss_at: The loss after so many lengths of the ray.
        start: The loss where the ray starts.
        own: The slope of the loss alone.
        slope: That of the whole objective, which is negative.
        noise: The loss's rounding error is this, times the square of the length.
    """
    fallen = 0.0
    for length in (10.0**power for power in (-6, -4, -3, -2, -1, 0, 1, 2, 4, 8, 12, 16)):
        if noise * length > -slope / 8:
            break
        if not loss_at(length) <= start + length * (own - slope / 2) + 1e-6 * abs(start):
            return False
        fallen = -slope * length / 2
    return fallen > 10 * abs(start)
