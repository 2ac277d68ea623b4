"""A term's operator h as the multipliers use it, on flat arrays."""

import numpy as np
import torch

from torch_sps.lagrangian._arrays import Numbers, Places, clip
from torch_sps.prox import Prox
from torch_sps.prox.elementwise import Interval
from torch_sps.prox.numerics import onto_capped_simplex
from torch_sps.prox.risks import Risk

#: A displacement of this share of a point stays on one piece of h, and has eight digits left.
_NUDGE = 1e-8


class Operator:
    """Any convex h, through its prox."""

    #: A factor on the rule's gains.
    speed = 1.0
    #: A penalty's y moves by addition below this share of its slope, and by factors above it.
    knee = 1.0
    #: How many entries must have come before any can move.
    quorum = 1

    def __init__(self, op: Prox, shape: tuple[int, ...], are_alike: bool) -> None:
        op.check_shape(shape)
        self.op, self.shape = op, shape
        self.couples = bool(op.coupled_dims(len(shape)))
        #: Whether the entries share one scale, since they are alike or the operator couples them.
        self.is_pooled = self.couples or are_alike

    def start(self) -> np.ndarray:
        """The multipliers before the first update."""
        return np.zeros(self.shape).ravel()

    def ascend(
        self,
        y: np.ndarray,
        at: Places,
        value: Numbers,
        steps: Numbers,
        mean: np.ndarray,
        margin: Numbers,
    ) -> tuple[Numbers, Numbers]:
        """The prox of σh* at y + σ·value, and the point x at which that is a subgradient of h.

        By Moreau's identity, with t = value + y/σ, they are σ (t − x) and x = prox of h/σ at t.
        `value`, the `steps` σ and the results are for the entries `at`. The others are at `mean`.
        A box aims inside its bounds by the `margin`.
        """
        sigma = np.full_like(y, np.sqrt(np.mean(np.square(steps))))
        if not self.couples:
            sigma[at] = steps
        t = mean.copy()
        t[at] = value
        t += y / sigma
        tau = 1 / sigma[0] if self.couples else 1 / sigma
        moved = sigma * (t - self.prox(t, tau))
        # The x at `mean` is steadier than the one at `value`.
        return moved[at], self.prox(mean + moved / sigma, tau)[at]

    def nearest(self, x: np.ndarray, at: Places) -> Numbers:
        """The entries `at` of the nearest point at which h is finite."""
        return (self.prox(x, 1.0) if self.op.is_constraint else x)[at]

    def prox(self, t: np.ndarray, tau: float | np.ndarray) -> np.ndarray:
        steps = (
            torch.from_numpy(tau).view(self.shape) if isinstance(tau, np.ndarray) else float(tau)
        )
        return self.op(torch.from_numpy(t).view(self.shape), steps).numpy().ravel()

    def slope(self, x: np.ndarray) -> float:
        """The mean size of a penalty's subgradient at x."""
        tau = _NUDGE * (np.abs(x).max() or 1.0)
        return float(np.abs(x - self.prox(x, tau)).mean() / tau)


class Bounds(Operator):
    """A box, which is most terms. It costs nothing for the entries that a batch does not have."""

    def __init__(self, op: Interval, shape: tuple[int, ...], are_alike: bool) -> None:
        super().__init__(op, shape, are_alike)
        like = torch.zeros((), dtype=torch.float64, device="cpu")
        self.lower, self.upper = (np.broadcast_to(b, shape).ravel() for b in op._bounds(like))

    def ascend(
        self,
        y: np.ndarray,
        at: Places,
        value: Numbers,
        steps: Numbers,
        mean: np.ndarray,
        margin: Numbers,
    ) -> tuple[Numbers, Numbers]:
        t = value + y[at] / steps
        lower, upper = self.lower[at], self.upper[at]
        margin = clip(margin, 0.0, (upper - lower) / 4)
        x = clip(t, lower + margin, upper - margin)
        return steps * (t - x), x

    def nearest(self, x: np.ndarray, at: Places) -> Numbers:
        return clip(x[at], self.lower[at], self.upper[at])


class Shares(Operator):
    """A worst case, whose multipliers are shares. Each takes a step in proportion to its size."""

    # Shares start at the right size, so they can be slow, which keeps the batches' noise out. A
    # low knee leaves easy groups little of the weight. One share alone has none to trade with.
    speed, knee, quorum = 1 / 3, 0.1, 2

    def __init__(self, op: Risk, shape: tuple[int, ...], are_alike: bool) -> None:
        super().__init__(op, shape, are_alike)
        size = int(np.prod(shape))
        self._even, self._cap = op.weight / size, op.weight * op._cap(size)

    def start(self) -> np.ndarray:
        return super().start() + self._even

    def ascend(
        self,
        y: np.ndarray,
        at: Places,
        value: Numbers,
        steps: Numbers,
        mean: np.ndarray,
        margin: Numbers,
    ) -> tuple[Numbers, Numbers]:
        # The entries that are present share out what they had.
        moved = y[at] + steps * value
        rows, each = torch.from_numpy(moved[None]), torch.from_numpy(steps[None])
        shares = onto_capped_simplex(rows, float(y[at].sum()), self._cap, each)[0].numpy()
        return shares, (moved - shares) / steps

    def slope(self, x: np.ndarray) -> float:
        return self._even


def build(op: Prox, shape: tuple[int, ...], are_alike: bool) -> Operator:
    if isinstance(op, Interval):
        return Bounds(op, shape, are_alike)
    if isinstance(op, Risk) and op.weight and 1 < op._slice_size(shape) == np.prod(shape):
        return Shares(op, shape, are_alike)
    return Operator(op, shape, are_alike)
