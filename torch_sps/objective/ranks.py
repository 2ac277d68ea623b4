"""An objective whose data is split across ranks.

The group's first rank runs the step and asks the others for their part of each loss, gradient
and Hessian. Only that rank decides anything, so the ranks cannot disagree on what comes next,
even where their rounding differs.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

from torch_sps.foundation.ranks import gathered

from .smooth import Objective, Point

Result = TypeVar("Result")
#: `ask(method, *arguments)` or `ask(method, each=arguments by rank)` gives each rank's result.
Ask = Callable[..., list[Any]]


class Ranks:
    """The processes that share the data, or this one alone when the group is None."""

    def __init__(self, group: Any, shard_size: float | None) -> None:
        if shard_size is not None and group is None:
            raise ValueError("shard_size weights the ranks of a process_group; pass one too.")
        if shard_size is not None and not 0 <= shard_size < math.inf:
            raise ValueError(f"shard_size must be finite and not negative, but is {shard_size}.")
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                "process_group must be a group that holds this rank, such as "
                f"torch.distributed.group.WORLD, but is {group!r}."
            )
        # By name, so that copies and pickles of an optimizer still mean the same group.
        self._name = None if group is None else group.group_name
        self._shard_size = shard_size

    def _group(self) -> Any:
        assert self._name is not None
        return dist.distributed_c10d._resolve_process_group(self._name)

    def gather(self, value: Any) -> list[tuple[Any, float]]:
        """Each rank's value, and its weight."""
        own = value, 1.0 if self._shard_size is None else self._shard_size
        return [own] if self._name is None else gathered(own, self._group())

    def run(self, local: Objective, start: Tensor, step: Callable[[Objective], Result]) -> Result:
        """Run a step on the weighted mean of the ranks' objectives."""
        shares = self._shares(start)
        return self._lead(
            local, start, lambda ask: step(_Mean(local, ask, shares) if ask else local)
        )

    def serve(self, local: Any, start: Tensor, step: Callable[[Ask | None], Result]) -> Result:
        """Run a step that may call any method of every rank's `local`. Alone, it is given None."""
        self._shares(start)
        return self._lead(local, start, step)

    def _lead(self, local: Any, start: Tensor, step: Callable[[Ask | None], Result]) -> Result:
        """Every rank gets the first rank's result, or an error."""
        with self.without_ddp_reduction():
            if self._name is None:
                return step(None)
            calls = _Calls(local, self._group(), start.device)
            return calls.lead(step) if self._group().rank() == 0 else calls.follow()

    def count(self) -> int:
        """How many ranks there are."""
        if self._name is None:
            return 1
        return self._group().size()

    def _shares(self, start: Tensor) -> list[float]:
        """Each rank's weight in the objective. Raises unless the ranks have like parameters."""
        if self._name is None:
            return [1.0]
        facts = gathered((self._shard_size, f"{len(start)} of {start.dtype}"), self._group())
        sizes, layouts = zip(*facts, strict=True)
        if len(set(layouts)) > 1:
            raise ValueError(f"The ranks must train the same parameters, but have {layouts}.")
        if all(size is None for size in sizes):
            return [1 / len(sizes)] * len(sizes)
        if None in sizes or not any(sizes):
            raise ValueError(f"Give shard_size on every rank, and not 0 on all; got {sizes}.")
        return [size / sum(sizes) for size in sizes]

    @contextlib.contextmanager
    def without_ddp_reduction(self) -> Iterator[None]:
        """DDP averages gradients but neither losses nor Hessians, so it must stand aside."""
        with contextlib.ExitStack() as stack:

            def before_forward(module: torch.nn.Module, _: Any) -> None:
                if not isinstance(module, DistributedDataParallel):
                    return
                if self._name is None and module.process_group.size() > 1:
                    raise ValueError(
                        "The closure runs a DistributedDataParallel model, which does not share "
                        "losses or Hessians. Give the optimizer process_group=model.process_group."
                    )
                if module.require_backward_grad_sync:
                    stack.enter_context(module.no_sync())
                module.require_forward_param_sync = False  # a rank that fails would miss it

            if dist.is_available() and dist.is_initialized():
                hooks = torch.nn.modules.module
                stack.enter_context(hooks.register_module_forward_pre_hook(before_forward))
            yield


class _Mean:
    """The weighted mean of the ranks' objectives."""

    def __init__(self, local: Objective, ask: Ask, shares: Sequence[float]) -> None:
        self._local, self._ask, self._shares = local, ask, shares

    def expand(self, x: Tensor) -> Point:
        return self._point("expand", x)

    def evaluate(self, x: Tensor) -> Point:
        return self._point("evaluate", x)

    def product(self, vector: Tensor) -> Tensor:
        return self._mean(self._parts("product", vector))

    def matrix(self) -> Tensor:
        return self._mean(self._parts("matrix"))

    def matrix_cost(self) -> float:
        return self._local.matrix_cost()

    def _point(self, method: str, x: Tensor) -> Point:
        points = self._parts(method, x)
        loss = self._mean([point and point.loss for point in points])
        return Point.of(x, loss, self._mean([point and point.gradient for point in points]))

    def _parts(self, method: str, *arguments: Any) -> list[Any]:
        # The mean over an empty shard is NaN.
        return self._ask(method, each=[arguments if share else None for share in self._shares])

    def _mean(self, parts: Sequence[Any]) -> Any:
        return sum(share * part for share, part in zip(self._shares, parts, strict=True) if share)


class _Calls:
    """The first rank leads, and the others follow until it sends its result or its error."""

    def __init__(self, local: Any, group: Any, device: torch.device) -> None:
        self._local, self._group, self._device = local, group, device
        self._failure: BaseException | None = None

    def lead(self, step: Callable[[Ask], Result]) -> Result:
        try:
            result = step(self._ask)
        except BaseException as error:
            # The user's own errors may not pickle, and mean nothing on another rank.
            is_ours = type(error).__module__.split(".")[0] in ("builtins", "torch_sps")
            stand_in = RuntimeError(f"The step failed on rank {dist.get_rank()}: {error!r}")
            self._announce(None, error if is_ours and self._failure is None else stand_in)
            raise
        self._announce(None, result)
        return result

    def follow(self) -> Any:
        while True:
            method, content = self._announce(None, None)  # overwritten
            if method is not None:
                self._answer(method, content)
            elif isinstance(content, BaseException):
                raise self._failure or content
            else:
                return content

    def _ask(self, method: str, *arguments: Any, each: Sequence[Any] | None = None) -> list[Any]:
        each = each or [arguments] * self._group.size()
        self._announce(method, each)
        succeeded, results = zip(*self._answer(method, each), strict=True)
        if self._failure is not None:
            raise self._failure
        if not all(succeeded):
            rank = dist.get_global_rank(self._group, succeeded.index(False))
            raise RuntimeError(f"The closure or a derivative raised an error on rank {rank}.")
        return list(results)

    def _announce(self, method: str | None, content: Any) -> list[Any]:
        box = [method, content]
        dist.broadcast_object_list(box, group=self._group, group_src=0)
        return self._here(box)

    def _answer(self, method: str, each: Sequence[Any]) -> Any:
        answer: tuple[bool, Any]
        try:
            arguments = each[self._group.rank()]  # None for a rank that is to sit this out
            answer = True, None if arguments is None else getattr(self._local, method)(*arguments)
        except BaseException as error:
            self._failure, answer = error, (False, None)
        answers: Any = [None] * self._group.size() if self._group.rank() == 0 else None
        dist.gather_object(answer, answers, group=self._group, group_dst=0)
        return self._here(answers)

    def _here(self, received: Any) -> Any:
        return tree_map_only(Tensor, lambda tensor: tensor.to(self._device), received)
