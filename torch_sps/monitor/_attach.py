"""Logs what an optimizer is doing to TensorBoard: `monitor.attach(optimizer, writer)`."""

import contextlib
import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torch_sps.adamw import ProxAdamW
from torch_sps.foundation.checkpoint import state_dtype, unwrapped
from torch_sps.foundation.closures import bookkeeping, random_state
from torch_sps.newton import SecondOrderOptimizer
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Slot
from torch_sps.solution.optimizer import SplittingOptimizer
from torch_sps.sps import SPS

__all__ = ["attach"]

_Figures = dict[str, float]


class _Writer(Protocol):
    def add_scalar(self, tag: str, value: float, step: int, /) -> object: ...


def attach(
    optimizer: Optimizer, writer: _Writer | None, every: int = 100, *, prefix: str = ""
) -> RemovableHandle:
    """Log the optimizer's figures after every `every`-th `step()`, until `.remove()` is called.

    Splitting methods log residuals, step sizes, dual norms, sparsity, penalty and violation; Newton
    methods the loss, the gradient's norm, H, λ, trials and solver iterations. ProxAdamW adds each
    layer's zeros, and how many entries became or stopped being zero since the previous log. The
    step axis is the optimizer's own count, so it continues after a checkpoint. The run is not
    changed by one bit.

    Args:
        optimizer: One of this library's, or a trainer's wrapper around one.
        writer: A `SummaryWriter`, or anything with `add_scalar(tag, value, step)`. With sharded
            parameters every rank must attach, with None on those that do not write.
        every: The number of steps between logs.
        prefix: A folder for the tags, to tell two optimizers on one writer apart.
    """
    optimizer = unwrapped(optimizer)
    if not isinstance(optimizer, SplittingOptimizer | SecondOrderOptimizer):
        raise TypeError(f"attach() takes a torch_sps optimizer; got {type(optimizer).__name__}.")
    if writer is not None and not callable(getattr(writer, "add_scalar", None)):
        raise TypeError(
            f"writer must have add_scalar(), as SummaryWriter(folder) does; got {writer!r}. "
            "From a Lightning logger, pass logger.experiment."
        )
    if isinstance(every, bool) or not hasattr(every, "__index__") or every < 1:
        raise ValueError(f"every must be a whole number of steps, at least 1; got {every!r}.")
    folder = f"{prefix.rstrip('/')}/" if prefix else ""
    return optimizer.register_step_post_hook(_Hook(writer, operator.index(every), folder))


class _Hook:
    def __init__(self, writer: _Writer | None, every: int, folder: str) -> None:
        self.writer, self.every, self.folder = writer, every, folder
        self.last_step = 0
        self.zeros: dict[int, Tensor] = {}  # at the previous log, by the parameter's position

    @torch._disable_dynamo
    def __call__(self, optimizer: Any, *_: Any) -> None:
        step = _steps_taken(optimizer)
        if step == self.last_step:  # torch runs the hooks again for a subclass's step()
            return
        self.last_step = step
        due = step % self.every == 0
        # Only an odd call of SPS has B(z) in .grad. Its z is also that of the call before.
        labels = (step - 1, step) if step % 2 and isinstance(optimizer, SPS) else ()
        residual_steps = [label for label in labels if label and label % self.every == 0]
        if not (due or residual_steps):
            return
        params = [param for group in optimizer.param_groups for param in group["params"]]
        if self.writer is None and not any(map(shards.is_sharded, params)):
            return
        with bookkeeping(), contextlib.ExitStack() as stack:
            # Logging calls the operators, and a user's own may draw random numbers.
            stack.callback(random_state(params, beyond_torch=True))
            if residual_steps and any(param.grad is not None for param in params):
                self._write({f"residual/{k}": optimizer.residual(k) for k in "RG"}, *residual_steps)
            if due:
                self._write(_figures(optimizer), step)
                if isinstance(optimizer, ProxAdamW):
                    self._write(self._zeros_by_layer(optimizer), step)

    def _zeros_by_layer(self, optimizer: ProxAdamW) -> _Figures:
        zeros = {slot: shards.local(slot.param) == 0 for slot in _sparse_slots(optimizer)}
        counts = measures.read_back(shards.totals({slot: z.sum() for slot, z in zeros.items()}))
        names = [name for group in optimizer.param_groups for name in group.get("param_names", ())]
        figures = {
            f"zeros/{names[slot.position] if names else slot.position}": count / slot.param.numel()
            for slot, count in counts.items()
        }
        before, self.zeros = self.zeros, {slot.position: mask for slot, mask in zeros.items()}
        if zeros and before.keys() == self.zeros.keys():
            flips = {s: (mask != before[s.position].to(mask)).sum() for s, mask in zeros.items()}
            figures["sparsity/flips"] = measures.total(flips)
        return figures

    def _write(self, figures: _Figures, *steps: int) -> None:
        if self.writer is not None:
            for step in steps:
                for tag, value in figures.items():
                    self.writer.add_scalar(self.folder + tag, value, step)


def _steps_taken(optimizer: Any) -> int:
    if isinstance(optimizer, SPS):
        return int(optimizer.param_groups[0]["step"])
    return max((state.get("step", 0) for state in optimizer._param_states()), default=0)


def _figures(optimizer: Any) -> _Figures:
    # A method that evaluates B itself knows its own residual and step sizes.
    own: _Figures = getattr(optimizer, "_statistics", dict)()
    if isinstance(optimizer, SecondOrderOptimizer):
        figures = {f"newton/{name}": value for name, value in own.items()}
    else:
        figures = _step_sizes(optimizer) | own
    if getattr(optimizer, "_regularizers", None):
        figures = _by_regularizer(optimizer) | _structure(optimizer) | figures
    return figures


def _step_sizes(optimizer: SplittingOptimizer) -> _Figures:
    groups = optimizer.param_groups
    figures: _Figures = {}
    optimizer._layout()  # the rates are read off a current one
    for index, group in enumerate(groups):
        steps = {"lr": float(group["lr"])} if group.get("lr") is not None else {}
        if isinstance(optimizer, SPS):
            rates = optimizer._rates()[index]
            steps |= {"rho": rates.rho / group["scale"], "tau": rates.tau / group["scale"]}
        suffix = f"/{index}" if len(groups) > 1 else ""
        figures |= {f"step_size/{name}{suffix}": value for name, value in steps.items()}
    return figures


def _by_regularizer(optimizer: SplittingOptimizer) -> _Figures:
    """For each regularizer group, ‖w_i‖ over all its tensors, and the strength if it can matter."""
    layout, figures = optimizer._layout(), {}
    for index, terms in enumerate(layout.terms_of):
        squares: dict[Slot, Tensor] = {}
        for term in terms:
            for slot, key in zip(term.slots, term.keys, strict=False):  # a map has one dual
                if key in slot.state:
                    squares[slot] = resolvents.dual(slot, key).square().sum() + squares.get(slot, 0)
        regularizer = optimizer._regularizers[index]
        name = f"{index}_{repr(regularizer.op).partition('(')[0].strip('<>')}"
        figures[f"dual_norm/{name}"] = math.sqrt(measures.total(squares))
        if regularizer.ramp or regularizer.strength != 1 or isinstance(optimizer, ProxAdamW):
            figures[f"strength/{name}"] = float(layout.strengths[index])
    return figures


def _sparse_slots(optimizer: SplittingOptimizer) -> list[Slot]:
    return [
        slot
        for slot in optimizer._layout().slots
        if slot.param.numel() and any(t.base._structure == "zeros" for t in slot.terms.values())
    ]


def _structure(optimizer: SplittingOptimizer) -> _Figures:
    """Sparsity, penalty and violation, at z and at the point of `solution()`."""
    layout, sparse, figures = optimizer._layout(), _sparse_slots(optimizer), {}
    terms = layout.terms + layout.mapped
    entries = sum(slot.param.numel() for slot in sparse)
    for name, point in {"iterate": {}, "solution": optimizer._solution_point()}.items():
        at = functools.partial(_value, optimizer, point)
        if entries:
            zeros = {slot: (at(slot) == 0).sum() for slot in sparse}
            figures[f"sparsity/{name}"] = measures.total(zeros) / entries
        if any(term.base.is_constraint for term in terms):
            figures[f"violation/{name}"] = measures.violation(terms, at)
        if not all(term.base.is_constraint for term in terms):
            with contextlib.suppress(NotImplementedError):  # a plain callable has no value
                figures[f"penalty/{name}"] = measures.penalty(terms, at)
    return figures


def _value(optimizer: SplittingOptimizer, point: Mapping[Slot, Tensor], slot: Slot) -> Tensor:
    """A parameter's part of a point, which is z wherever the point says nothing."""
    if slot not in point:
        return optimizer._z(slot)
    return point[slot].to(slot.param.dtype).to(state_dtype(slot.param))
