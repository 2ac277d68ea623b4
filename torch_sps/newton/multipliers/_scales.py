"""The natural size of every variable, row and force, so that nothing else depends on units."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ._terms import Block

_BALANCING_ROUNDS = 4


class Scales:
    """A diagonal metric D and an energy E, in the loss's units, measured at one point.

    Variable j has the size √(E/D_j), and the forces on it (the gradient, and each regularizer's
    share of Gᵀy) have the size √(E·D_j). D is the Hessian's diagonal plus the curvature at which
    the present forces would move x by its present length, which is all that a linear program has.
    Row i of a map has the natural step μ_i = Σ_j G_ij²/D_j, and the size √(E·μ_i).
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        x: Tensor,
        gradient: Tensor,
        curvature: Tensor,
        multipliers: Sequence[Tensor],
    ) -> None:
        self._blocks, self._gradient = blocks, gradient
        images = [block.image(x) for block in blocks]
        distances = [_distance(*pair) for pair in zip(blocks, images, strict=True)]
        forces = self._forces(list(map(_at_least_the_slope, blocks, images, multipliers)))
        shape = _balanced(blocks, forces)
        inverse, extents, lengths = _inverse(shape), x.abs(), [0.0]
        for block, distance in zip(blocks, distances, strict=True):
            if (index := block.index) is not None:
                extents[index] = extents[index].maximum(distance)
            else:
                steps = block.matrix.row_squares(inverse)
                lengths.append(_mean(distance.square() * _inverse(steps)))
        length = math.sqrt(_mean(shape * extents.square()) + max(lengths))
        force = math.sqrt(_mean(forces * inverse))
        # At zero there is no length yet, and without a loss no force. The rounds will find them.
        self.energy = (
            length * force + _mean(curvature * extents.square())
            or _mean(forces * _inverse(curvature))
            or force
            or length
            or 1.0
        )
        ratio = force / self.energy * force if force else self.energy / (length or 1.0) ** 2
        self.metric = _filled(curvature + ratio * shape)
        self.force = (self.energy * self.metric).sqrt()
        self.steps, self._least_steps, self.sizes = [], [], []
        for block, distance in zip(blocks, distances, strict=True):
            own = block.matrix.row_squares(1 / self.metric)
            steps, least = block.shared(own)
            empty = distance.square().max() / self.energy if distance.any() else 1.0
            self.steps.append(steps.where(steps > 0, empty))
            self._least_steps.append(least.where(least > 0, empty))
            self.sizes.append((self.energy * own.where(own > 0, self.steps[-1])).sqrt())
        self._reach = max(self.energy, self._extent(x, forces))

    def stiffened(self, stiffness: float) -> list[Tensor]:
        """Each block's μ, this many times below its natural size."""
        rows = zip(self._blocks, self.steps, self._least_steps, strict=True)
        return [(steps / stiffness).maximum(least / block.stiffest) for block, steps, least in rows]

    def are_outgrown(self, x: Tensor, multipliers: Sequence[Tensor]) -> bool:
        return self._extent(x, self._forces(multipliers)) > 30 * self._reach

    def length(self, move: Tensor) -> float:
        """The largest entry of a move, in units of that variable's size."""
        return float((move.abs() * self.metric / self.force).max())

    def _extent(self, x: Tensor, forces: Tensor) -> float:
        return max(_mean(self.metric * x.square()), _mean(forces / self.metric))

    def _forces(self, multipliers: Sequence[Tensor]) -> Tensor:
        """The sum of the squares of the forces on each variable."""
        pairs = zip(self._blocks, multipliers, strict=True)
        return sum((b.matrix.column_squares(y.square()) for b, y in pairs), self._gradient.square())


def _distance(block: Block, image: Tensor) -> Tensor:
    """How far each row is from where the operator would have it."""
    if block.kinks is not None:
        return block.kinks.excess(image).abs()
    return (block.outside(image, torch.ones_like(image)) if block.op.is_constraint else image).abs()


def _at_least_the_slope(block: Block, image: Tensor, multiplier: Tensor) -> Tensor:
    """Before there is a multiplier, a penalty's slope stands in for it."""
    if block.kinks is None or block.op.is_constraint or multiplier.any():
        return multiplier
    return block.kinks.multiplier(image, torch.full_like(image, 1e-100))


def _balanced(blocks: Sequence[Block], forces: Tensor) -> Tensor:
    """Column weights that balance the maps' rows and the row of forces, as Sinkhorn's do.

    Their geometric mean is one. A variable that none of these rows touches gets zero.
    """
    shape = inverse = torch.ones_like(forces)
    for turn in range(_BALANCING_ROUNDS):
        # Each source gives the variables that it touches about their present weight, so that
        # none gains on the others, round after round, just by having more rows.
        own = forces * _inverse(forces @ inverse / len(forces))
        shape = own.minimum(shape) if turn else own
        for block in blocks:
            if (index := block.index) is None:
                rows = _inverse(block.matrix.row_squares(inverse))
                columns = block.matrix.column_squares(rows)
                shape += columns * (columns.count_nonzero() / rows.count_nonzero().clamp(min=1))
            elif block.dims:  # entries that an operator couples have the same unit
                shape[index] += _inverse(inverse[index].mean())
        shape /= _typical(shape)
        inverse = _inverse(shape)
    return shape


def _mean(values: Tensor) -> float:
    return float(values.mean())


def _inverse(values: Tensor) -> Tensor:
    return values.reciprocal().nan_to_num_(posinf=0.0)


def _typical(values: Tensor) -> float:
    logs = values.log().nan_to_num_(neginf=0.0)
    return math.exp(float(logs.sum()) / max(int(values.count_nonzero()), 1))


def _filled(values: Tensor) -> Tensor:
    return values if bool(values.all()) else values.where(values > 0, _typical(values))
