"""What the callbacks share."""

import contextlib
from collections.abc import Iterable

from torch.optim import Optimizer

from torch_sps.foundation.checkpoint import unwrapped
from torch_sps.solution.optimizer import SplittingOptimizer


def splitting_optimizers(optimizers: Iterable[Optimizer]) -> list[SplittingOptimizer]:
    """Those that have a `solution()`, out of their trainer's wrappers."""
    inner = [unwrapped(optimizer) for optimizer in optimizers]
    found = [optimizer for optimizer in inner if isinstance(optimizer, SplittingOptimizer)]
    if not found:
        raise TypeError(
            "SolutionCallback needs an optimizer with solution(), such as SPSAdam, but the trainer "
            f"has {[type(optimizer).__name__ for optimizer in inner]}. Pass one, or drop it."
        )
    return found


def enter_solutions(optimizers: Iterable[Optimizer]) -> contextlib.ExitStack:
    """Enter each `solution()`, until the result is closed."""
    with contextlib.ExitStack() as stack:
        for optimizer in splitting_optimizers(optimizers):
            stack.enter_context(optimizer._at_solution())
        return stack.pop_all()
