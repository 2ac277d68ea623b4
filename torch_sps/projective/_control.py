"""The decisions of `ProjectiveSplitting`: its step size, its acceleration, and when to stop.

They depend on norms of gradients and iterates alone, so the ranks of a parallel run agree on them.
"""

import math
from dataclasses import dataclass

#: A trial passes if ⟨z − x, y − w⟩ ≥ MARGIN·‖z − x‖²/ρ, which any ρ ≤ (1 − MARGIN)/L ensures.
MARGIN = 0.1
#: The default τ over ρ.
TAU_RATIO = 5.0

# ρ is steered until the bend ρ‖B(z) − B(x)‖/‖z − x‖ is 1. The test above cannot do that job:
# a bilinear game passes it with any ρ, but moves ever more slowly.
_WORST_BEND = 3.0
_FIRST_GROWTH, _GROWTH, _DECLINE = 4.0, 1.03, 0.7

_SHORTEST_EPOCH = 40
_IDLE_EPOCHS = 4  # after so many, the slower kind of acceleration is tried again
_BLOW_UP = 3.0  # momentum restarts when the residual is this many times its best in the run
_SETBACK = 10.0  # and is given up when the residual is this many times that of the last epoch
_DECAY = 0.2  # an anchor is renewed when the residual has fallen to this share

_ROUNDING_BAND = 1000.0  # how far above our estimate the noise in a user's gradient may be
_PATIENCE = 100


@dataclass
class Control:
    """Plain numbers that the optimizer keeps in its parameter groups, for checkpoints."""

    iteration: int = 0
    status: str = "running"
    residual: float = math.inf
    largest_gradient: float = 0.0
    best_residual: float = math.inf
    best_iteration: int = 0

    last_rho: float = 1.0
    next_rho: float = 1.0
    largest_rho: float = 0.0
    #: Whether ρ has yet to meet the problem's curvature, and so may grow fast.
    warming: bool = True

    #: The largest ‖x_{n+1}‖ so far, over the tensors that have duals.
    extent: float = 0.0

    anchored: bool = False
    run_length: int = 0
    #: The run's first residual if it is anchored, and otherwise its best.
    run_mark: float = math.inf
    epoch_start: int = 0
    epoch_best: float = math.inf
    last_epoch_best: float = math.inf
    #: The epochs since the last change of kind, and the other kind's rate before it.
    streak: int = 0
    other_rate: float = 0.0

    def reject(self, bend: float, passed: bool, adaptive: bool) -> bool:
        """Whether a trial with `next_rho` has failed. If so, shrink that."""
        if passed and math.isfinite(bend) and not (adaptive and bend > _WORST_BEND):
            self.last_rho = self.next_rho
            self.largest_rho = max(self.largest_rho, self.last_rho)
            return False
        excess = bend if math.isfinite(bend) else 10.0
        self.next_rho /= min(max(excess, 2.0), 100.0) if adaptive else 2.0
        self.warming = False
        return True

    def adapt(self, bend: float, extent: float, pull: float) -> None:
        """Choose the next ρ, given the norms of x_{n+1} and the duals where there are any."""
        self.extent = max(self.extent, extent)
        self.warming = self.warming and bend < 1 / _FIRST_GROWTH
        most = _FIRST_GROWTH if self.warming else _GROWTH
        growth = min(most, max(_DECLINE, 1 / bend)) if bend else most
        if pull and self.extent:
            # A nearly linear loss sets no limit, but τw should not dwarf the iterate.
            growth = min(growth, max(1 / most, self.extent / (TAU_RATIO * self.last_rho * pull)))
        self.next_rho = self.last_rho * (growth if self.status == "running" else min(growth, 1.0))

    def acceleration(self, uphill: bool) -> tuple[float, float]:
        """How much of the travel (this step plus the memory) to remember, and how much to add.

        Nesterov's momentum speeds up minimization, but excites the rotation of a game. Halpern's
        anchoring, a pull back to where the run began, damps rotation but slows descent. Each gets
        epochs of growing length, and the one that reduced the residual faster gets most of them.
        """
        self.run_length += 1
        count = self.run_length
        if self.anchored:
            self.run_mark = self.residual if count == 1 else self.run_mark
            restart = self.residual < _DECAY * self.run_mark
        else:
            self.run_mark = min(self.run_mark, self.residual)
            restart = uphill or self.residual > _BLOW_UP * self.run_mark
        if self._close_epoch() or restart:
            self.run_length, self.run_mark = 0, math.inf
            return 0.0, 0.0
        if self.anchored:
            return count / (count + 1), -1 / (count + 1)
        return count / (count + 3), count / (count + 3)

    def _close_epoch(self) -> bool:
        """If an epoch is over, choose the next one's kind. Return whether to restart."""
        length = self.iteration - self.epoch_start
        planned = max(_SHORTEST_EPOCH, self.epoch_start // 3)
        if 2 * length > planned:
            self.epoch_best = min(self.epoch_best, self.residual)
        setback = not self.anchored and self.residual > _SETBACK * self.last_epoch_best
        if length < planned and not setback:
            return False
        level = max(self.residual if setback else self.epoch_best, 1e-300)
        rate = math.log(self.last_epoch_best / level) / length
        self.streak += 1
        was = self.anchored
        if setback or rate < self.other_rate or self.streak > _IDLE_EPOCHS:
            self.anchored, self.other_rate, self.streak = not self.anchored, rate, 0
        self.epoch_start, self.epoch_best, self.last_epoch_best = self.iteration, math.inf, level
        return was or self.anchored

    def judge(self, residual: float, tolerance: float, size: float, eps: float) -> None:
        """Set `status` from this iteration's residual, for an iterate of norm `size`."""
        self.iteration += 1
        self.residual = residual
        if residual < self.best_residual:
            self.best_residual, self.best_iteration = residual, self.iteration
        if not math.isfinite(size):
            raise RuntimeError("The parameters grow without bound: the problem has no solution.")
        floor = eps * size / self.last_rho
        idle = self.iteration - self.best_iteration > max(_PATIENCE, self.iteration // 2)
        noise = _ROUNDING_BAND * (floor + eps * self.largest_gradient)
        # A collapsing ρ raises the floor too, as it does at a kink.
        steady = self.last_rho > 1e-3 * self.largest_rho
        vanished = idle and self.last_rho < 1e-14 * self.largest_rho
        if residual <= tolerance * min(1.0, self.largest_gradient):
            self.status = "tolerance"
        elif residual > (noise if idle else floor) and not vanished:
            self.status = "running"
        elif steady or residual <= eps ** (1 / 3) * max(1.0, self.largest_gradient):
            self.status = "rounding"
        else:
            raise RuntimeError(
                f"The step size has collapsed to {self.last_rho:.1e} with the residual still at "
                f"{residual:.1e}. The closure must be smooth and give the same gradient at the "
                "same point: move non-smooth terms into `regularizers`, and use SPS for "
                "minibatches or dropout. If it is, check that the constraints can all be met."
            )
