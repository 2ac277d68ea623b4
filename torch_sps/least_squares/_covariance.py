"""The covariance of fitted parameters, from the Jacobian at the fit."""

import math

import torch
from torch import Tensor

from torch_sps.foundation.memory import refuse_unless_it_fits
from torch_sps.objective.residuals import Residuals, Space

from ._jacobians import fits_in_memory, significant, unit_weights
from ._search import squares


def covariance(residuals: Residuals, space: Space, absolute_sigma: bool) -> Tensor:
    """s²(JᵀJ)⁻¹ for each fit: infinite where the data do not tell, NaN if they are not finite."""
    values = residuals.expand(space.start, space.every_fit)
    (_, n), m, epsilon = space.start.shape, values.shape[1], residuals.epsilon()
    what, remedy = f"The covariance of {n} parameters", "Freeze those that you do not need it for."
    refuse_unless_it_fits(what, space.count * n * n, space.start.dtype, values.device, remedy)
    if space.count > 1 or m <= n or fits_in_memory(n, m):
        root = torch.nn.functional.pad(residuals.columns(), (0, max(n - m, 0)))
    else:
        root, epsilon = _root(residuals.gram()), epsilon**0.5
    norms = torch.linalg.vector_norm(root, dim=2)
    weights = unit_weights(norms, norms.isfinite())
    scaled = (root * weights[..., None]).nan_to_num_(0, 0, 0)
    vectors, singular_values, _ = torch.linalg.svd(scaled, full_matrices=False)
    kept = significant(singular_values, epsilon)[:, None]
    half = weights[..., None] * torch.where(kept, vectors / singular_values[:, None], 0.0)
    result = half @ half.mT
    unknown = (vectors.square() * ~kept).sum(2) > epsilon**0.5
    if not absolute_sigma:
        result *= (squares(values) / max(m - n, 1))[:, None, None]
        unknown |= m <= n
    result[unknown[:, None] | unknown[..., None]] = math.inf
    result[~(squares(values) + norms.sum(1)).isfinite()] = math.nan
    return result


def _root(gram: Tensor) -> Tensor:
    """A square matrix A with AAᵀ = JᵀJ, which stands in for a Jᵀ that is too large."""
    norms = gram.diagonal(dim1=1, dim2=2).sqrt()[..., None]
    values, vectors = torch.linalg.eigh((gram / norms / norms.mT).nan_to_num(0, 0, 0))
    return norms * vectors * values.clamp(min=0).sqrt()[:, None]
