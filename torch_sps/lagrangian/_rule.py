"""How multipliers move: a proportional-integral controller with no units.

For a limit, with e the batch's excess, m its running mean and s its spread, an update is

    y = knee · sinh φ,        φ ← φ + (gain · e + Δm) / s

so y moves by addition near zero, and by factors when it is large. For any convex h that becomes

    y ← prox of σh* at y + σ (value + Δm / gain),        σ = gain · √(y² + knee²) / s

See docs/methods/lagrangian.md, which also says on which tasks the constants were chosen.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_sps.lagrangian._arrays import ARRAYS, NUMBERS, Numbers, Places
from torch_sps.lagrangian._operators import Operator

#: More lets the batches' noise into y, and less lags behind the model.
_GAIN = 0.01
#: The weights of a new batch in the mean, and in the noise.
_IN_MEAN, _IN_NOISE = 0.05, 0.03
#: Where values move smoothly, the mean follows up to this fast, as its lag would make y oscillate.
_MOST_IN_MEAN = 0.5
#: A normal variable's standard deviation, over its mean absolute deviation.
_NORMAL = math.sqrt(math.pi / 2)
#: No batch counts as more than this many spreads away.
_OUTLIER = 5.0
#: s is at least this share of the limit. With little noise y would otherwise answer so stiffly that
#: its lag, and that of the optimizer's momentum, made it oscillate.
_FLOOR = 0.4
#: The gain rises by up to this many times itself while an excess is clear and is not closing, so
#: that y can cross the decades between its unit and its answer.
_HASTE = 4.0
#: A mean that is this many spreads from the limit is clear: three times its own standard error.
_CLEAR = 0.5
#: An excess that would be gone in this many updates, at its present speed, is closing.
_HORIZON = 250
#: The gain of the first update. A limit that is broken from the start then pulls as hard as the
#: loss at once, before the loss has switched off parts of the model that the limit needs.
_FIRST_GAIN = 2.5
#: No later update has a higher gain, however rarely its entry is seen.
_MOST_GAIN = 1.0
#: A limit is kept at a distance of this many standard errors of the whole run's mean, which is
#: about how far noise leaves the last model from its aim. A run counts as at least this long.
_MARGIN, _SHORTEST_RUN = 2.0, 1000
#: Stands in for an s of zero, where nothing is to be done.
_TINY = 1e-100


class State(NamedTuple):
    """Each has one number for each entry."""

    multiplier: Numbers
    mean: Numbers
    #: The running mean of `mean`, whose lag tells how fast it is moving.
    lagged: Numbers
    #: The standard deviation of one batch's value.
    noise: Numbers
    #: √(noise² + excess²), and the largest that it has been.
    spread: Numbers
    widest: Numbers
    #: How many samples have been seen.
    samples: Numbers
    #: The latest value less the mean before it, and how steadily that has kept its sign.
    surprise: Numbers
    trend: Numbers
    #: The x at which the multiplier is a subgradient of h: for a limit that binds, the limit.
    point: Numbers


def advance(
    table: np.ndarray,
    at: Places,
    value: Numbers,
    count: Numbers,
    knee: Numbers,
    operator: Operator,
    update: int,
    pace: float,
) -> Numbers:
    """Update the entries `at` of a table whose rows are the fields of `State`. Return the new y.

    `update` counts from 1. `pace` is the optimizer's lr over its peak.
    """
    is_number = isinstance(at, int)
    larger, smaller, where = NUMBERS if is_number else ARRAYS
    held = table[:, at].tolist() if is_number else table[:, at]
    y, before, lagged, noise, spread, widest, samples, surprise, trend, point = held

    is_new, samples = samples == 0, samples + count
    share = count / samples
    weight = share * update  # in average updates: 10 for an entry that is in every tenth batch
    slow = smaller(larger(_IN_MEAN * weight, share), 1.0)
    in_mean = larger(slow, _MOST_IN_MEAN * larger(trend, 0.0) ** 4)
    before, lagged = where(is_new, value, before), where(is_new, value, lagged)
    agreement, surprise = where((value - before) * surprise >= 0, 1.0, -1.0), value - before
    change = in_mean * surprise
    table[1, at] = mean = before + change
    target = where(y == 0, operator.nearest(table[1], at), point)

    deviation, distance, size = abs(surprise), abs(mean - target), abs(target)
    damping = operator.speed * pace**0.25  # as the model slows down, so must y
    gain = _GAIN * damping * weight
    if operator.is_pooled:
        distance, size = _rms_of_nonzero(distance), _rms_of_nonzero(size)
        deviation, agreement = np.mean(deviation), np.mean(agreement)
        damping /= max(np.mean(weight), 1) ** 0.5  # rare entries have noisy means
    trend = trend + _IN_MEAN * (agreement - trend)
    noise = noise + smaller(larger(_IN_NOISE * weight, share), 1.0) * (_NORMAL * deviation - noise)
    # An s that had seen this batch would play down a skewed value's rare large ones.
    s, spread = larger(spread, abs(value - target) / _OUTLIER), (noise**2 + distance**2) ** 0.5
    # A penalty has no limit to be far from, so the first value's own size stands in.
    widest = larger(where(is_new & (not operator.op.is_constraint), size, widest), spread)
    floor = _FLOOR * operator.speed * where(size == 0, widest, smaller(size, widest))
    s = larger(where(is_new, spread, s), floor) + _TINY

    if operator.op.is_constraint and not operator.is_pooled:
        excess, drift = before - target, (lagged - before) * slow / weight
        closing = smaller(larger(_HORIZON * drift * excess / (excess**2 + _TINY**2), 0.0), 1.0)
        lasting = larger(smaller(excess * (lagged - target), excess**2), 0.0)  # squared
        gain = gain * (1 + _HASTE * smaller(lasting / (_CLEAR * s) ** 2, 1.0) ** 2 * (1 - closing))
    gain = where(is_new & operator.op.is_constraint, _FIRST_GAIN, smaller(gain, _MOST_GAIN))
    ahead = value + damping * change / gain

    # σ is taken at the step's midpoint, or else noise would drive y towards zero.
    half_step = smaller(larger(gain * (ahead - target) / (2 * s), -1.0), 1.0)
    middle = y + half_step * (y**2 + knee**2) ** 0.5
    sigma = gain * (middle**2 + knee**2) ** 0.5 / s
    margin = _MARGIN * noise / max(update, _SHORTEST_RUN) ** 0.5
    y, point = operator.ascend(table[0], at, ahead, sigma, table[1], margin)
    lagged = lagged + slow * (before - lagged)
    table[1:, at] = mean, lagged, noise, spread, widest, samples, surprise, trend, point
    return y


def _rms_of_nonzero(x: Numbers) -> float:
    return (np.dot(x, x) / max(np.count_nonzero(x), 1)) ** 0.5
