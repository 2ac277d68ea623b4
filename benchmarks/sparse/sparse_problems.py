"""Large fits with a few unknowns in each residual. Each has its pattern by hand, for SciPy."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor


class Fit(NamedTuple):
    start: Tensor
    residuals: Callable[[Tensor], Tensor]
    #: For each residual, the unknowns that it may depend on. A negative number stands for none.
    columns: Tensor

    def pattern(self) -> scipy.sparse.csr_array:
        rows, places = (self.columns >= 0).nonzero().unbind(1)
        entries = np.ones(len(rows)), (rows.numpy(), self.columns[rows, places].numpy())
        return scipy.sparse.csr_array(entries, (len(self.columns), len(self.start)))


def _relative(poses: Tensor, i: Tensor, j: Tensor) -> Tensor:
    return _turned(poses[j] - poses[i], poses[i, 2])


def _turned(moves: Tensor, angles: Tensor) -> Tensor:
    (x, y, turn), cos, sin = moves.unbind(1), angles.cos(), angles.sin()
    return torch.stack([cos * x + sin * y, cos * y - sin * x, turn], 1)


def _pose_graph(poses: Tensor, i: Tensor, j: Tensor, seen: Tensor, roots: Tensor) -> Fit:
    """The first pose is fixed. `roots` are those of the edges' information matrices."""

    def residuals(flat: Tensor) -> Tensor:
        every = torch.cat([poses[:1], flat.view(-1, 3)])
        x, y, turn = _turned(_relative(every, i, j) - seen, seen[:, 2]).unbind(1)
        errors = torch.stack([x, y, (turn + math.pi).remainder(math.tau) - math.pi], 1)
        return (roots * errors[:, None]).sum(2).flatten()

    columns = (3 * torch.stack([i, j], 1)[..., None] + torch.arange(-3, 0)).flatten(1)
    return Fit(poses[1:].flatten(), residuals, columns.repeat_interleave(3, 0))


def intel() -> Fit:
    """The pose graph of the Intel Research Lab in Seattle, from $TORCH_SPS_DATA/intel.g2o."""
    lines = (Path(os.environ.get("TORCH_SPS_DATA", ".")) / "intel.g2o").read_text().splitlines()
    poses, edges = (
        torch.tensor(np.loadtxt(line.split(maxsplit=1)[1] for line in lines if kind in line))
        for kind in ("VERTEX_SE2", "EDGE_SE2")
    )
    information = edges[:, 5:][:, [0, 1, 2, 1, 3, 4, 2, 4, 5]].view(-1, 3, 3)
    roots = torch.linalg.cholesky(information).mT
    i, j = edges[:, :2].long().T
    return _pose_graph(poses[:, 1:], i, j, edges[:, 2:5], roots)


def laps(unknowns: int, seed: int = 0) -> Fit:
    """A robot drives in circles, and now and then knows a place again. It starts from odometry."""
    rng, count, lap = np.random.default_rng(seed), unknowns // 3 + 1, 100
    every, angle = torch.arange(count), torch.arange(count).double() * (math.tau / lap)
    truth = torch.stack([16 * angle.sin(), -16 * angle.cos(), angle], 1)
    i, j = torch.cat([every[:-1], every[:-lap:10]]), torch.cat([every[1:], every[lap::10]])
    sigma = torch.tensor([0.05, 0.005, 0.005]).double()
    seen = _relative(truth, i, j) + sigma * torch.tensor(rng.standard_normal((len(i), 3)))
    headings = seen[: count - 1, 2].cumsum(0) - seen[: count - 1, 2]
    start = torch.cat([truth[:1], _turned(seen[: count - 1], -headings)]).cumsum(0)
    return _pose_graph(start, i, j, seen, (1 / sigma).diag().expand(len(i), 3, 3))


def bundle(unknowns: int, seed: int = 0) -> Fit:
    """Cameras along a street, and points that four of them see. Nothing fixes the frame."""
    rng, cameras = np.random.default_rng(seed), max(unknowns // 100, 6)
    points = (unknowns - 7 * cameras) // 3

    def draw(*sizes: float, count: int) -> Tensor:
        return torch.tensor(rng.standard_normal((count, len(sizes))) * sizes)

    # Three angles, a place and a focal length.
    lenses = draw(0.05, 0.05, 0.05, 0.2, 0.5, 0.5, 20, count=cameras)
    lenses[:, 3] += torch.arange(cameras)
    lenses[:, 6] += 500
    first = torch.arange(points) * (cameras - 3) // points
    places = draw(1.5, 1.5, 1.0, count=points) + torch.tensor([1.5, 0, 8])
    places[:, 0] += first
    lens, place = (first[:, None] + torch.arange(4)).flatten(), torch.arange(4 * points) // 4

    def pixels(flat: Tensor) -> Tensor:
        own = flat[: 7 * cameras].view(-1, 7)[lens]
        ray, axis = flat[7 * cameras :].view(-1, 3)[place] - own[:, 3:6], own[:, :3] / 2
        across = torch.linalg.cross(axis, ray)  # Cayley's rotation
        bent = across + torch.linalg.cross(axis, across)
        ray = ray + 2 * bent / (1 + axis.square().sum(1, keepdim=True))
        return (own[:, 6:] * ray[:, :2] / ray[:, 2:]).flatten()

    truth = torch.cat([lenses.flatten(), places.flatten()])
    seen = pixels(truth) + draw(0.5, count=2 * len(lens)).flatten()
    errors = (
        draw(0.02, 0.02, 0.02, 0.1, 0.1, 0.1, 10, count=cameras),
        draw(0.2, 0.2, 0.5, count=points),
    )
    columns = torch.cat(
        [7 * lens[:, None] + torch.arange(7), 7 * cameras + 3 * place[:, None] + torch.arange(3)], 1
    )
    start = truth + torch.cat([error.flatten() for error in errors])
    return Fit(start, lambda flat: pixels(flat) - seen, columns.repeat_interleave(2, 0))


def bratu(unknowns: int, seed: int = 0) -> Fit:
    """Δu + λ·exp(u) = 0 on the unit square, with u = 0 on its edge."""
    side, load = math.isqrt(unknowns), np.random.default_rng(seed).uniform(4, 6.5)

    def stencil(grid: Tensor, outside: int) -> list[Tensor]:
        u = torch.nn.functional.pad(grid.view(side, side), (1, 1, 1, 1), value=outside)
        return [u[1:-1, 1:-1], u[:-2, 1:-1], u[2:, 1:-1], u[1:-1, :-2], u[1:-1, 2:]]

    def residuals(flat: Tensor) -> Tensor:
        centre, *around = stencil(flat, 0)
        return ((sum(around) - 4 * centre) * (side + 1) ** 2 + load * centre.exp()).flatten()

    columns = torch.stack(stencil(torch.arange(side**2), -1), -1).flatten(0, 1)
    return Fit(torch.zeros(side**2, dtype=torch.float64), residuals, columns)
