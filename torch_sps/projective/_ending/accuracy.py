"""How far a trial is from a solution, as one number that has no units.

A residual is a sum of terms that cancel at a solution, so it is measured against those terms. The
steps enter only as weights within norms, where their size cancels.
"""

import math

import torch
from torch import Tensor

from torch_sps.projective._control import Control
from torch_sps.projective._field import Field
from torch_sps.projective._space import Space, random_signs
from torch_sps.projective._steps import Steps
from torch_sps.projective._trial import Terms
from torch_sps.prox import AffineSet, HalfSpace

#: Where no regularizer pulls, the gradient has only curvature times x to be compared with. That
#: overstates the scale of a problem whose x is far from zero, so it counts for little.
_FREE_SHARE = 1e-3
#: The units in the last place by which rounding may have changed each term.
_ULPS = 4
#: A trial that rounding has blurred by more than this share proves nothing.
_BLURRED = 1e-3
#: Values that have fallen to this share of their peak are zero, however bad the first step was.
_NOTHING = 1e-18
#: An operator that couples entries, as by an SVD, spreads this much more over them all.
_COUPLED_ULPS = 8


def sizes_of_terms(trial: Terms) -> Tensor:
    """For each entry of the residual, the size of the terms that it sums."""
    forces = trial.field.abs().add_(trial.normal.abs()).add_(trial.pull.abs())
    return torch.cat([forces, trial.points.abs().add_(trial.image.abs())])


def relative_error(
    space: Space,
    control: Control,
    steps: Steps,
    trial: Terms,
    residual: Tensor,
    sizes: Tensor,
    peak: Tensor,
    curvature: Tensor,
    tolerance: float,
) -> float:
    """The largest of four ratios, for a `residual` of absolute values. It updates the extents.

    1. Entry by entry, over the largest terms that the entry has had. No unit can hide an entry.
    2. The primal part, over the forces as they are now. A bad start cannot flatter this one.
    3. The dual part, over the x_i and G x as they are now.
    4. The objective that the dual part is worth, Σ |y|·|x_i − G x|, over the objective's terms.
    """
    n, x, y, weights = space.n, trial.x, trial.y, steps.joint
    # An entry has at least a trace of the terms of those that it is coupled with.
    traces = _shared(space, sizes).mul_(space.eps ** (1 / 3))
    shares = (residual / peak.maximum(traces)).nan_to_num_(0)
    ones, scaled, weighted = torch.ones_like(shares), residual * weights, sizes * weights
    elastic, slope = curvature * x, trial.field.abs()
    # What a step along the gradient would gain, were it not for the regularizers.
    gain = (slope / curvature).nan_to_num_(math.inf, math.inf).minimum(x.abs())
    # The duals' forces before they cancel: exactly where G = I, and else by their norm.
    mapped = y * space.mask(space.mapped)[n:] if space.mapped else y * 0
    direct = space.adjoint((y - mapped).abs()) if len(space.split) > len(space.mapped) else x * 0
    numbers = space.dots(
        *((shares, shares), (ones, ones), (x, x), (slope, ones[:n])),
        *((residual[:n], scaled[:n]), (sizes[:n], weighted[:n]), (elastic, elastic * steps.rho)),
        *((x, x / steps.rho), (slope, gain), (elastic, x), (slope, slope * steps.rho)),
        (direct, direct * steps.rho),
        dual=[
            *((residual[n:], scaled[n:]), (sizes[n:], weighted[n:]), (mapped, y * steps.tau)),
            *((y.abs(), residual[n:]), (y.abs(), trial.points.abs())),
        ],
    )
    entrywise, count, extent, has_slope, primal, forces, restoring, length = numbers[:8]
    gained, energy, steepness, pulls, dual, values, duals, worth, penalties = numbers[8:]
    control.extent = max(control.extent, math.sqrt(extent))
    control.first_extent = control.first_extent or control.extent
    # A solution at zero, or one with no force on it, leaves nothing to compare with but the past.
    vanishing = max(tolerance**2, space.eps ** (2 / 3))
    dual_error = math.sqrt(_ratio(dual, values))
    if not has_slope and _has_no_pull(space, control, trial, vanishing):
        entrywise, count = space.dots(dual=[(shares[n:], shares[n:]), (ones[n:], ones[n:])])
        errors = [math.sqrt(_ratio(dual, values + length))]
    else:
        forces += _FREE_SHARE**2 * restoring + pulls + min(duals, length)
        scale = math.sqrt(steepness) * math.sqrt(length) + tolerance * energy
        errors = [
            math.sqrt(_ratio(primal, forces)),
            min(dual_error, math.sqrt(_ratio(dual, length))),
            _ratio(worth, penalties + gained + _FREE_SHARE * scale),
        ]
        # A subgradient is a difference of points over a step. Too short a step leaves it unknown.
        blur = torch.finfo(space.dtype).eps * math.sqrt(_ratio(length + values, forces))
        allowed = min(max(100 * tolerance, 30 * math.sqrt(space.eps)), 10 * _BLURRED)
        errors += [blur] if space.places and blur > allowed else []
    if math.sqrt(extent) <= vanishing**1.5 * control.first_extent:
        now, past = space.dots(dual=[(sizes[n:], sizes[n:]), (peak[n:], peak[n:])])
        errors = [] if now <= _NOTHING**2 * past else errors
    error = max([math.sqrt(_ratio(entrywise, count)), *errors])
    if error < _BLURRED and (blur := _coupling_blur(space, steps, trial, length)) > _BLURRED:
        return blur
    return error


def _coupling_blur(space: Space, steps: Steps, trial: Terms, length: float) -> float:
    """The share of x that is lost where an operator mixes entries whose units are far apart."""
    mixing = [t for t in space.split if t.map is None and space.coupled_dims(t) != ()]
    if not mixing or not length:
        return 0.0
    sizes = space.pooled(trial.points.abs(), space.dual) * space.mask(mixing)[space.n :]
    lost = space.adjoint(sizes * torch.finfo(space.dtype).eps)
    return math.sqrt(space.dots((lost, lost / steps.rho))[0] / length)


def _has_no_pull(space: Space, control: Control, trial: Terms, vanishing: float) -> bool:
    """Whether the penalties' subgradients have vanished. With B = 0, any feasible x will do."""
    penalties = space.mask(term for term in space.places if not term.op.is_constraint)
    pulls = torch.cat([trial.normal, trial.y]) * penalties
    pull = math.sqrt(space.dots((pulls, pulls))[0])
    control.pull = max(control.pull, pull)
    return pull <= vanishing * control.pull


def _ratio(part: float, whole: float) -> float:
    if not part:
        return 0.0
    return part / whole if 0 < whole < math.inf and part < math.inf else math.inf


def rounding_floor(space: Space, field: Field, trial: Terms, compliance: Tensor) -> Tensor:
    """For each entry of the residual, how much of it the rounding of x and y explains.

    It changes each entry by a small share of itself, and scales the effect down to rounding. A
    share as small as rounding would take a kink in the loss for noise. `compliance` is how far a
    force moves each entry against the loss's curvature: by that, rounding moves an x of zero too.
    """
    generator, share = torch.Generator().manual_seed(0), max(1e-3, 8 * space.eps)
    effect = sizes_of_terms(trial)
    forces, values = effect.split([space.n, space.m])
    slack = forces * compliance * share
    for _ in range(4):
        signs = space.signs(generator)
        x = torch.addcmul(trial.x, trial.x, signs, value=share)
        change = (field.at(x) - trial.field).nan_to_num_(0, 0, 0).abs_().div_(share)
        if space.m:
            y = trial.y * random_signs([space.m], generator).to(trial.y)
            change += space.adjoint(y).abs()
            moved = space.image(x + slack * signs) - trial.image
            values.copy_(values.maximum(moved.abs_().div_(share)))
        forces.copy_(forces.maximum(change))
    return effect.maximum(_COUPLED_ULPS * _shared(space, effect)).mul_(_ULPS * space.eps)


def _shared(space: Space, sizes: Tensor) -> Tensor:
    """For an entry that an operator couples with others, their mean size. For any other, zero."""
    # A linear constraint's normal is right entry by entry, and may hold entries of any units.
    exact = [term for term in space.merged if isinstance(term.op, AffineSet | HalfSpace)]
    coupling = [t for t in space.places if space.coupled_dims(t) != () and t not in exact]
    if not coupling:
        return torch.zeros_like(sizes)
    primal, dual = sizes.split([space.n, space.m])
    means = torch.cat([space.pooled(primal, space.primal), space.pooled(dual, space.dual)])
    return means.mul_(space.mask(coupling))
