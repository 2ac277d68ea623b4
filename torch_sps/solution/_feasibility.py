"""Finds a point of a subspace that lies in several sets, from their projections alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.solution._joint import Placed
from torch_sps.solution._structure import Pattern

_MOST_STEPS = 500
_PATIENCE = 40  # steps allowed for halving the distance
_SLACK = 32  # machine epsilons that a projection may lose
_NEAR_ENOUGH = 1e-13  # a relative distance that is never worth giving up structure for


class Attempt(NamedTuple):
    start: Tensor
    pattern: Pattern
    sets: Sequence[Placed]
    reach: float  # how far from the start the search may go
    steps: int = _MOST_STEPS


class Found(NamedTuple):
    point: Tensor
    feasible: bool


def pull(x: Tensor, sets: Sequence[Placed]) -> tuple[Tensor, float]:
    """Σ (P_i x − x) and Σ ‖P_i x − x‖², over the projections P_i onto the sets."""
    total, squares = torch.zeros_like(x), 0.0
    for term in sets:
        seen = term.read(x)
        move = term.project(seen) - seen
        term.write(total, term.read(total) + move)
        squares += float(move.square().sum())
    return total, squares


def intersect(attempt: Attempt, eps: float) -> Found:
    """The best point met on the way from the start to the sets, within the pattern and the reach.

    Every point u of the sets has ⟨Σ(P_i x − x), u − x⟩ ≥ Σ‖P_i x − x‖². Each step projects x onto
    that half-space and the one that the last step left, within the pattern. This is exact at once
    for a half-space, is conjugate gradients for an affine set, and never recedes from a solution.
    `eps` is the precision that the result will be stored in.
    """
    start, pattern, sets, reach, steps = attempt
    x = best = pattern.project(start)
    size = float(start.norm())
    noise = _SLACK * torch.finfo(start.dtype).eps * size
    least = milestone = math.inf
    step, deadline = torch.zeros_like(x), 0
    for count in range(min(steps, _MOST_STEPS)):
        direction, squares = pull(x, sets)
        distance = math.sqrt(squares)
        if distance < least:
            best, least = x, distance
        elif least <= noise:
            break
        if least < milestone / 2:
            milestone, deadline = least, count + _PATIENCE
        if least <= eps * size / 16 or count >= deadline:
            break
        direction = pattern.project(direction)
        if (undoing := float(direction @ step)) < 0:
            direction -= undoing / float(step @ step) * step
        step = squares / (direction @ direction) * direction
        x = x + step
        if not (x - start).norm() <= reach:  # also when there is no direction left, and x is NaN
            break
    return Found(best, least <= max(_SLACK * eps, _NEAR_ENOUGH) * size)


def obstacles(x: Tensor, pattern: Pattern, sets: Sequence[Placed]) -> Tensor:
    """How hard the pattern holds against the sets, at each entry."""
    x = pattern.project(x)
    for _ in range(10):  # plain steps let the pull that can be satisfied die down
        direction, _ = pull(x, sets)
        allowed = pattern.project(direction)
        x = x + allowed / len(sets)
    return (direction - allowed).abs()
