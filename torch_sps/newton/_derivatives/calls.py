"""Lets a group's first rank call a method on every rank, where the results cannot be summed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map_only

Result = TypeVar("Result")
#: `ask(method, *arguments)` or `ask(method, each=arguments by rank)` gives each rank's result.
Ask = Callable[..., list[Any]]


def for_other_ranks(error: BaseException, closures_own: BaseException | None) -> BaseException:
    """The user's own errors may not pickle, and mean nothing on another rank."""
    if closures_own is None and type(error).__module__.split(".")[0] in ("builtins", "torch_sps"):
        return error
    return RuntimeError(f"The step failed on rank {dist.get_rank()}: {error!r}")


class Calls:
    """The first rank leads, and the others follow until it sends its result or its error."""

    def __init__(self, local: Any, group: Any, device: torch.device) -> None:
        self._local, self._group, self._device = local, group, device
        self._failure: BaseException | None = None

    def lead(self, step: Callable[[Ask], Result]) -> Result:
        try:
            result = step(self._ask)
        except BaseException as error:
            self._announce(None, for_other_ranks(error, self._failure))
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
            answer = True, getattr(self._local, method)(*each[self._group.rank()])
        except BaseException as error:
            self._failure, answer = error, (False, None)
        answers: Any = [None] * self._group.size() if self._group.rank() == 0 else None
        dist.gather_object(answer, answers, group=self._group, group_dst=0)
        return self._here(answers)

    def _here(self, received: Any) -> Any:
        return tree_map_only(Tensor, lambda tensor: tensor.to(self._device), received)
