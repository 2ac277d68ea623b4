"""Measures a diagonal metric, in which every entry has about the same curvature.

This is Ruiz's equilibration, with the norms of a matrix's rows estimated from its products with
random signs: the mean of (Aξ)² is the sum of a row's squares.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.projective._field import Field
from torch_sps.projective._space import Space, random_signs

_PASSES, _PROBES = 8, 4
_MAP_PASSES, _MAP_PROBES = 3, 8
#: The length of a finite difference, relative to the point's.
_REACH = 1e-3
#: So few probes cannot tell apart two estimates whose logarithms differ by less.
_NOISE = 1.25


class Curvature(NamedTuple):
    #: A diagonal that stands for the Jacobian of B. It is zero where the loss is linear.
    values: Tensor
    #: The same at the prior's level, and the prior where the loss is linear.
    shape: Tensor
    #: Whether that differs from the shape that the measurement began with.
    is_new: bool


def curvature(
    space: Space,
    field: Field,
    z: Tensor,
    g: Tensor,
    old: Tensor,
    sides: Sequence[Tensor],
    prior: Tensor,
) -> Curvature | None:
    """The curvature at z, where B is g, or None if the loss is not defined around z.

    `sides` are the masks of the players. Their levels stay as in `prior`, since equilibration
    cannot tell them: a bilinear term is the same if one is doubled and the other halved.
    """
    generator = torch.Generator().manual_seed(0)
    # Near zero, a share of z would change B by less than its rounding.
    sizes = z.abs().maximum((g.abs() / old).nan_to_num_(0, 0) * min(1e3 * space.eps / _REACH, 1.0))
    start = prior * _centered(space, old / prior, sides).exp()
    # Sparse payoffs may have no equilibration, and going on from the last would then drift.
    shape = prior if len(sides) > 1 else start
    for _ in range(_PASSES):
        norms = _row_norms(space, field, z, g, sizes, shape, generator)
        if norms is None:
            return None
        change = _centered(space, norms, sides)
        is_curved, size = norms > 0, level(space, norms)
        shape = shape * change.exp()
        if _is_noise(space, change):
            break
    logs = _denoised(_centered(space, shape / prior * is_curved, sides))
    shape = space.pooled(prior * logs.exp(), space.primal)
    is_new = not _is_noise(space, (shape / start).log()) or space.count(is_curved != (old > 0)) > 0
    return Curvature(shape * is_curved * size, shape, is_new)


def _row_norms(
    space: Space,
    field: Field,
    z: Tensor,
    g: Tensor,
    sizes: Tensor,
    shape: Tensor,
    generator: torch.Generator,
) -> Tensor | None:
    """The norms of the rows of B's Jacobian, in the metric `shape`."""
    ones = torch.ones_like(z)
    square, count = space.dots((sizes * shape, sizes), (ones, ones))
    length = max(_REACH, 8 * space.eps) * (math.sqrt(square / count) if square else 1.0)
    # Near the edge of the loss's domain, keep the signs of the entries and then come closer.
    for size, limit in ((length, None), (length, z.abs() / 4), (length / 100, z.abs() / 100)):
        reach = shape.rsqrt() * size
        reach = reach if limit is None else reach.minimum(limit)
        total = torch.zeros_like(z)
        for _ in range(_PROBES):
            change = field.at(torch.addcmul(z, reach, space.signs(generator))).sub_(g)
            total = total.hypot(change)
        norms = total.mul_(shape.rsqrt()).div_(size * math.sqrt(_PROBES))
        if math.isfinite(space.dots((norms, ones))[0]):
            return space.pooled(norms, space.primal)
    return None


def rows_and_columns(space: Space, shape: Tensor, first: Tensor | None) -> tuple[Tensor, Tensor]:
    """Diagonals r and c that equilibrate the maps as r^(−½) G c^(−½), from c = `first`."""
    generator, current = torch.Generator().manual_seed(0), shape
    if first is not None and space.count(first != 1):
        logs = _denoised(_centered(space, first / shape, [first > 0]))
        current = space.pooled(shape * logs.exp(), space.primal)
    for _ in range(_MAP_PASSES if space.mapped else 0):
        columns = column_squares(space, row_squares(space, current, generator), generator)
        logs = _denoised(_centered(space, columns / shape, [columns > 0]))
        columns = space.pooled(shape * logs.exp(), space.primal)
        if _is_noise(space, (columns / current).log()):
            break
        current = columns
    return row_squares(space, current, generator), current


def read_by_split_terms(space: Space) -> Tensor:
    """A mask of the entries that any split term reads, or that share a step with one that does."""
    draws = torch.rand(space.m, generator=torch.Generator().manual_seed(0), device="cpu")
    pulls = space.adjoint(draws.to(space.device, space.dtype) + 1)
    return space.pooled(pulls.abs(), space.primal) > 0


def row_squares(space: Space, columns: Tensor, generator: torch.Generator) -> Tensor:
    """Σ_j G_ij² / c_j for each row."""
    inverse = dict(zip(space.slots, space.parts(1 / columns, space.primal), strict=True))
    rows = []
    for term in space.split:
        if term.map is None:
            rows += [inverse[slot] for slot in term.slots]
            continue
        roots = [
            inverse[s].sqrt() if s in inverse else torch.zeros_like(s.param) for s in term.slots
        ]
        total = torch.zeros(term.map.shape, dtype=term.map.dtype, device=term.map.device)
        for _ in range(_MAP_PROBES):
            image = term.map.linear([r * random_signs(r.shape, generator).to(r) for r in roots])
            total.addcmul_(image, image, value=1 / _MAP_PROBES)
        logs = total.log().where(total > 0, math.nan)
        level = logs.nanmean().nan_to_num()
        rows.append((level + _denoised((logs - level).nan_to_num())).exp())
    return space.pooled(space.flat(rows), space.dual)


def column_squares(space: Space, rows: Tensor, generator: torch.Generator) -> Tensor:
    """Σ_i G_ij² / r_i for each column. A term without a map would say nothing of the units."""
    total = space.zeros(space.n)
    sums = dict(zip(space.slots, space.views(total, space.primal), strict=True))
    roots = space.parts(rows.rsqrt(), space.dual)
    for term, _ in itertools.product(space.mapped, range(_MAP_PROBES)):
        assert term.map is not None
        root = roots[space.places[term][0]]
        pulls = term.map.adjoint(root * random_signs(root.shape, generator).to(root))
        for slot, pull in zip(term.slots, pulls, strict=True):
            if slot in sums:
                sums[slot].add_(pull.square_().to(space.device), alpha=1 / _MAP_PROBES)
    return space.pooled(total, space.primal)


def level(space: Space, values: Tensor) -> float:
    """The geometric mean of the positive entries, or 1 if there are none."""
    known = (values > 0).to(values.dtype)
    total, count = space.dots((values.where(values > 0, 1).log(), known), (known, known))
    return math.exp(total / count) if count else 1.0


def _centered(space: Space, values: Tensor, sides: Sequence[Tensor]) -> Tensor:
    """The logarithms of the positive entries less their mean on each side, and zero elsewhere."""
    logs = torch.zeros_like(values)
    for side in sides:
        logs = logs.where(~side | (values <= 0), (values / level(space, values * side)).log())
    return logs


def _denoised(logs: Tensor) -> Tensor:
    """Zero within the noise, so that an even problem keeps an even metric, and intact far out."""
    return logs * (1 - _NOISE**2 / logs.square()).clamp(min=0)


def _is_noise(space: Space, logs: Tensor) -> bool:
    """Whether estimates changed no more than their noise explains, on average and one by one."""
    ones, far = torch.ones_like(logs), (logs.abs() > 3 * _NOISE).to(logs.dtype)
    square, count, outliers = space.dots((logs, logs), (ones, ones), (far, far))
    return square <= count * (_NOISE / 2) ** 2 and not outliers
