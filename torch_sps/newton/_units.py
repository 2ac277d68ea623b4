"""The objective in other units, so that one λ can serve parameters of any size."""

import math

import torch
from torch import Tensor

from torch_sps.linalg.scaling import are_alike
from torch_sps.linalg.vectors import is_finite, norm
from torch_sps.objective.parameters import FlatParameters
from torch_sps.objective.smooth import Objective, Point

#: The user's units, each entry's own size, and the units in which all curvatures are equal.
AS_GIVEN, BY_SIZE, BY_CURVATURE = range(3)


def by_size(x: Tensor, curvature: Tensor, known: list[float] | None = None) -> Tensor:
    """The largest that each entry has been. A start at zero says nothing, and counts as one.

    Among entries of one unit, as a layer's weights are, a small one is small by chance.
    """
    if known is not None and len(known) == len(x):
        return x.new_tensor(known).maximum(x.abs())
    sizes = x.abs() + (x == 0)
    return sizes.maximum(sizes.median()) if are_alike(curvature.abs().sqrt(), sizes) else sizes


def by_curvature(start: Point, scales: Tensor) -> Tensor:
    """Units that give x a length of about one.

    They suit the end of a run and not its start, since they let an entry of little weight run far.
    """
    length = max(norm(scales * start.x), math.sqrt(abs(start.loss))) or 1.0
    return torch.where(scales > 0, length / scales, by_size(start.x, scales.square()))


class Rescaled:
    """The objective as a function of z = x/units, or of x itself. `matrix` is its Hessian in x."""

    def __init__(
        self,
        objective: Objective,
        params: FlatParameters,
        start: Point,
        units: Tensor | None = None,
        matrix: Tensor | None = None,
    ) -> None:
        self._objective, self._params, self._matrix = objective, params, matrix
        limit = torch.finfo(start.x.dtype).max ** 0.5
        self._units = None if units is None else units.clamp(1 / limit, limit)
        self._outer_start, self.start = start, self._inward(start)

    def outward(self, point: Point) -> Point:
        """A point in the user's units."""
        if point is self.start:
            return self._outer_start
        if self._units is None:
            return point
        gradient = point.gradient / self._units
        return Point(self._x(point.x), point.loss, gradient, norm(gradient))

    def evaluate(self, z: Tensor, beside: Point | None = None) -> Point:
        """The point nearest z that the parameters can hold. It may be `beside` itself."""
        x = self._x(z)
        if beside is not None and x.equal(self._x(beside.x)):
            return beside
        if not is_finite(x):
            return Point(z, torch.nan, z, torch.nan)
        point = self._inward(self._objective.evaluate(x))
        if self._units is None:
            return point
        # Dividing again might not give z, and so not lead back to the x that was evaluated.
        return point._replace(x=point.x.where(self._x(point.x) == x, z))

    def at(self, x: Tensor) -> Point:
        """`evaluate` at a point that is given in the user's units."""
        return self.evaluate(x if self._units is None else x / self._units)

    def product(self, vector: Tensor) -> Tensor:
        return self._times_units(self._objective.product(self._times_units(vector)))

    def matrix(self) -> Tensor:
        matrix = self._objective.matrix() if self._matrix is None else self._matrix
        return self._times_units(self._times_units(matrix).mT)

    def matrix_cost(self) -> float:
        return self._objective.matrix_cost()

    def _times_units(self, values: Tensor) -> Tensor:
        return values if self._units is None else values * self._units

    def _x(self, z: Tensor) -> Tensor:
        if self._units is not None:  # rounding must not move an entry that the step leaves alone
            z = self._outer_start.x.where(z == self.start.x, z * self._units)
        return self._params.rounded(z)

    def _inward(self, point: Point) -> Point:
        if self._units is None:
            return point
        gradient = point.gradient * self._units
        return Point(point.x / self._units, point.loss, gradient, norm(gradient))
