"""Where a run that is about to end may go on: a quadratic model cannot see these lower points."""

import math

import torch

from torch_sps.linalg.vectors import norm
from torch_sps.objective.smooth import Point

from ._ending import HIDDEN, NEAR, rounding_floor
from ._iteration import Iteration


def past_singularity(iteration: Iteration, point: Point) -> Point | None:
    """A clearly lower point, if the curvature is huge here and soon gone, as for x·log x.

    That can be so only in an entry that Newton's step would move by more than its size.
    """
    scales, objective = iteration.model.scales, iteration.objective
    due = point.gradient.abs() / scales > scales * iteration.start.x.abs()
    outer = objective.outward(point)
    if (slope := norm(gradient := outer.gradient * due)) == 0:
        return None
    length = NEAR * min(abs(point.loss) / slope, max(norm(outer.x), 1.0))
    other = objective.at(outer.x - gradient / slope * length)
    fall = point.loss - other.loss
    is_clear = other.finite and fall > HIDDEN * abs(point.loss) + rounding_floor(iteration)
    return other if is_clear and fall > iteration.noise(point) else None


def off_plateau(iteration: Iteration, point: Point) -> Point | None:
    """A clearly lower point, if entries have run so far that the loss no longer feels them.

    They are brought back towards zero, by bisection on the exponent, until it does.
    """
    effects = iteration.model.scales * point.x.abs()
    unfelt = (effects <= iteration.epsilon * math.sqrt(abs(point.loss))) & (point.x != 0)
    if (
        not unfelt.any()
        or not (unfelt := unfelt & ~iteration.params.masked()).any()
        or not iteration.system.is_finite()
    ):
        return None
    objective, margin = iteration.objective, NEAR * abs(point.loss) + rounding_floor(iteration)
    outer, edge = objective.outward(point).x, None
    near, far = 0.0, math.log2(torch.finfo(outer.dtype).max) / 2
    exponent = far
    while far - near > 1 / 4:
        other = objective.at(outer.where(~unfelt, outer * 2.0**-exponent))
        if abs(other.loss - point.loss) <= margin:
            near = exponent
        else:
            far, edge = exponent, other
        exponent = (near + far) / 2
    if edge is None or not edge.finite:
        return None
    return edge if point.loss - edge.loss > iteration.noise(point) else None
