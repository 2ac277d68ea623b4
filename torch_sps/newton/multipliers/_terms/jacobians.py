"""P = I − ∂J, where J is a prox: the directions in which an operator resists a move.

P is the identity where the prox holds its output still, as on the zeros of a norm, and zero where
it only shifts its input. Each function takes the input v and the output z in the operator's shape.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.prox.numerics import as_rows

from ..._vectors import random_signs
from .._linear.matrices import Product
from .spectral import spectral_derivative


class RankOnes(NamedTuple):
    """Σ_k weights_k·u_k·u_kᵀ, where u_k is `factors` on the entries with label k."""

    labels: Tensor
    factors: Tensor
    weights: Tensor


class Resistance(NamedTuple):
    """P on the flattened tensor: a diagonal plus rank-one terms, or what `product` applies."""

    diagonal: Tensor
    corrections: tuple[RankOnes, ...] = ()
    product: Product | None = None


def exact_resistance(op: prox.Prox, v: Tensor, z: Tensor, tau: Tensor) -> Resistance | None:
    """P for a built-in operator that couples entries, or None if there is no formula."""
    if isinstance(op, prox.Nuclear | prox.NuclearBall | prox.SpectralBall | prox.PSDCone):
        derivative = spectral_derivative(op, v, tau)
        return _from_product(lambda columns: columns - derivative(columns), v.reshape(-1))
    if isinstance(op, prox.SecondOrderCone):
        return _cone(op.slope, v.reshape(-1), z.reshape(-1))
    dims = op.coupled_dims(v.dim())
    if isinstance(op, prox.TotalVariation | prox.Monotone | prox.SortedL1):
        return _pools(z, dims, by_size=isinstance(op, prox.SortedL1))
    labels, flat, image = _slices(v, dims), v.reshape(-1), z.reshape(-1)
    if isinstance(op, prox.GroupLasso) and op.groups is not None:
        labels = op._labels(len(flat)).to(v.device) + 1  # zero for the entries in no group
        found = _radial(labels, flat * (labels > 0), image * (labels > 0), is_ball=False)
        return found._replace(diagonal=found.diagonal * (labels > 0))
    if isinstance(op, prox.L2 | prox.GroupLasso | prox.L2Ball):
        return _radial(labels, flat, image, op.is_constraint)
    if isinstance(op, prox.Simplex | prox.L1Ball):
        pressed = (_sums(labels, (flat - image).abs()) > 0) | isinstance(op, prox.Simplex)
        signs = image.sign() * pressed[labels]
        return Resistance((pressed[labels] & (image == 0)).to(v), (_means(labels, signs),))
    if isinstance(op, prox.Max | prox.CVaR):  # entries neither left alone nor capped are tied
        cap = (tau * op.weight * op._cap(op._slice_size(v.shape))).expand(v.shape).reshape(-1)
        is_tied = (flat != image) & (flat - image < cap * (1 - math.sqrt(torch.finfo(v.dtype).eps)))
        tied = _means(labels, is_tied.to(v))
        return Resistance(is_tied.to(v), (tied._replace(weights=-tied.weights),))
    if isinstance(op, prox.LInf):
        tied = _means(labels, image.sign() * (flat != image))
        flattened = (_sums(labels, image.abs()) == 0)[labels]
        diagonal = ((flat != image) | flattened).to(v)
        return Resistance(diagonal, (tied._replace(weights=-tied.weights),))
    return None


def measured_resistance(
    resolve: Callable[[Tensor], Tensor], v: Tensor, sizes: Tensor, epsilon: float
) -> Resistance:
    """P by differences of the prox, for flat tensors whose entries are of about these sizes."""
    # An elementwise prox rounds each entry by itself, so a step can be as narrow as a kink is.
    z = resolve(v)
    reach = math.sqrt(epsilon) * (v.abs() + z.abs()) + epsilon * sizes
    slopes = (resolve(v + reach) - z) / reach
    probe = reach * (0.75 + random_signs(v) / 4) * torch.linspace(0.5, 1, len(v)).to(v)
    misfits = (resolve(v + probe) - z - slopes * probe).abs() > epsilon**0.25 * reach
    if int(misfits.sum()) <= len(v) // 100:  # elementwise, but for a few entries on their kinks
        diagonal = (1 - slopes).clamp(max=1)
        return Resistance(diagonal.where(diagonal > 8 * math.sqrt(epsilon), 0.0))

    reach = math.sqrt(epsilon) * (v.abs() + sizes)

    def resist(column: Tensor) -> Tensor:
        length = float((column.abs() / reach).max())
        return column - (resolve(v + column / length) - z) * length if length else column

    return _from_product(lambda columns: torch.stack([resist(c) for c in columns.T], dim=1), v)


def _from_product(product: Product, like: Tensor) -> Resistance:
    probe = random_signs(like)
    mean = (probe * product(probe[:, None])[:, 0]).mean().clamp(0, 1)
    return Resistance(mean.expand_as(like), product=product)


def _slices(like: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The number of each entry's slice."""
    shape = [1 if dim in dims else size for dim, size in enumerate(like.shape)]
    numbers = torch.arange(math.prod(shape), device=like.device)
    return numbers.view(shape).expand(like.shape).reshape(-1)


def _sums(labels: Tensor, values: Tensor) -> Tensor:
    return values.new_zeros(int(labels.max()) + 1).index_add_(0, labels, values)


def _means(labels: Tensor, signs: Tensor) -> RankOnes:
    """The projection onto each label's vector of signs."""
    counts = _sums(labels, signs.abs())
    return RankOnes(labels, signs, torch.where(counts > 0, 1 / counts, 0.0))


def _radial(labels: Tensor, v: Tensor, z: Tensor, is_ball: bool) -> Resistance:
    """The prox scales each slice. A ball resists along the slice, and a norm across it."""
    before, after = _sums(labels, v.square()).sqrt(), _sums(labels, z.square()).sqrt()
    kept = torch.where(before > 0, after / before, float(is_ball))
    along = kept * (kept < 1) if is_ball else (kept - 1) * (kept > 0)
    directions = v * torch.where(along != 0, 1 / before, 0.0)[labels]
    return Resistance((1 - kept)[labels], (RankOnes(labels, directions, along),))


def _pools(z: Tensor, dims: tuple[int, ...], by_size: bool) -> Resistance:
    """The prox averages over runs of equal entries, or over entries of equal magnitude."""
    rows, restore = as_rows(z, dims)
    values, order = rows.abs().sort(dim=1) if by_size else (rows, None)
    starts = torch.ones_like(rows, dtype=torch.bool)
    starts[:, 1:] = values[:, 1:] != values[:, :-1]
    runs = starts.reshape(-1).cumsum(0).view(rows.shape) - 1
    labels = restore(runs if order is None else runs.scatter(1, order, runs)).reshape(-1)
    signs = z.reshape(-1).sign() if by_size else z.new_ones(z.numel())
    resists = (labels.bincount()[labels] > 1) | (signs == 0)
    means = _means(labels, signs * resists)
    return Resistance(resists.to(z), (means._replace(weights=-means.weights),))


def _cone(slope: float, v: Tensor, z: Tensor) -> Resistance:
    if torch.equal(v, z):
        return Resistance(torch.zeros_like(v))
    if not z.any():
        return Resistance(torch.ones_like(v))
    length = v[1:].norm()
    radial, normal = v / length, v / length
    radial[0], normal[0] = 0, -slope
    across = (1 - z[1:].norm() / length).clamp(min=0).reshape(1)
    diagonal, labels = across.repeat(len(v)), torch.zeros_like(v, dtype=torch.long)
    diagonal[0] = 0
    outwards = RankOnes(labels, normal, v.new_tensor([1 / (1 + slope**2)]))
    return Resistance(diagonal, (outwards, RankOnes(labels, radial, -across)))
