"""An objective whose data is split across ranks.

The group's first rank runs the step and asks the others for their part of each loss, gradient
and Hessian. Only that rank decides anything, so the ranks cannot disagree on what comes next,
even where their rounding differs.
"""

import contextlib
import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_sps.foundation.ranks import gathered

from .calls import Ask, Calls, for_other_ranks
from .objective import Objective, Point

Result = TypeVar("Result")


class _Request(enum.IntEnum):
    EXPAND = 0
    EVALUATE = 1
    PRODUCT = 2
    MATRIX = 3
    FINISH = 4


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

    def run(
        self, local: Objective, start: Tensor, step: Callable[[Objective], tuple[Tensor, Result]]
    ) -> tuple[Tensor, Result]:
        """Run a step on the whole objective. Every rank gets the same outcome, or an error."""
        with self.without_ddp_reduction():
            if self._name is None:
                return step(local)
            group = self._group()
            shared = _SharedObjective(local, start, group, self._share(group, start))
            return shared.lead(step) if group.rank() == 0 else shared.follow()

    def serve(self, local: Any, start: Tensor, step: Callable[[Ask | None], Result]) -> Result:
        """Run a step on the first rank, which may call any method of every rank's `local`.

        Every rank gets the same result, or an error. Without a group, `step` is given None.
        """
        with self.without_ddp_reduction():
            if self._name is None:
                return step(None)
            group = self._group()
            self._share(group, start)  # which checks that the parameters agree
            calls = Calls(local, group, start.device)
            return calls.lead(step) if group.rank() == 0 else calls.follow()

    def count(self) -> int:
        """How many ranks there are."""
        if self._name is None:
            return 1
        return self._group().size()

    def _share(self, group: Any, start: Tensor) -> float:
        """This rank's weight in the objective."""
        facts = gathered((self._shard_size, f"{len(start)} of {start.dtype}"), group)
        sizes, layouts = zip(*facts, strict=True)
        if len(set(layouts)) > 1:
            raise ValueError(f"The ranks must train the same parameters, but have {layouts}.")
        if all(size is None for size in sizes):
            return 1 / len(sizes)
        if None in sizes or not any(sizes):
            raise ValueError(f"Give shard_size on every rank, and not 0 on all; got {sizes}.")
        return float(sizes[group.rank()] / sum(sizes))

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


class _SharedObjective:
    """The weighted sum of the ranks' objectives."""

    def __init__(self, local: Objective, start: Tensor, group: Any, share: float) -> None:
        self._local, self._start, self._group, self._share = local, start, group, share
        self._failure: BaseException | None = None

    def expand(self, x: Tensor) -> Point:
        total = self._ask(_Request.EXPAND, x)
        return Point.of(x, total[0], total[1:])

    def evaluate(self, x: Tensor) -> Point:
        total = self._ask(_Request.EVALUATE, x)
        return Point.of(x, total[0], total[1:])

    def product(self, vector: Tensor) -> Tensor:
        return self._ask(_Request.PRODUCT, vector)

    def matrix(self) -> Tensor:
        return self._ask(_Request.MATRIX, self._start).view(len(self._start), -1)

    def matrix_cost(self) -> float:
        return self._local.matrix_cost()

    def lead(self, step: Callable[[Objective], tuple[Tensor, Result]]) -> tuple[Tensor, Result]:
        try:
            x, result = step(self)
        except BaseException as error:
            self._announce(_Request.FINISH, self._start)
            self._conclude(for_other_ranks(error, self._failure))
            raise
        self._announce(_Request.FINISH, x)
        self._conclude(result)
        return x, result

    def follow(self) -> tuple[Tensor, Any]:
        while True:
            request, vector = self._announce(_Request.FINISH, self._start)  # overwritten
            if request is _Request.FINISH:
                break
            self._answer(request, vector)
        result = self._conclude(None)
        if isinstance(result, BaseException):
            raise self._failure or result
        return vector, result

    def _announce(self, request: _Request, vector: Tensor) -> tuple[_Request, Tensor]:
        message = torch.cat([vector, vector.new_tensor([request])])
        dist.broadcast(message, group=self._group, group_src=0)
        return _Request(int(message[-1])), message[:-1]

    def _conclude(self, result: Any) -> Any:
        box = [result]
        dist.broadcast_object_list(box, group=self._group, group_src=0)
        return box[0]

    def _ask(self, request: _Request, vector: Tensor) -> Tensor:
        self._announce(request, vector)
        total, failed = self._answer(request, vector).tensor_split([-self._group.size()])
        if self._failure is not None:
            raise self._failure
        if failed.any():
            rank = dist.get_global_rank(self._group, int(failed.argmax()))
            raise RuntimeError(f"The closure or a derivative raised an error on rank {rank}.")
        return total

    def _answer(self, request: _Request, vector: Tensor) -> Tensor:
        """The sum of the ranks' parts, followed by a flag for each rank that failed."""
        size, ranks = len(vector), self._group.size()
        length = {_Request.PRODUCT: size, _Request.MATRIX: size * size}.get(request, size + 1)
        message = vector.new_zeros(length + ranks)
        try:
            if self._share > 0:  # the mean over an empty shard is NaN
                torch.mul(self._part(request, vector), self._share, out=message[:length])
        except BaseException as error:
            self._failure = error
            message[length + self._group.rank()] = 1
        dist.reduce(message, group=self._group, group_dst=0)
        return message

    def _part(self, request: _Request, vector: Tensor) -> Tensor:
        if request is _Request.PRODUCT:
            return self._local.product(vector)
        if request is _Request.MATRIX:
            return self._local.matrix().reshape(-1)
        call = self._local.expand if request is _Request.EXPAND else self._local.evaluate
        point = call(vector)
        return torch.cat([vector.new_tensor([point.loss]), point.gradient])
