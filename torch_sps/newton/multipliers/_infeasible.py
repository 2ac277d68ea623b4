"""The proof that constraints have no point in common."""

import math
from collections.abc import Sequence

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
