"""Seeks a certificate that a problem has no solution, for any method whose run is going astray."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_sps.linalg.bordered import Patterns
from torch_sps.linalg.matrices import Dense, Matrix, Sparse
from torch_sps.linalg.vectors import dot, inverse, is_finite
from torch_sps.objective.terms import Terms
from torch_sps.run.certificates import FAR, Field, is_ray, unbounded
from torch_sps.run.check import infeasibility

from ._model import FIRST_DAMPING, Model
from ._multipliers import solve
from ._scales import Scales, prior_weights
from ._structure import on_kinks
from ._system import IndefiniteError, System

#: Up to so many variables, a ray is cleared of what the loss curves in, at a gradient for each.
_FEW = 200


def refuse_unsolvable(
    terms: Terms, field: Field, x: Tensor, direction: Tensor | None, curvature: Tensor
) -> bool:
    """Raise if the constraints never meet, or the objective falls for ever along `direction`.

    Returns whether a feasible point was found. `curvature` stands for the Hessian's diagonal.
    """
    try:
        return _seek(terms, field, x, direction, curvature)
    except IndefiniteError:  # a user's operator, whose derivatives are only differences
        return False


def _seek(
    terms: Terms, field: Field, x: Tensor, direction: Tensor | None, curvature: Tensor
) -> bool:
    sets, zero, gradient = terms.domains(), torch.zeros_like(x), field.at(x).nan_to_num(0, 0, 0)
    prior = prior_weights(terms, gradient, curvature)
    # Far out, a conflict between constraints is lost in rounding, so look for it near zero.
    point, model, near = _nearest(sets, zero, prior, field.epsilon)
    if infeasibility(sets, point, near.typical(point), field.epsilon) > model.least_conflict:
        return False
    if direction is None or not direction.any():
        return True
    # The slope too is clearest near zero. But the fall of what may be a sum of squares is counted
    # from x, and so is that of a loss which is not defined near zero, or only bends down later.
    is_clear = (
        field.loss <= 0
        and dot(field.at(point) - gradient, direction) <= abs(dot(gradient, direction)) / 2
    )
    base = point if is_clear else x
    scales = Scales(terms, base, 0 * terms.offset, gradient, curvature, prior)
    # From far enough away, the nearest feasible point shows a ray that stays in every set.
    length, descent = max(scales.length(x - base), 1.0) / FAR, -field.at(base) / scales.metric
    for guess, bend in _guesses(field, x, gradient, scales, direction, descent):
        ray = _nearest(sets, FAR / scales.length(guess) * guess, prior, field.epsilon, bend)[0]
        if is_ray(terms, field, base, ray * length, scales.sizes, scales.steps):
            raise unbounded(field)
    return True


def _guesses(
    field: Field, x: Tensor, gradient: Tensor, scales: Scales, direction: Tensor, descent: Tensor
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Directions, each with the Jacobian of B if the ray is to lie in its null space."""
    yield direction, None
    if len(x) <= _FEW:
        lengths = scales.sizes * max(scales.length(x), 1.0)
        changes = torch.stack([field.at(x + move) - gradient for move in lengths.diag()], dim=1)
        if is_finite(changes) and is_finite(descent) and descent.any():
            bend = changes / lengths if changes.any() else None
            yield from ((direction, bend), (descent, bend))


def _nearest(
    sets: Terms, x: Tensor, prior: Tensor, epsilon: float, bend: Tensor | None = None
) -> tuple[Tensor, Model, Scales]:
    """The feasible point nearest to x, among those at which `bend` times it is least."""
    zero, y = torch.zeros_like(x), torch.zeros_like(sets.offset)
    nowhere, scales = zero[:0].long(), Scales(sets, x, y, zero, zero, prior)
    hessian: Matrix = Sparse(nowhere, nowhere, zero[:0], (len(x), len(x)))
    if bend is not None:
        rows = bend * inverse((bend.square() @ (1 / scales.metric)).sqrt())[:, None]
        hessian = Dense(rows.T @ rows)
    damping = FIRST_DAMPING * scales.metric
    system = System(hessian, zero, "auto", epsilon, Patterns())
    for _ in range(1 if bend is None else 2):  # each pass leaves the damping's share of the bend
        model = Model(x, hessian.times(x), system, damping, sets, epsilon)
        answer = solve(model, y, scales, 0.0)
        x = x + answer.move
    return on_kinks(sets, x, answer.points), model, answer.scales
