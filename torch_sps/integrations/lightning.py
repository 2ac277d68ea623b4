"""For Lightning 2.6 or later: `Trainer(callbacks=[SolutionCallback()])`."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.nn import Module

from torch_sps.adamw import unmet
from torch_sps.foundation.endings import warn
from torch_sps.integrations._shared import enter_solutions, splitting_optimizers
from torch_sps.regularizers import shards

try:
    from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
except ImportError as error:
    raise ImportError("SolutionCallback needs Lightning 2.6 or later. Upgrade it.") from error

__all__ = ["SolutionCallback"]


class SolutionCallback(Callback):
    """Validate and save at `solution()`, and leave it in the model when training ends.

    Every checkpoint then has the sparse, feasible weights that were validated, and still resumes
    exactly, because the optimizer's state carries the training weights. Distributed checkpoints
    cannot carry them, so with sharded parameters only `save_weights_only` ones are sparse.

    The averages of Lightning's EMA and SWA callbacks go through `sparsify()` wherever they stand in
    for the model. Under `ProxAdamW` it also warns if the best checkpoint is from a budget's ramp.
    """

    def __init__(self) -> None:
        self._fitting = False  # afterwards the model holds a solution, or a loaded checkpoint
        self._shown = contextlib.ExitStack()
        #: The running averages as they really are, while they are shown sparse or yet to be loaded.
        self._dense: list[Tensor] = []
        #: The checkpoints that were saved while a budget was on its ramp.
        self._early: set[str] = set()

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        self._dense = []
        _unwrap_saving(trainer)

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        groups = [
            g for found in splitting_optimizers(trainer.optimizers) for g in found.param_groups
        ]
        sharded = any(shards.is_sharded(param) for group in groups for param in group["params"])
        self._fitting, save = True, trainer.save_checkpoint
        if _averages(trainer, WeightAveraging, StochasticWeightAveraging):
            # They overwrite the model, whose solution has to be read before that.
            trainer.callbacks = [self, *(c for c in trainer.callbacks if c is not self)]

        # No hook of a callback runs for a checkpoint of the weights alone.
        @functools.wraps(save)
        def save_solution(
            filepath: Any, weights_only: bool | None = None, *rest: Any, **named: Any
        ) -> None:
            as_is = sharded and not weights_only
            is_early = any(map(unmet.ramping, splitting_optimizers(trainer.optimizers)))
            (self._early.add if is_early else self._early.discard)(str(filepath))
            with contextlib.nullcontext() if as_is else self._showing(trainer):
                save(filepath, weights_only, *rest, **named)

        save_solution.saves_solution = True  # type: ignore[attr-defined]
        trainer.save_checkpoint = save_solution

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._restore_averages(trainer)

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        if self._fitting:
            self._shown.enter_context(self._showing(trainer))

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._shown.close()

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        # SWA adds an epoch that trains nothing, for BatchNorm's statistics under the average.
        swa = (c for c in trainer.callbacks if isinstance(c, StochasticWeightAveraging))
        if any(trainer.current_epoch > callback.swa_end for callback in swa):
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        for optimizer in splitting_optimizers(trainer.optimizers) if self._fitting else ():
            optimizer.finalize()
            for average in _averages(trainer, WeightAveraging, StochasticWeightAveraging):
                optimizer.sparsify(average, module)
        self._fitting = False
        _unwrap_saving(trainer)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        self._fitting = False  # a run with nothing left to train skips on_train_end
        _unwrap_saving(trainer)
        for callback in trainer.checkpoint_callbacks:
            if (best := getattr(callback, "best_model_path", None)) in self._early:
                warn(f"{best} does not meet its budget. {unmet.BEST}")

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        # Saving stays wrapped until the next run: `save_on_exception` comes after this.
        self._shown.close()
        self._fitting = False

    def state_dict(self) -> dict[str, Any]:
        """The dense averages, from which a run resumes."""
        return {"averages": self._dense} if self._dense else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the dense averages of a checkpoint."""
        self._dense = state_dict["averages"]

    @contextlib.contextmanager
    def _showing(self, trainer: Trainer) -> Iterator[None]:
        with enter_solutions(trainer.optimizers), contextlib.ExitStack() as stack:
            if not self._dense:
                averages = _averages(trainer, WeightAveraging)
                self._dense = [p.detach().clone() for a in averages for p in a.parameters()]
                stack.callback(self._restore_averages, trainer)
                for average in averages:
                    for optimizer in splitting_optimizers(trainer.optimizers):
                        optimizer.sparsify(average, trainer.lightning_module)
            yield

    def _restore_averages(self, trainer: Trainer) -> None:
        dense, self._dense = self._dense, []
        params = [
            p for average in _averages(trainer, WeightAveraging) for p in average.parameters()
        ]
        if len(params) == len(dense):
            shards.overwrite(dict(zip(params, dense, strict=True)))


def _averages(trainer: Trainer, *kinds: type[Any]) -> list[Module]:
    """The averaged models of these kinds of callback, which have no public way to them."""
    held = (
        callback._average_model for callback in trainer.callbacks if isinstance(callback, kinds)
    )
    return [model for model in held if model is not None]


def _unwrap_saving(trainer: Trainer) -> None:
    if hasattr(trainer.save_checkpoint, "saves_solution"):
        del trainer.save_checkpoint
