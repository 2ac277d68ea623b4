"""The natural size of every variable, row and force, so that nothing else depends on units."""

import math

import torch
from torch import Tensor

from torch_sps.linalg.scaling import column_units
from torch_sps.linalg.vectors import inverse, median
from torch_sps.objective.terms import Block, Terms
from torch_sps.prox.builtin import is_built_in
from torch_sps.run.check import typical_sizes

#: Sinkhorn's rounds, which only polish the units that `prior_weights` gives.
_BALANCING_ROUNDS = 4
#: Scales are measured anew once the point's share of the objective has grown so many times.
_OUTGROWN = 30
#: How far μ may fall below its natural size before rounding swamps a prox's derivative: for an
#: elementwise formula, and for the other formulas.
MOST_PENALTY, _MOST_COUPLED_PENALTY = 1e13, 1e9
#: No cost, and no entry of x, counts as more than so many times the median.
_OUTSIZED = 1e3
#: This share of the natural sizes is as good as zero.
_NOTHING = 1e-9


class Scales:
    """A diagonal metric D and one variable's share E of the objective, measured at one point.

    Variable j has the size √(E/D_j), and the forces on it (the gradient, and each regularizer's
    share of Gᵀy) have the size √(E·D_j). D is the Hessian's diagonal plus the curvature at which
    the present forces would move x by its present length, which is all that a linear program has.
    Row i of a map has the natural step μ_i = Σ_j G_ij²/D_j, and the size √(E·μ_i).
    """

    def __init__(
        self, terms: Terms, x: Tensor, y: Tensor, gradient: Tensor, curvature: Tensor, prior: Tensor
    ) -> None:
        self._terms, self._given = terms, (gradient, curvature, prior)
        image = terms.image(x)
        distances = terms.each(_distance, image)
        actual = self._forces(terms.each(_at_least_the_slope, image, y))
        # One huge cost must not set the scale of all the others.
        costs = (gradient.square() + (curvature * x).square()) / prior
        self._counted = (
            (_OUTSIZED**2 * median(costs) * prior / gradient.square())
            .nan_to_num_(1.0)
            .clamp_(max=1)
        )
        forces = self._counted * actual
        shape = _balanced(terms, forces, prior)
        weights, extents, lengths = inverse(shape), x.abs(), [0.0]
        for block, distance in zip(terms.blocks, terms.split(distances), strict=True):
            if (index := block.index) is not None:
                extents[index] = extents[index].maximum(distance)
            else:
                steps = block.matrix.row_squares(weights)
                lengths.append(_mean(distance.square() * inverse(steps)))
        extents = extents.minimum(
            _OUTSIZED * median(extents * shape.sqrt()) * weights.sqrt()
        ).where(curvature == 0, extents)
        length = math.sqrt(_mean(shape * extents.square()) + max(lengths))
        force = math.sqrt(_mean(forces * weights))
        # At zero there is no length yet, and without a loss no force. The rounds will find them.
        self.share = (
            length * force + _mean(curvature * extents.square())
            or _mean(forces * inverse(curvature))
            or force
            or length
            or 1.0
        )
        ratio = force / self.share * force if force else self.share / (length or 1.0) ** 2
        metric = curvature + ratio * shape
        self.metric = metric.where(metric > 0, _geometric_mean(metric))
        self.sizes = (self.share / self.metric).sqrt()
        self.forces = (self.share * self.metric).maximum(actual - forces).sqrt()
        own = terms.matrix.row_squares(1 / self.metric)
        # An empty row has no size but its distance.
        empty = float(distances.square().max()) / self.share if distances.any() else 1.0
        self.steps = terms.shared(own, empty)
        own = own.where(own > 0, self.steps)
        beyond = terms.matrix.row_squares((x.abs() - extents).clamp_(min=0).square())
        self.rows = (self.share * own).maximum(beyond).sqrt()
        self._least_steps = terms.each(_least_step, own)
        self._reach = max(self.share, self._extent(x, forces))

    def at(self, x: Tensor, y: Tensor, terms: Terms | None = None) -> "Scales":
        return Scales(terms or self._terms, x, y, *self._given)

    def typical(self, x: Tensor, largest_share: float = 0.0) -> Tensor:
        """For the check, in a run whose E has been as large as given."""
        offset = self._terms.offset
        may_vanish = torch.equal(self._terms.project(offset), offset)
        least = _NOTHING * math.sqrt(max(may_vanish * largest_share / self.share, 1.0))
        # An entry that the loss does not read may have drifted anywhere.
        is_read = (self._given[0] != 0) | (self._given[1] != 0)
        return typical_sizes(x, self.sizes, least, is_read | ~is_read.any())

    def steps_under(self, penalty: float) -> Tensor:
        """μ, this many times below its natural size."""
        return (self.steps / penalty).maximum(self._least_steps)

    def are_outgrown(self, x: Tensor, y: Tensor) -> bool:
        return self._extent(x, self._counted * self._forces(y)) > _OUTGROWN * self._reach

    def length(self, move: Tensor) -> float:
        """The largest entry of a move, in units of that variable's size."""
        return float((move.abs() / self.sizes).max())

    def _extent(self, x: Tensor, forces: Tensor) -> float:
        return max(_mean(self.metric * x.square()), _mean(forces / self.metric))

    def _forces(self, y: Tensor) -> Tensor:
        """The sum of the squares of the forces on each variable."""
        return self._terms.matrix.column_squares(y.square()) + self._given[0].square()


def prior_weights(terms: Terms, gradient: Tensor, curvature: Tensor) -> Tensor:
    """A first D from the problem's data alone, which follows any change of units exactly."""
    further = torch.stack([gradient * (curvature == 0), curvature.sqrt()])
    if all(block.index is not None for block in terms.blocks):  # each entry stands alone
        sizes = further.abs() / median(further.abs())
        weights = sizes.nan_to_num_(0.0).sum(0).square()
        return weights.where(weights > 0, 1.0)
    weights = column_units(terms.matrix, terms.each(_kink), further).pow(-2)
    return weights / _geometric_mean(weights)


def _kink(block: Block) -> Tensor:
    """A value of Gx at which the term has a kink or a bound, or zero."""
    if block.kinks is None:
        return block.offset
    return block.kinks.left.where(block.kinks.left.isfinite(), block.kinks.right) - block.offset


def _distance(block: Block, image: Tensor) -> Tensor:
    """How far each row is from where the operator would have it."""
    if block.kinks is not None:
        return block.kinks.excess(image).abs()
    return (image - block.project(image) if block.op.is_constraint else image).abs()


def _at_least_the_slope(block: Block, image: Tensor, y: Tensor) -> Tensor:
    """Before there is a multiplier, a penalty's slope stands in for it."""
    if block.kinks is None or block.op.is_constraint or y.any():
        return y
    return block.kinks.multiplier(image, torch.full_like(image, torch.finfo(y.dtype).tiny ** 0.5))


def _least_step(block: Block, steps: Tensor) -> Tensor:
    if block.kinks is not None:
        return steps / MOST_PENALTY
    if block.dims:
        steps = steps.view(block.shape).amin(block.dims, keepdim=True).expand(block.shape).flatten()
    if is_built_in(block.op):
        return steps / _MOST_COUPLED_PENALTY
    return steps * torch.finfo(block.dtype).eps ** (1 / 3)  # its derivative is a difference


def _balanced(terms: Terms, forces: Tensor, shape: Tensor) -> Tensor:
    """Column weights that balance the maps' rows and the row of forces, as Sinkhorn's do.

    Their geometric mean is one. A variable that none of these rows touches gets zero.
    """
    is_diagonal = not terms.couples and all(block.index is not None for block in terms.blocks)
    for turn in range(1 if is_diagonal else _BALANCING_ROUNDS):
        # Each source gives the variables that it touches about their present weight, so that
        # none gains on the others, round after round, just by having more rows.
        weights = inverse(shape)
        own = forces * inverse(forces @ weights / len(forces))
        shape = own.minimum(shape) if turn else own
        for block in terms.blocks:
            if (index := block.index) is None:
                rows = inverse(block.matrix.row_squares(weights))
                columns = block.matrix.column_squares(rows)
                shape += columns * (columns.count_nonzero() / rows.count_nonzero().clamp(min=1))
            elif block.dims:  # entries that an operator couples have the same unit
                shape[index] += inverse(weights[index].mean())
        shape /= _geometric_mean(shape)
    return shape


def _mean(values: Tensor) -> float:
    return float(values.mean())


def _geometric_mean(values: Tensor) -> float:
    logs = values.log().nan_to_num_(neginf=0.0)
    return math.exp(float(logs.sum()) / max(int(values.count_nonzero()), 1))
