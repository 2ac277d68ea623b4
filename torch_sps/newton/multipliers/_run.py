"""What is remembered from step to step, and when a run has come to its end."""

import dataclasses
import math
from typing import Any, NamedTuple

from .._base import NOISE, ROUNDING, RUNNING, STALLED, TOLERANCE

FIRST_DAMPING = 1e-8
#: A step that promises less than this share of the objective is the last.
_NEGLIGIBLE = 1e-14
#: The model's error up to which its solution counts, unless the precision is coarser.
_SOLVED = 1e-9
#: Steps in a row without a record: at the level of rounding, above it, and for a changing closure.
_PATIENCE_AT_ROUNDING, _PATIENCE, _PATIENCE_WITH_NOISE = 2, 10, 100
#: Steps along directions that are too flat for the precision, while the decrement does not halve.
_PATIENCE_WHEN_FLAT = 50
#: A gain counts as a record if it is this share of the decrement. Along a kink it is less.
_CRAWL = 1e-7
#: The keys in the state that the rest of the family has too.
_SHARED = ("step", "status")


class Evidence(NamedTuple):
    """What a step found out. Sums are in the loss's units."""

    #: What the undamped model promised, plus what the gradient at the step's end adds to that.
    decrement: float
    #: An upper bound on the change of the objective.
    change: float
    #: How well the model was solved.
    error: float
    #: The loss and the regularizers' work, and the same as the sizes of x and the forces give it.
    objective: float
    energy: float
    #: The relative rounding error of the loss and the parameters.
    epsilon: float
    #: The user's own test, if there is one.
    within_tolerance: bool | None
    #: Whether the Hessian's curvature along the step was less than its rounding error.
    is_flat: bool
    #: Whether the step was as good as zero beside the largest x of the run.
    vanished: bool


@dataclasses.dataclass
class Run:
    """All of the state but the duals, as plain values."""

    step: int = 0
    status: int = RUNNING
    #: λ, the multiple of the metric that is added to the Hessian.
    damping: float = FIRST_DAMPING
    extent: float = 0.0
    # Of the last step.
    loss: float = math.inf
    decrement: float = math.inf
    error: float = math.inf
    #: The most error that the next model may be left with.
    ceiling: float = 1.0
    trials: int = 0
    solver_iterations: int = 0
    # The loss and a checksum where it ended, which tell whether the problem is still the same.
    end_loss: float = math.inf
    end_checksum: float = math.inf
    # Records, the objective's change since it last set one, and the steps since any was set.
    least_decrement: float = math.inf
    least_error: float = math.inf
    level: float = 0.0
    idle_steps: int = 0
    flat_steps: int = 0
    # The same across closures that change from step to step.
    least_noisy_loss: float = math.inf
    noisy_steps: int = 0

    @classmethod
    def read(cls, state: dict[str, Any]) -> "Run":
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: state[_key(name)] for name in names if _key(name) in state})

    def written(self) -> dict[str, Any]:
        return {_key(name): value for name, value in vars(self).items()}

    def begin(self, loss: float, checksum: float, epsilon: float) -> None:
        """An ended run stays ended, unless the closure or the parameters have changed."""
        self.step, self.loss = self.step + 1, loss
        pairs = (loss, self.end_loss), (checksum, self.end_checksum)
        if all(math.isclose(*pair, rel_tol=4 * epsilon) for pair in pairs):
            return
        if self.status != RUNNING or loss < self.least_noisy_loss:
            self.least_noisy_loss, self.noisy_steps = loss, 0
        else:
            self.noisy_steps += 1
        self.status, self.idle_steps, self.flat_steps, self.level = RUNNING, 0, 0, 0.0
        self.least_decrement = self.least_error = math.inf

    def judge(self, found: Evidence) -> None:
        # The error that a rough solution leaves may be what keeps the decrement up.
        self.ceiling = 1.0 if found.decrement < self.decrement / 2 else max(found.error / 10, 1e-9)
        self.decrement, self.error, self.level = (
            found.decrement,
            found.error,
            self.level + found.change,
        )
        blur = 4 * found.epsilon * found.objective
        self.idle_steps += 1
        self.flat_steps += found.is_flat
        if found.decrement < self.least_decrement / 2:
            self.least_decrement, self.idle_steps, self.flat_steps = found.decrement, 0, 0
        if _SOLVED < found.error < self.least_error / 2:
            self.least_error, self.idle_steps = found.error, 0
        if self.level < -blur - found.epsilon**2 * found.energy - _CRAWL * found.decrement:
            self.level, self.idle_steps = 0.0, 0
        elif not self.is_solved(found.epsilon):
            self.level = 0.0  # the objective of an infeasible point says nothing

        negligible = _NEGLIGIBLE * min(found.objective, found.energy) + 1e-28 * found.energy
        settled = found.decrement <= negligible or found.vanished
        # Rounding x costs the second term, and the model's own error the third.
        grain = (16 * found.epsilon) ** 2 + 1e-24
        rounded = settled or found.decrement <= 4 * blur + grain * found.energy
        solved = self.is_solved(found.epsilon)
        if solved and (settled if found.within_tolerance is None else found.within_tolerance):
            self.status = TOLERANCE
        elif solved and rounded and self.idle_steps >= _PATIENCE_AT_ROUNDING:
            self.status = ROUNDING
        elif self.idle_steps >= _PATIENCE or self.flat_steps >= _PATIENCE_WHEN_FLAT:
            self.status = STALLED
        elif self.noisy_steps >= _PATIENCE_WITH_NOISE:
            self.status = NOISE

    def is_solved(self, epsilon: float) -> bool:
        """Whether the last model was."""
        return self.error <= max(_SOLVED, min(epsilon, 1e-6))

    def complaint(self, epsilon: float) -> str | None:
        """The warning for a run that has just ended short of a solution."""
        if self.status == NOISE:
            return (
                "The closure's loss changes from step to step, and has stopped falling. Use the "
                "same data in every step, or use SPSAdam for minibatches."
            )
        if self.status != STALLED:
            return None
        if self.flat_steps >= _PATIENCE_WHEN_FLAT:
            return (
                "The run stalled short of a solution: the loss is too ill-conditioned for this "
                "precision. Use float64, or centre the data and drop redundant features."
            )
        if self.is_solved(epsilon):
            return (
                "The run stalled short of a solution: the loss does not follow its derivatives. If "
                'it has a kink (abs, max, a norm), make that term a regularizer, with a "map" if '
                "need be. Otherwise use float64."
            )
        return (
            f"The run stalled short of a solution, with a relative residual of {self.error:.0e}. "
            "Check that the constraints leave some room and that your own operators are convex. "
            'A large problem may need solver="cholesky", or ProjectiveSplitting.'
        )


def _key(name: str) -> str:
    return name if name in _SHARED else f"regularized_{name}"
