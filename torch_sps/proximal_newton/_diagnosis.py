"""Seeks a certificate that a problem has no solution, for any method whose run is going astray."""

import torch
from torch import Tensor

from torch_sps.linalg.matrices import Sparse
from torch_sps.objective.terms import Terms
from torch_sps.run.certificates import FAR, Field, refuse_unbounded
from torch_sps.run.check import infeasibility

from ._model import FIRST_DAMPING, Model
from ._multipliers import solve
from ._scales import Scales, prior_weights
from ._system import System


def refuse_unsolvable(
    terms: Terms, field: Field, x: Tensor, direction: Tensor | None, curvature: Tensor
) -> bool:
    """Raise if the constraints never meet, or the objective falls for ever along `direction`.

    Returns whether a feasible point was found. `curvature` stands for the Hessian's diagonal.
    """
    sets, zero = terms.domains(), torch.zeros_like(x)
    gradient = field.at(x).nan_to_num(0, 0, 0)
    prior = prior_weights(terms, gradient, curvature)
    # Far out, a conflict between constraints is lost in rounding, so look for it near zero.
    point, model, near = _nearest(sets, zero, prior, field.epsilon)
    is_feasible = not sets.blocks or (
        infeasibility(sets, point, near.units(near.share), field.epsilon) <= model.least_conflict
    )
    if is_feasible and direction is not None and direction.any():
        scales = Scales(terms, x, 0 * terms.offset, gradient, curvature, prior)
        # From far enough away, the nearest feasible point shows a ray that stays in every set.
        far = FAR / max(scales.length(direction), 1.0)
        ray = _nearest(sets, far * direction, scales.metric, field.epsilon)[0] / far
        refuse_unbounded(terms, field, x, ray, scales.sizes, scales.steps)
    return is_feasible


def _nearest(sets: Terms, x: Tensor, prior: Tensor, epsilon: float) -> tuple[Tensor, Model, Scales]:
    zero, y = torch.zeros_like(x), torch.zeros_like(sets.offset)
    nowhere, scales = zero[:0].long(), Scales(sets, x, y, zero, zero, prior)
    system = System(Sparse(nowhere, nowhere, zero[:0], (len(x), len(x))), zero, "auto")
    model = Model(x, zero, system, FIRST_DAMPING * scales.metric, sets, epsilon)
    answer = solve(model, y, scales, 0.0)
    return x + answer.move, model, answer.scales
