"""The problem with no constraint and no kink, in x = (w, b, t).

With λ = ‖w‖ + t, the constraint is the exact penalty 2·radius·max(−t, 0). As max(u, 0) is
(u + |u|) / 2, all that is then not smooth is ‖w‖ and a sum Σ c |u|, where u lists x and then the
samples' z − flip_cost·λ. Each |u| becomes √(u² + ε²).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.problems.robust._hessian import Hessian, pull
from torch_sps.problems.robust._problem import Model, RobustProblem, logistic_loss

#: Each kind of kink may change the objective by about `level`. Few samples lie near theirs, so
#: those can be this many times wider. The cone's is narrower, since it shifts every sample's.
_SAMPLES, _CONE = 100.0, 0.1
#: A weight within this many ε of zero is zero: its subgradient is then below 0.999 of the limit.
_ZERO = 20.0


class Point(NamedTuple):
    x: Tensor
    margins: Tensor
    value: float
    #: ‖w‖, u and |u|, all as smoothed.
    norm: float
    u: Tensor
    roots: Tensor


class Smoothed:
    def __init__(self, problem: RobustProblem) -> None:
        self.problem, self._width = problem, problem.features.shape[1]
        self._flip_cost = problem.flip_cost if problem.has_flips else 0.0
        shares = problem.shares
        of_x = shares.new_full((self._width + 2,), problem.l1)
        of_x[-2], of_x[-1] = 0.0, problem.radius
        self._costs = torch.cat([of_x, shares / 2 * problem.has_flips])
        self._columns = problem.features.gram_diagonal(shares).sqrt_()  # their root mean squares

    def sharpen(self, level: float) -> None:
        """Choose the ε. Rounding weights to zero must cost no more than `level` either."""
        d, l1, radius = self._width, self.problem.l1, self.problem.radius
        widths = torch.full_like(self._costs, _SAMPLES * level)
        widths[:d] = math.sqrt(level / d) / _ZERO / self._columns
        widths[:d].clamp_(max=level / (d * l1) if l1 else 1.0)
        widths[d + 1] = cone = _CONE * level / (radius or 1.0)
        self._squares = widths.square_()
        self._apex = min(cone, math.sqrt(level) / (float(self._columns.max()) or 1.0))

    def at(self, x: Tensor, margins: Tensor) -> Point:
        norm, k = math.hypot(float(x[:-2].norm()), self._apex), len(x)
        u = torch.cat([x, margins - self._flip_cost * (norm + float(x[-1]))])
        roots = torch.addcmul(self._squares, u, u).sqrt_()
        kinks = self._costs @ roots + self._costs[k:] @ u[k:]
        value = float(self.problem.shares @ logistic_loss(margins) + kinks)
        return Point(x, margins, value + self.problem.radius * norm, norm, u, roots)

    def derivatives(self, point: Point, signs: Tensor) -> tuple[Tensor, Hessian, Tensor]:
        """The gradient, the Hessian, and each kink's curvature, given estimates of sign(u)."""
        problem, k, kappa = self.problem, len(point.x), self._flip_cost
        slopes, errors = point.u / point.roots, (-point.margins).sigmoid_()
        bends = (1 - signs * slopes).div_(point.roots)
        forces, stiffness = self._costs * slopes, self._costs * bends
        flipped = forces[k:] + self._costs[k:]
        of_lam = problem.radius - kappa * float(flipped.sum())
        lam_gradient = self.lam_gradient(point)
        gradient = pull(problem, problem.labels * (flipped - problem.shares * errors))
        gradient += forces[:k].add_(lam_gradient, alpha=of_lam)
        gradient[-1] -= problem.radius

        # The cone's multiplier has two estimates, which agree at a solution.
        across = max(of_lam, problem.radius * (1 - float(signs[k - 1]))) / point.norm
        radial, diagonal = lam_gradient.clone(), stiffness[:k]
        radial[-1] = 0
        diagonal[:-2] += across
        with_lam = pull(problem, problem.labels * stiffness[k:]) if kappa else 0 * radial
        basis = torch.stack([with_lam, lam_gradient, radial])
        along_lam = kappa**2 * float(stiffness[k:].sum())
        mix = basis.new_tensor([[0, -kappa, 0], [-kappa, along_lam, 0], [0, 0, -across]])
        weights = torch.addcmul(stiffness[k:], problem.shares, errors * (1 - errors))
        return gradient, Hessian(problem, weights, diagonal, basis, mix), bends

    def lam_gradient(self, point: Point) -> Tensor:
        gradient = point.x / point.norm
        gradient[-2], gradient[-1] = 0, 1
        return gradient

    def change_in_u(self, point: Point, step: Tensor, of_margins: Tensor) -> Tensor:
        return torch.cat([step, of_margins - self._flip_cost * (self.lam_gradient(point) @ step)])

    def model(self, point: Point) -> Model:
        """With exact zeros where only the smoothing keeps a weight from being one."""
        w = point.x[:-2]
        is_kept = w.square() > _ZERO**2 * self._squares[: len(w)] * bool(self.problem.l1)
        return Model(w.where(is_kept & (float(w.norm()) > self._apex), 0.0), float(point.x[-2]))
