"""What the optimizers that end by themselves share: `converged`, and `solve()`."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from torch_sps.foundation.checkpoint import unwrapped
from torch_sps.foundation.endings import SOLVED, Status
from torch_sps.foundation.options import positive
from torch_sps.solution.optimizer import SplittingOptimizer

from .record import Record


@dataclasses.dataclass(frozen=True)
class Result:
    """How a call of `solve()` ended.

    Attributes:
        status: The optimizer's `status`. It is "running" if a limit stopped the run.
        steps: The steps that this call took.
        loss: The closure's loss at the answer, without the penalties. None if it gives none.
        error: What the last check compared with the tolerance; see the manual's "How a run ends".
    """

    status: Status
    steps: int
    loss: float | None
    error: float = math.inf

    @property
    def solved(self) -> bool:
        """Whether the parameters are a solution, to the tolerance or to rounding."""
        return self.status in SOLVED


class Solver(SplittingOptimizer):
    """An optimizer that has the whole problem in its closure, and decides when to stop."""

    _takes_maps = True
    #: Replaced by `_keep`, and never changed: a step works on a copy, so an error changes nothing.
    _record = Record()

    @property
    def status(self) -> Status:
        """How the run stands.

        - "running": there is more to do.
        - "tolerance": at a solution, to the tolerance.
        - "rounding": at a solution, as closely as this precision allows.
        - "stalled": no more progress, short of a solution. A warning has named the likely cause.
        - "noise": the closure changes from call to call. A warning has said so.
        """
        return self._status()

    @property
    def converged(self) -> bool:
        """Whether the run has ended, for the reason in `status`. Further steps are harmless."""
        return self.status != "running"

    def solve(
        self,
        closure: Callable[..., Any] | None = None,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        progress: bool = False,
    ) -> Result:
        """Step until the run ends, and leave the answer in the parameters.

        It always takes a step, so it notices a problem that has changed since the last call.

        Args:
            closure: As for `step()`.
            max_steps: The most steps to take.
            max_seconds: No step is begun after this time.
            progress: Show a progress bar, which needs tqdm.
        """
        if max_steps is not None and not positive("max_steps", max_steps).is_integer():
            raise ValueError(f"max_steps must be a whole number; got {max_steps!r}.")
        deadline = math.inf
        if max_seconds is not None and max_seconds != math.inf:
            deadline = time.monotonic() + positive("max_seconds", max_seconds, or_zero=True)
        counts: Iterable[int] = (
            itertools.count(1) if max_steps is None else range(1, int(max_steps) + 1)
        )
        for steps in _with_a_bar(counts, type(self).__name__) if progress else counts:  # noqa: B007
            self.step(closure)
            if self.converged or (
                deadline < math.inf and self._on_any_rank(time.monotonic() >= deadline)
            ):
                break
        status, error = self.status, float(np.max(self._record.error))
        self._leave_answer()
        return Result(status, steps, None if closure is None else self._final_loss(closure), error)

    def add_regularizer(self, group: Mapping[str, Any]) -> None:
        super().add_regularizer(group)
        self._reopen()

    def _problem_changed(self) -> None:
        self._reopen()

    def _reopen(self) -> None:
        self._keep(_record=Record())

    def _keep(self, **attributes: Any) -> None:
        """Assign to the optimizer itself, also from within Lightning's wrapper."""
        vars(unwrapped(self)).update(attributes)

    def _status(self) -> Status:
        raise NotImplementedError

    def _on_any_rank(self, verdict: bool) -> bool:
        """The ranks' clocks differ, and all must stop after the same step."""
        raise NotImplementedError

    def _leave_answer(self) -> None:
        """Write the solution to the parameters, if they hold something else."""

    def _final_loss(self, closure: Callable[..., Any]) -> float | None:
        raise NotImplementedError


def _with_a_bar(counts: Iterable[int], name: str) -> Iterable[int]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm(counts, desc=name, unit="step")
