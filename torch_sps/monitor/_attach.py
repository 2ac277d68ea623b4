"""The hook that decides when to log, and writes the figures."""

import contextlib
import operator
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torch_sps.adamw import ProxAdamW
from torch_sps.foundation.checkpoint import CheckpointedOptimizer, unwrapped
from torch_sps.foundation.closures import bookkeeping, random_state
from torch_sps.lagrangian import Lagrangian
from torch_sps.monitor._methods import Figures, Zeros, own_figures, rates
from torch_sps.monitor._players import Players
from torch_sps.monitor._terms import term_figures
from torch_sps.regularizers import shards
from torch_sps.sps import SPS


class _Writer(Protocol):
    def add_scalar(self, tag: str, value: float, step: int, /) -> object: ...


def attach(
    optimizer: Optimizer | Lagrangian,
    writer: _Writer | None,
    every: int = 100,
    *,
    prefix: str = "",
) -> RemovableHandle:
    """Log the optimizer's figures after every `every`-th `step()`, until `.remove()` is called.

    Every optimizer logs these for each parameter group, by its `"name"` or its number:

    - `weight_norm`, `gradient_norm`, `update_norm`. Under SPS an update is a whole iteration.
    - `update_cosine`, between the last two updates.
    - `on_a_bound`: of the weights in boxes, the share that is on a bound or beyond it.

    A `Lagrangian` adds each term's `value`, `limit`, `multiplier` and `violation`. Up to 16 entries
    each have a curve, and more have their `min`, `mean` and `max`. Splitting methods add:

    - `residual/R`, `/G` or `/projective`, with the minibatch's noise in it. SPS has the gradient at
      its iterate only on odd calls, so that of an even step is written one call later.
    - `step_size/lr`, `/rho` and `/tau`, before `scale`.
    - `dual_norm` and `strength`, for each regularizer group. A budget's dual is its offset.
    - `sparsity`, `penalty` and `violation`, at the `/iterate` and at the `/solution`. A plain
      function without a `value` leaves `penalty` out.
    - Under ProxAdamW, `zeros/NAME` for each tensor, and `sparsity/flips`: how many entries became
      or stopped being zero since the previous log.

    Newton methods add `newton/loss`, `/gradient_norm`, `/H`, `/lambda`, `/trials` and
    `/solver_iterations`.

    The step axis is the optimizer's own count, so it continues after a checkpoint, where you attach
    again. SGD keeps no count, so its axis starts at 1. A log costs about one `solution()` and two
    `residual()`, and calls your own operators. The run is not changed by one bit.

    Args:
        optimizer: Any `torch.optim.Optimizer`, a trainer's wrapper around one, or a `Lagrangian`.
        writer: A `SummaryWriter`, or anything with `add_scalar(tag, value, step)`. With sharded
            parameters every rank must attach, with None on those that do not write.
        every: The number of steps between logs.
        prefix: A folder for the tags, to tell two optimizers on one writer apart.
    """
    game = optimizer if isinstance(optimizer, Lagrangian) else None
    optimizer = unwrapped(optimizer.optimizer if isinstance(optimizer, Lagrangian) else optimizer)
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"attach() takes an optimizer; got {type(optimizer).__name__}.")
    if writer is not None and not callable(getattr(writer, "add_scalar", None)):
        raise TypeError(
            f"writer must have add_scalar(), as SummaryWriter(folder) does; got {writer!r}. "
            "From a Lightning logger, pass logger.experiment."
        )
    if isinstance(every, bool) or not hasattr(every, "__index__") or every < 1:
        raise ValueError(f"every must be a whole number of steps, at least 1; got {every!r}.")
    folder = f"{prefix.rstrip('/')}/" if prefix else ""
    return optimizer.register_step_post_hook(_Hook(writer, operator.index(every), folder, game))


class _Hook:
    def __init__(
        self, writer: _Writer | None, every: int, folder: str, game: Lagrangian | None
    ) -> None:
        self.writer, self.every, self.folder, self.game = writer, every, folder, game
        self.last_step = 0
        self.zeros, self.players = Zeros(), Players(every)

    @torch._disable_dynamo
    def __call__(self, optimizer: Any, *_: Any) -> None:
        step = _steps_taken(optimizer, self.last_step)
        if step == self.last_step:  # torch runs the hooks again for a subclass's step()
            return
        self.last_step = step
        params = [param for group in optimizer.param_groups for param in group["params"]]
        if self.writer is not None or any(map(shards.is_sharded, params)):
            with bookkeeping():
                self._log(optimizer, params, step)
                self.players.watch(optimizer, step)

    def _log(self, optimizer: Any, params: list[Tensor], step: int) -> None:
        due = step % self.every == 0
        # Only an odd call of SPS has B(z) in .grad. Its z is also that of the call before.
        labels: tuple[int, ...] = ()
        if isinstance(optimizer, SPS):
            labels = (step,) if optimizer._single_call else (step - 1, step) * (step % 2)
        residual_steps = [label for label in labels if label and label % self.every == 0]
        if not (due or residual_steps):
            return
        with contextlib.ExitStack() as stack:
            # Logging calls the operators, and a user's own may draw random numbers.
            stack.callback(random_state(params, beyond_torch=True))
            if residual_steps and any(param.grad is not None for param in params):
                self._write({f"residual/{k}": optimizer.residual(k) for k in "RG"}, *residual_steps)
            if due:
                is_ours = isinstance(optimizer, CheckpointedOptimizer)
                self._write(own_figures(optimizer) if is_ours else rates(optimizer), step)
                self._write(self.players.figures(optimizer, step), step)
                if self.game is not None:
                    self._write(term_figures(self.game), step)
                if isinstance(optimizer, ProxAdamW):
                    self._write(self.zeros.figures(optimizer), step)

    def _write(self, figures: Figures, *steps: int) -> None:
        if self.writer is not None:
            for step in steps:
                for tag, value in figures.items():
                    self.writer.add_scalar(self.folder + tag, value, step)


def _steps_taken(optimizer: Any, before: int) -> int:
    if isinstance(optimizer, SPS):
        return int(optimizer.param_groups[0]["step"])
    if isinstance(optimizer, CheckpointedOptimizer):
        return max((state.get("step", 0) for state in optimizer._param_states()), default=0)
    # Adam's counts are tensors, so one is enough to read. SGD keeps none.
    states = (state for state in optimizer.state.values() if isinstance(state, dict))
    return next((int(state["step"]) for state in states if "step" in state), before + 1)
