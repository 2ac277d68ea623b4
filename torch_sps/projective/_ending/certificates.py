"""Evidence that a problem has no solution, sought when a run is running away.

The run itself is too restless to prove much. Each test starts from its trial, and descends on the
squared distances to the constraints until what is left is exact to rounding.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.projective._field import Field
from torch_sps.projective._space import Space, random_signs
from torch_sps.projective._steps import Steps
from torch_sps.projective._trial import Terms


def beyond_reach(space: Space) -> float:
    """How many times a problem's own size counts as infinitely far: 2e9, or 1e4 in float32."""
    return float(torch.finfo(space.dtype).eps ** -0.6)


class _Point(NamedTuple):
    x: Tensor
    #: The normals of the split constraints, and the sum over all constraints of Gᵀ times theirs.
    y: Tensor
    net: Tensor
    #: The norms of G x − x_i, of `net`, and of x and the x_i.
    miss: float
    force: float
    size: float


def _descent(space: Space, steps: Steps, x: Tensor, field: Field | None = None) -> Iterator[_Point]:
    """Restarted FISTA on ½ Σ dist(G x, C_i)² / τ, plus the loss if there is a field."""
    # With a step of nearly zero, a penalty's prox does nothing and a constraint's still projects.
    tiny = torch.finfo(space.dtype).eps ** 2
    projections = Steps(space, steps.rho * tiny, steps.tau * tiny)
    at, last_at, last_gradient, stiffness, count = x, x, torch.zeros_like(x), 1.0, 0
    while True:
        image = space.image(at)
        points = space.resolve(image, projections.split, space.dual)
        y = (image - points) / steps.tau
        gradient = space.adjoint(y) if field is None else space.adjoint(y) + field.at(at)
        moved, change = at - last_at, gradient - last_gradient
        length, bend = space.dots((moved, moved / steps.rho), (change, change * steps.rho))
        if not math.isfinite(length + bend):
            return
        stiffness = max(stiffness, math.sqrt(bend / length)) if length else stiffness
        rho = steps.rho / (1.25 * stiffness)
        t = at - rho * gradient
        new = space.resolve(t, projections.merged, space.primal)
        net = gradient + (t - new) / rho
        rise, force, size, miss, values = space.dots(
            *((net, new - x), (net, net * steps.rho), (new, new / steps.rho)),
            dual=[(y, y * steps.tau), (points, points / steps.tau)],
        )
        yield _Point(new, y, net, math.sqrt(miss), math.sqrt(force), math.sqrt(size + values))
        count = 0 if rise > 0 else count + 1
        last_at, last_gradient = at, gradient
        x, at = new, new + (new - x) * (count / (count + 3))


def seems_infeasible(space: Space, steps: Steps, trial: Terms) -> bool:
    """Whether the run's own duals put every feasible point further away than x is large."""
    net = trial.normal + trial.pull
    force, size, gap, values = space.dots(
        *((net, net * steps.rho), (trial.x, trial.x / steps.rho)),
        dual=[(trial.y, trial.image - trial.points), (trial.points, trial.points / steps.tau)],
    )
    return gap > math.sqrt(force * (size + values))


def is_infeasible(space: Space, steps: Steps, trial: Terms, patience: int) -> bool:
    """Whether every feasible point is beyond reach, by Farkas's lemma.

    A constraint's y_i = (G x − x_i)/τ is normal to its set at x_i. So a feasible u has
    ⟨y_i, G u − x_i⟩ ≤ 0, and in the sum ‖x − u‖ ≥ miss² / force. The normals must also cancel
    entry by entry, or else an entry in small units may just have far to go.
    """
    generator, terms, first = torch.Generator().manual_seed(0), torch.zeros_like(trial.x), 0.0
    for count, point in enumerate(itertools.islice(_descent(space, steps, trial.x), patience)):
        first = first or point.miss
        if point.miss <= max(first / 1e3, 100 * space.eps * point.size):
            return False
        if count < 4 or count % 16 == 0:
            mixed = space.adjoint(point.y * random_signs([space.m], generator).to(point.y))
            terms = terms.maximum(mixed.abs())
        is_far = point.miss**2 > beyond_reach(space) * point.force * point.size
        if is_far and not space.count(point.net.abs() > terms / 100):
            return True
    return False


def seems_unbounded(space: Space, steps: Steps, trial: Terms) -> bool:
    """Whether much of the residual pushes x further out."""
    x, residual = trial.x, trial.residual[: space.n]
    slope, force, size = space.dots(
        (x, residual), (residual, residual * steps.rho), (x, x / steps.rho)
    )
    return -slope > math.sqrt(force * size) / 4


def is_unbounded(
    space: Space, field: Field, steps: Steps, trial: Terms, peak: Tensor, patience: int
) -> bool:
    """Whether a ray near x stays feasible for ever, and still descends beyond reach.

    By convexity the objective then falls all the way. Beyond reach is far beyond x, where it has
    fallen by that many times what the steepest gradient step could have gained.
    """
    x, forces, finfo = trial.x, peak[: space.n], torch.finfo(space.dtype)
    length, size, gain, slope = space.dots(
        (x, x), (x, x / steps.rho), (forces, forces * steps.rho), (x, trial.residual[: space.n])
    )
    if not 0 < length * size * gain < math.inf or not slope:
        return False
    horizon = finfo.max**0.4 / math.sqrt(max(length, size))
    far = min(max(beyond_reach(space) * gain / abs(slope), 1e3), horizon)
    # Far out, all but the ray itself is pulled back by the curvature and the constraints.
    ray = x
    for point in itertools.islice(_descent(space, steps, x * far, field), patience):
        ray = point.x / far
        if point.force <= 2 * math.sqrt(gain) + finfo.eps * point.size:
            break
    else:
        return False
    for point in itertools.islice(_descent(space, steps, ray * horizon), patience):
        if point.miss <= max(2 * finfo.eps, 1e-10) * point.size:
            break
    else:
        return False
    ray = point.x / horizon
    # Steps that are long enough for a penalty's subgradient to show beside so large a point.
    stretch = max(1.0, far * math.sqrt(size / gain) / 100)
    long = Steps(space, steps.rho * stretch, steps.tau * stretch)
    u = ray * far
    normal, image = (u - space.resolve(u, long.merged, space.primal)) / long.rho, space.image(u)
    y = (image - space.resolve(image, long.split, space.dual)) / long.tau
    total = field.at(u) + normal + space.adjoint(y)
    slope, force, left = space.dots(
        (ray, total), (total, total * steps.rho), (ray, ray / steps.rho)
    )
    # By monotonicity, a solution is at least −⟨total, u⟩/‖total‖ from zero. In a minimization the
    # slope alone would do, but in a game the other player may have an answer.
    distance = min(30 * math.sqrt(size), beyond_reach(space) / 10 * math.sqrt(gain))
    return -slope * far > distance * math.sqrt(force) and left * far**2 > 1e4 * size
