"""For Lightning: `Trainer(callbacks=[SolutionCallback()])`."""

import contextlib
import functools
from typing import Any

from lightning.pytorch import Callback, Trainer

from torch_sps.integrations._shared import enter_solutions, splitting_optimizers
from torch_sps.regularizers import shards

__all__ = ["SolutionCallback"]


class SolutionCallback(Callback):
    """Validate and save at `solution()`, and leave it in the model when training ends.

    Every checkpoint then has the sparse, feasible weights that were validated, and still resumes
    exactly, because the optimizer's state carries the training weights. Distributed checkpoints
    cannot carry them, so with sharded parameters only `save_weights_only` ones are sparse.
    """

    def __init__(self) -> None:
        self._fitting = False  # afterwards the model holds a solution, or a loaded checkpoint
        self._shown = contextlib.ExitStack()

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        groups = [
            g for found in splitting_optimizers(trainer.optimizers) for g in found.param_groups
        ]
        sharded = any(shards.is_sharded(param) for group in groups for param in group["params"])
        self._fitting, save = True, trainer.save_checkpoint

        # No hook of a callback runs for a checkpoint of the weights alone.
        @functools.wraps(save)
        def save_solution(
            filepath: Any, weights_only: bool | None = None, *rest: Any, **named: Any
        ) -> None:
            as_is = sharded and not weights_only
            with contextlib.nullcontext() if as_is else enter_solutions(trainer.optimizers):
                save(filepath, weights_only, *rest, **named)

        trainer.save_checkpoint = save_solution

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        if self._fitting:
            self._shown = enter_solutions(trainer.optimizers)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._shown.close()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        for optimizer in splitting_optimizers(trainer.optimizers):
            optimizer.finalize()

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        self._detach(trainer)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._shown.close()
        self._detach(trainer)

    def _detach(self, trainer: Trainer) -> None:
        if self._fitting:
            self._fitting = False
            del trainer.save_checkpoint
