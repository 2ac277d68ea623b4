"""The covariance of fitted parameters, from the Jacobian at the fit."""

import math

import torch
from torch import Tensor

from torch_sps.foundation.memory import refuse_unless_it_fits
from torch_sps.foundation.precision import svd
from torch_sps.linalg.bordered import Patterns
from torch_sps.linalg.direct import cholesky
from torch_sps.linalg.vectors import random_normal
from torch_sps.objective.residuals import Loss, Residuals, Space

from ._jacobians import fits_in_memory, significant, unit_weights, weighted
from ._sparse import sparse_entries

#: JᵀJ is inverted as it is if its scaled inverse has at most this trace: where J itself could be
#: decomposed instead, and where it could not. The second still leaves three digits.
_WELL_POSED, _STILL_SEEN = 1e7, 1e13
#: An entry is undetermined if it has more than this much of an even share in the null space.
_LEAK = 1e-3


def covariance(
    residuals: Residuals, space: Space, loss: Loss, absolute_sigma: bool, patterns: Patterns
) -> Tensor:
    """s²(JᵀJ)⁻¹ for each fit, from the plain residuals.

    It is zero for a fixed entry, infinite where the data do not tell, and NaN if
    they are not finite.
    """
    x = space.start
    values = residuals.expand(x, space.every_fit)
    (_, n), m = x.shape, values.shape[1]
    what, remedy = f"The covariance of {n} parameters", "Freeze those that you do not need it for."
    refuse_unless_it_fits(what, space.count * n * n, x.dtype, x.device, remedy)
    entries, columns = sparse_entries(residuals, x, values, patterns), None
    if entries is not None:
        gram = entries.gram().dense()[None]
    elif space.count > 1 or m <= n or fits_in_memory(n, m):
        gram = (columns := residuals.columns()) @ columns.mT
    else:
        gram = residuals.gram()
    norms, (slopes, bends) = gram.diagonal(dim1=1, dim2=2).sqrt(), _derivatives(loss, values)
    weights = unit_weights(norms, ~space.fixed)
    result, unknown, rank = _inverse(gram, columns, weights.nan_to_num(0, 0), residuals.epsilon())

    # A masked point has no residual and depends on nothing, so it is no datum.
    is_datum = (values != 0) | (residuals.jvp(random_normal(x) * weights) != 0)
    count = is_datum.sum(1)
    bend = (bends * is_datum).sum(1) / count.clamp(min=1)
    unknown |= (bend <= 0)[:, None]
    if absolute_sigma:
        result /= bend[:, None, None]
    else:  # Huber's estimate, which for a sum of squares is ‖r‖²/(m − n)
        spread = ((bends - bend[:, None]) * is_datum).square().sum(1) / count
        factor = (1 + rank / count * spread / bend**2) / bend
        result *= (factor**2 * slopes.square().sum(1) / (count - rank))[:, None, None]
        unknown |= (count <= rank)[:, None]
    result[unknown[:, None] | unknown[..., None]] = math.inf
    result[space.fixed[:, None] | space.fixed[..., None]] = 0
    result[~(values.sum(1) + norms.sum(1)).isfinite()] = math.nan
    return result


def _derivatives(loss: Loss, values: Tensor) -> tuple[Tensor, Tensor]:
    """The first and second of half the loss, at each residual."""
    with torch.enable_grad():
        r = values.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(loss(r).square().sum() / 2, r, create_graph=True)
        return slopes.detach(), torch.autograd.grad(slopes.sum(), r)[0]


def _inverse(
    gram: Tensor, columns: Tensor | None, weights: Tensor, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    """(JᵀJ)⁺ over the entries with a weight, those that it leaves undetermined, and its rank."""
    unknown, rank = weights == 0, weights.count_nonzero(1)
    scaled = weighted(gram, weights).nan_to_num_(0, 0, 0)
    scaled.diagonal(dim1=1, dim2=2).add_(unknown)
    factor, is_sound = cholesky(scaled, 0.0)
    factor[~is_sound] = torch.eye(gram.shape[1], device="cpu").to(gram)
    result = torch.cholesky_inverse(factor)
    most = min(_STILL_SEEN if columns is None else _WELL_POSED, (10 * epsilon) ** -2)
    if (hard := ~is_sound | ~(result.diagonal(dim1=1, dim2=2).sum(1) <= most)).any():
        if columns is None:
            squares, vectors = torch.linalg.eigh(
                (scaled - torch.diag_embed(unknown).to(gram))[hard]
            )
            values, vectors = squares.flip(1).clamp(min=0).sqrt(), vectors.flip(2)
        else:
            root = (columns[hard] * weights[hard, :, None]).nan_to_num_(0, 0, 0)
            root = torch.nn.functional.pad(root, (0, max(root.shape[1] - root.shape[2], 0)))
            vectors, values, _ = svd(torch.linalg.qr(root.mT, mode="r").R.mT)
        kept = significant(values, most**-0.5 / 4 if columns is None else epsilon)[:, None]
        half = torch.where(kept, vectors / values[:, None], 0.0)
        result[hard], rank[hard] = half @ half.mT, kept.sum((1, 2))
        unknown[hard] = (vectors.square() * ~kept).sum(2) > min(epsilon**0.5, _LEAK / gram.shape[1])
    return result.mul_(weights[:, None]).mul_(weights[..., None]), unknown, rank
