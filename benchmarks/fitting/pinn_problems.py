"""Two physics-informed networks, written as their users write them: with `torch.autograd.grad`.

Each has a `network`, `residuals()`, whose squares sum to the usual loss (a mean for the equation
and one for the conditions), and `error()`, the relative L2 distance from the true solution.
"""

from itertools import pairwise
from math import pi

import numpy as np
import torch
from torch import Tensor, nn


def derivative(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


class Pinn:
    widths: tuple[int, ...]
    grid: Tensor
    truth: Tensor

    def __init__(self, seed: int, dtype: torch.dtype) -> None:
        torch.manual_seed(seed)
        layers = [m for pair in pairwise(self.widths) for m in (nn.Linear(*pair), nn.Tanh())]
        self.network, self.dtype = nn.Sequential(*layers[:-1]).to(dtype), dtype

    def misfits(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def residuals(self) -> list[Tensor]:
        return [misfit / len(misfit) ** 0.5 for misfit in self.misfits()]

    def loss(self) -> Tensor:
        equation, conditions = self.misfits()
        return equation.square().mean() + conditions.square().mean()

    @torch.no_grad()
    def error(self) -> float:
        u = self.network(self.grid.to(self.dtype))[:, 0]
        return float((u - self.truth).norm() / self.truth.norm())


class Poisson(Pinn):
    """−u″ = f on [−1, 1], zero at both ends: u = sin πx + 0.3 sin 4πx. 1,153 weights."""

    widths = (1, 32, 32, 1)

    def __init__(self, seed: int, dtype: torch.dtype = torch.float64) -> None:
        super().__init__(seed, dtype)
        x = torch.linspace(-1, 1, 200, dtype=dtype)[:, None]
        self.f = pi**2 * (pi * x).sin() + 4.8 * pi**2 * (4 * pi * x).sin()
        self.ends, self.x = x[[0, -1]], x.requires_grad_()
        self.grid = torch.linspace(-1, 1, 1001, dtype=torch.float64)[:, None]
        self.truth = ((pi * self.grid).sin() + 0.3 * (4 * pi * self.grid).sin())[:, 0]

    def misfits(self) -> tuple[Tensor, Tensor]:
        u_x = derivative(self.network(self.x), self.x)
        return derivative(u_x, self.x) + self.f, self.network(self.ends)


class Burgers(Pinn):
    """u_t + u u_x = ν u_xx on [−1, 1] × [0, 1], from −sin πx and zero at both ends. 2,241 weights.

    With ν = 0.01/π a shock forms at x = 0, so the 1,000 points crowd towards it.
    """

    widths = (2, 32, 32, 32, 1)
    viscosity = 0.01 / pi

    def __init__(self, seed: int, dtype: torch.dtype = torch.float64) -> None:
        super().__init__(seed, dtype)
        s, t = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(1000, dtype=dtype).T
        x = torch.sinh(4 * (2 * s - 1)) / np.sinh(4)
        self.points = torch.stack([x, t], 1).requires_grad_()
        x, t = torch.linspace(-1, 1, 60, dtype=dtype), torch.linspace(0, 1, 20, dtype=dtype)
        self.edge = torch.cat([torch.stack([x, 0 * x], 1), torch.cartesian_prod(x[[0, -1]], t)])
        self.on_edge = -(pi * self.edge[:, :1]).sin()
        self.grid = torch.cartesian_prod(torch.linspace(-1, 1, 256), torch.linspace(0, 1, 51))
        self.truth = self.exact(*self.grid.double().T)

    def misfits(self) -> tuple[Tensor, Tensor]:
        u = self.network(self.points)
        u_x, u_t = derivative(u, self.points).split(1, 1)
        u_xx = derivative(u_x, self.points)[:, :1]
        return u_t + u * u_x - self.viscosity * u_xx, self.network(self.edge) - self.on_edge

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        """The Cole–Hopf solution, by Gauss–Hermite quadrature."""
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(100))
        y = pi * (x[:, None] - (4 * self.viscosity * t[:, None]).sqrt() * nodes)
        shares = (weights.log() - y.cos() / (2 * pi * self.viscosity)).softmax(1)
        return -(shares * y.sin()).sum(1)
