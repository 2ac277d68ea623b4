"""P = I − ∂J, for the generalized Jacobian ∂J of a prox J.

P is the identity where the prox holds its output still, as on the zeros of a norm, and zero where
it only shifts its input. Each function takes the input v and the output z in the operator's shape.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps import prox
from torch_sps.linalg.vectors import Operator, random_signs
from torch_sps.objective.terms import Block, Terms
from torch_sps.prox.builtin import is_built_in
from torch_sps.prox.numerics import as_rows

from ._spectral import spectral_derivative
from ._system import Curvature


class RankOnes(NamedTuple):
    """Σ_k weights_k·u_k·u_kᵀ, where u_k is `factors` on the entries with label k."""

    labels: Tensor
    factors: Tensor
    weights: Tensor


class Jacobian(NamedTuple):
    """P on the flattened tensor: a diagonal plus rank-one terms, or what `product` applies."""

    diagonal: Tensor
    corrections: tuple[RankOnes, ...] = ()
    product: Operator | None = None


def envelope_hessian(terms: Terms, v: Tensor, mu: Tensor, sizes: Tensor) -> list[Curvature]:
    """The Hessian in x of the Moreau envelopes, GᵀPG/μ, as a sum. `sizes` are those of v."""
    rows = zip(terms.blocks, *map(terms.split, (v, mu, sizes)), strict=True)
    return [part for own in rows for part in _of_block(*own)]


def _of_block(block: Block, v: Tensor, mu: Tensor, sizes: Tensor) -> list[Curvature]:
    if block.kinks is not None:
        return [Curvature(block.matrix, block.kinks.curvature(v, mu))]
    found = None
    if is_built_in(block.op):
        shaped = v.view(block.shape), block.resolve(v, mu).view(block.shape)
        found = by_formula(block.op, *shaped, block.tau(mu))
    diagonal, corrections, product = found or by_differences(
        lambda point: block.resolve(point, mu), v, sizes, torch.finfo(block.dtype).eps
    )
    if product is not None:
        return [Curvature(block.matrix, diagonal / mu, lambda u: product(u) / mu[:, None])]
    parts = [Curvature(block.matrix, diagonal / mu)]
    for labels, factors, weights in corrections:
        if weights.any():
            pooled = block.matrix.pooled(labels, factors / mu.sqrt(), len(weights))
            parts.append(Curvature(pooled, weights))
    return parts


def by_formula(op: prox.Prox, v: Tensor, z: Tensor, tau: Tensor) -> Jacobian | None:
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
        return Jacobian((pressed[labels] & (image == 0)).to(v), (_means(labels, signs),))
    if isinstance(op, prox.Max | prox.CVaR):  # entries neither left alone nor capped are tied
        cap = (tau * op.weight * op._cap(op._slice_size(v.shape))).expand(v.shape).reshape(-1)
        is_tied = (flat != image) & (flat - image < cap * (1 - math.sqrt(torch.finfo(v.dtype).eps)))
        tied = _means(labels, is_tied.to(v))
        return Jacobian(is_tied.to(v), (tied._replace(weights=-tied.weights),))
    if isinstance(op, prox.LInf):
        tied = _means(labels, image.sign() * (flat != image))
        flattened = (_sums(labels, image.abs()) == 0)[labels]
        diagonal = ((flat != image) | flattened).to(v)
        return Jacobian(diagonal, (tied._replace(weights=-tied.weights),))
    return None


def by_differences(
    resolve: Callable[[Tensor], Tensor], v: Tensor, sizes: Tensor, epsilon: float
) -> Jacobian:
    """P by differences of the prox, for flat tensors whose entries are of about these sizes."""
    # An elementwise prox rounds each entry by itself, so a step can be as narrow as a kink is.
    z = resolve(v)
    reach = math.sqrt(epsilon) * (v.abs() + z.abs()) + epsilon * sizes
    slopes = (resolve(v + reach) - z) / reach
    probe = (
        reach * (0.75 + random_signs(v) / 4) * torch.linspace(0.5, 1, len(v), device="cpu").to(v)
    )
    misfits = (resolve(v + probe) - z - slopes * probe).abs() > epsilon**0.25 * reach
    if int(misfits.sum()) <= len(v) // 100:  # elementwise, but for a few entries on their kinks
        diagonal = (1 - slopes).clamp(max=1)
        return Jacobian(diagonal.where(diagonal > 8 * math.sqrt(epsilon), 0.0))

    reach = math.sqrt(epsilon) * (v.abs() + sizes)

    def multiply(column: Tensor) -> Tensor:
        length = float((column.abs() / reach).max())
        return column - (resolve(v + column / length) - z) * length if length else column

    return _from_product(lambda columns: torch.stack([multiply(c) for c in columns.T], dim=1), v)


def _from_product(product: Operator, like: Tensor) -> Jacobian:
    probe = random_signs(like)
    mean = (probe * product(probe[:, None])[:, 0]).mean().clamp(0, 1)
    return Jacobian(mean.expand_as(like), product=product)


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


def _radial(labels: Tensor, v: Tensor, z: Tensor, is_ball: bool) -> Jacobian:
    """The prox scales each slice. A ball holds along the slice, and a norm across it."""
    before, after = _sums(labels, v.square()).sqrt(), _sums(labels, z.square()).sqrt()
    kept = torch.where(before > 0, after / before, float(is_ball))
    along = kept * (kept < 1) if is_ball else (kept - 1) * (kept > 0)
    directions = v * torch.where(along != 0, 1 / before, 0.0)[labels]
    return Jacobian((1 - kept)[labels], (RankOnes(labels, directions, along),))


def _pools(z: Tensor, dims: tuple[int, ...], by_size: bool) -> Jacobian:
    """The prox averages over runs of equal entries, or over entries of equal magnitude."""
    rows, restore = as_rows(z, dims)
    values, order = rows.abs().sort(dim=1) if by_size else (rows, None)
    starts = torch.ones_like(rows, dtype=torch.bool)
    starts[:, 1:] = values[:, 1:] != values[:, :-1]
    runs = starts.reshape(-1).cumsum(0).view(rows.shape) - 1
    labels = restore(runs if order is None else runs.scatter(1, order, runs)).reshape(-1)
    signs = z.reshape(-1).sign() if by_size else z.new_ones(z.numel())
    is_held = (labels.bincount()[labels] > 1) | (signs == 0)
    means = _means(labels, signs * is_held)
    return Jacobian(is_held.to(z), (means._replace(weights=-means.weights),))


def _cone(slope: float, v: Tensor, z: Tensor) -> Jacobian:
    if torch.equal(v, z):
        return Jacobian(torch.zeros_like(v))
    if not z.any():
        return Jacobian(torch.ones_like(v))
    length = v[1:].norm()
    radial, normal = v / length, v / length
    radial[0], normal[0] = 0, -slope
    across = (1 - z[1:].norm() / length).clamp(min=0).reshape(1)
    diagonal, labels = across.repeat(len(v)), torch.zeros_like(v, dtype=torch.long)
    diagonal[0] = 0
    outwards = RankOnes(labels, normal, v.new_tensor([1 / (1 + slope**2)]))
    return Jacobian(diagonal, (outwards, RankOnes(labels, radial, -across)))
