"""Anderson's extrapolation, on the trials and their residuals.

Once it is settled which entries are at zero or at a bound, the residual is nearly an affine
function of the trial. The combination of recent trials that has the least residual is then what
GMRES would find, for a minimization and for a game alike. Trials and residuals do not depend on
the steps that found them, so those may change meanwhile.
"""

import math

import numpy as np
import torch

from torch_sps.projective._control import Control, Memory
from torch_sps.projective._space import Space
from torch_sps.projective._steps import Steps
from torch_sps.projective._trial import Trial
from torch_sps.projective._vectors import Array

#: An extrapolated iterate is given up if its residual is this many times the one before.
_SETBACK = 4.0
#: The stride grows while the residual is foreseen to within this share, and shrinks while not.
_SURPRISE = 0.3
_LONGEST_STRIDE = 1e9


def has_failed(space: Space, memory: Memory, control: Control, trial: Trial, found: Array) -> bool:
    """Whether an extrapolated iterate has led to a trial `found` that is worse than the last.

    A small residual is not enough, as the flat outskirts of a logistic loss have one too. So the
    objective must not have risen either, by the trapezoid rule on the slopes at both ends.
    """
    if not control.is_extrapolated:
        return False
    if trial.square > _SETBACK**2 * control.last_square:
        return True
    move = found - memory.trial
    before, after = space.dots((move, memory.residual), (move, trial.terms.residual))
    return after > max(-before, 0.0)


def renew_norms(space: Space, memory: Memory, control: Control, steps: Steps) -> None:
    """Measure what is stored in the metric of new steps."""
    if not control.has_trial:
        return
    changes = memory.changes[: min(max(control.stored, 0), memory.depth)]
    joint = steps.arrays[2]
    pairs = [(v, v * joint) for v in (memory.residual, memory.expected)]
    # Row by row, a long history needs no second copy.
    rows = [changes] if isinstance(changes, np.ndarray) and len(changes) else changes
    numbers = space.dots(*pairs, *((changes, row * joint) for row in rows))
    control.last_square, control.expected_square = numbers[:2]
    control.gram = np.reshape(numbers[2:], (len(changes), len(changes)))


def extrapolate(
    space: Space, memory: Memory, control: Control, steps: Steps, trial: Trial, found: Array
) -> Array | None:
    """Store the differences to the trial `found`, and return the next iterate if there are any."""
    if control.is_extrapolated and control.expected_square:
        # A residual that a step does not change, as on the edge of a polytope, needs longer ones.
        miss = (trial.square - 2 * trial.agreement) / control.expected_square + 1
        growth = _SURPRISE / math.sqrt(max(miss, _SURPRISE**2 / 4))
        control.stride = min(max(control.stride * growth, 1.0), _LONGEST_STRIDE)
    control.stored += 1
    if not control.stored or not trial.square:
        control.stored = 0
        return None
    count, newest = min(control.stored, memory.depth), (control.stored - 1) % memory.depth
    moves, changes = memory.moves[:count], memory.changes[:count]
    joint, residual = steps.arrays[2], trial.terms.residual
    space.subtract(found, memory.trial, out=moves[newest])
    change = space.subtract(residual, memory.residual, out=changes[newest])
    numbers = space.dots((changes, change * joint), (changes, trial.ascent))
    gram = np.empty((count, count))
    if known := min(control.stored - 1, memory.depth):
        gram[:known, :known] = control.gram
    gram[newest] = gram[:, newest] = numbers[:count]
    control.gram = gram
    weights = _least_squares(gram, np.array(numbers[count:]), trial.square, space.dtype)
    if weights is None:
        return None
    expected = space.subtract(residual, space.combine(weights, changes), out=memory.expected)
    descent = expected * joint
    move = space.combine(-weights, moves)
    space.subtract(move, descent, control.stride, out=move)
    control.expected_square, excess = space.dots((expected, descent), (move, residual))
    if not math.isfinite(excess):
        return None
    if excess > 0:  # no solution lies on that side of the hyperplane
        space.subtract(move, trial.ascent, excess / trial.square, out=move)
    move += found
    return move


def _least_squares(
    gram: np.ndarray, right: np.ndarray, square: float, dtype: torch.dtype
) -> np.ndarray | None:
    """The normal equations, damped by as much as rounding may have changed them."""
    eps = torch.finfo(dtype).eps
    damped = gram.copy()
    damped.flat[:: len(gram) + 1] += 16 * eps * gram.diagonal() + (1e3 * eps) ** 2 * square
    try:
        return np.linalg.solve(damped, right)
    except np.linalg.LinAlgError:
        return None
