"""For Hugging Face's Trainer: `Trainer(..., callbacks=[SolutionCallback()])`."""

import contextlib
import warnings
from typing import Any

import torch
from transformers import TrainerCallback

from torch_sps.adamw import unmet
from torch_sps.integrations._shared import enter_solutions, splitting_optimizers
from torch_sps.regularizers import shards
from torch_sps.solution.optimizer import SplittingOptimizer

__all__ = ["SolutionCallback"]


class SolutionCallback(TrainerCallback):
    """Evaluate and save at `solution()`, and leave it in the model when training ends.

    Every checkpoint then has the sparse, feasible weights that were evaluated, and still resumes
    exactly, because the optimizer's state carries the training weights. List it after any callback
    that asks for an evaluation or a checkpoint.
    """

    def __init__(self) -> None:
        self._optimizer: SplittingOptimizer | None = None  # None outside `train()`
        self._shown: contextlib.ExitStack | None = None
        self._hooks = contextlib.ExitStack()

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        # No callback hears of an exception, so the last run may have ended inside solution(),
        # and this one may. The user then either trains on or loads a checkpoint.
        self._hide()
        self._hooks.close()
        (self._optimizer,) = splitting_optimizers([parts["optimizer"]])
        hook = self._optimizer.register_load_state_dict_pre_hook(self._keep_loaded_weights)
        self._hooks.enter_context(hook)
        if args.eval_on_start:
            self._show()

    def on_step_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._hide()

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if control.should_evaluate or control.should_save:
            self._show()

    on_epoch_end = on_step_end

    def on_evaluate(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if self._optimizer is not None and self._shown is None:
            warnings.warn(
                "The model was evaluated or saved at the training weights, which are not sparse. "
                "List SolutionCallback after the callback that asked for this.",
                RuntimeWarning,
                stacklevel=2,
            )

    on_save = on_evaluate

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        assert self._optimizer is not None
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            self._keep_loaded_weights()
            unmet.warn_if_best_is_early(self._optimizer)
            self._optimizer.state.clear()  # it belongs to the last step, not to the best
        else:
            self._hide()
            self._optimizer.finalize()
        self._optimizer = None
        self._hooks.close()

    def _show(self) -> None:
        if self._shown is None and self._optimizer is not None:
            self._shown = enter_solutions([self._optimizer])

    def _hide(self) -> None:
        if self._shown is not None:
            shown, self._shown = self._shown, None
            shown.close()

    @torch.no_grad()
    def _keep_loaded_weights(self, *_: Any) -> None:
        """Leave `solution()` without undoing what the trainer has loaded meanwhile."""
        if self._shown is None or self._optimizer is None:
            return
        params = [
            shards.local(p) for group in self._optimizer.param_groups for p in group["params"]
        ]
        loaded = [param.clone() for param in params]
        self._hide()
        for param, value in zip(params, loaded, strict=True):
            param.copy_(value)
