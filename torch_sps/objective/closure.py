"""Runs a closure of either style, and gets a gradient that can be differentiated again.

A closure written for LBFGS calls `backward()` itself, which would free the graph. While it runs,
a torch function mode turns that call into one that records the gradient's own graph.
"""

import contextlib
import math
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sps.foundation.closures import (
    InnerBackward,
    call,
    differentiate,
    graph_nodes,
    has_custom_function,
    is_outside_domain,
    random_state,
)

from .parameters import FlatParameters

#: What the graphs of a closure's earlier backward passes may hold when another one begins.
KEPT_BYTES = 16 * 2**20


class Evaluation(NamedTuple):
    loss: Tensor
    gradient: Tensor
    #: The gradient with its graph, if that was asked for and could be had.
    traced: Tensor | None = None
    #: Whether the graph holds code whose second derivative autograd may silently leave out.
    doubtful: bool = False
    #: Whether the closure has several backward passes, with graphs too large to keep together.
    chunked: bool = False


def graph_entries(root: Tensor) -> int:
    """How many numbers the operations behind a tensor put out."""
    nodes = graph_nodes([root])
    return sum(math.prod(value.shape) for node in nodes for value in node._input_metadata)


class _TraceError(RuntimeError):
    """The backward pass cannot be recorded."""


class _TraceBackward(InnerBackward):
    """Hands each backward pass's gradient to `visit`, while `.grad` is filled as usual.

    With no `visit` it adds them up in `gradient`, with their graphs for as long as those are small.
    """

    def __init__(self, params: FlatParameters, visit: Callable[[Tensor], None] | None) -> None:
        super().__init__()
        self._params, self._visit = params, visit
        #: The losses whose graphs are kept, and whether the caller asked for that itself.
        self._roots: list[tuple[weakref.ref[Tensor], bool]] = []
        self.gradient: Tensor | None = None
        self.doubtful = self.chunked = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **(kwargs or {}))
        roots = self.note(args[0], kwargs)
        kept = self.gradient
        if kept is not None and graph_entries(kept) * kept.element_size() > KEPT_BYTES:
            self.gradient, self.chunked = kept.detach(), True
            self.release(unless_wanted=True)
        del kept
        if not self.chunked:
            wanted = bool(kwargs.get("retain_graph") or kwargs.get("create_graph"))
            self._roots.extend((weakref.ref(root), wanted) for root in roots)
            kwargs = {**kwargs, "create_graph": True, "retain_graph": True}
        part = self._backward(lambda: func(*args, **kwargs), roots)
        if self._visit is not None:
            self._visit(part)
            self.release(unless_wanted=True)
            return None
        with torch.enable_grad():
            self.gradient = part if self.gradient is None else self.gradient + part
        sparse = any(p.grad is not None and p.grad.is_sparse for p in self._params.tensors)
        self.doubtful = self.doubtful or sparse or has_custom_function(roots)
        return None

    def decide(self, loss: Any) -> None:
        super().decide(loss)
        if self:
            self.gradient, self.chunked = None, False

    def _backward(self, run: Callable[[], None], roots: Sequence[Tensor]) -> Tensor:
        """What one pass adds to the gradient."""
        tensors = self._params.tensors
        earlier = [param.grad for param in tensors]
        for param in tensors:
            param.grad = None
        try:
            with warnings.catch_warnings():
                # The cycle between a parameter and its gradient is cut just below.
                warnings.filterwarnings("ignore", r"Using backward\(\) with create_graph")
                run()
            with torch.enable_grad():
                part = self._params.join([param.grad for param in tensors])
        except RuntimeError as error:
            raise _TraceError from error
        finally:
            leaves = [node.variable for node in graph_nodes(roots) if hasattr(node, "variable")]
            for leaf in dict.fromkeys([*leaves, *tensors]):
                if leaf.grad is not None:
                    leaf.grad = leaf.grad.detach().clone()
        for param, before in zip(tensors, earlier, strict=True):
            if before is not None:
                param.grad = before if param.grad is None else before + param.grad
        return part

    def release(self, *, unless_wanted: bool = False) -> None:
        """Free the buffers behind any loss that the caller has kept, as `backward()` would have."""
        for reference, wanted in self._roots:
            root = None if wanted and unless_wanted else reference()
            if root is not None and root.grad_fn is not None:
                with contextlib.suppress(RuntimeError):  # freed already, through another root
                    seed = torch.zeros_like(root)
                    torch.autograd.grad(root, self._params.tensors, seed, allow_unused=True)
        self._roots = [entry for entry in self._roots if entry[1] and unless_wanted]


class Closure:
    """A user's closure for the length of one step. Every call draws the same random numbers."""

    def __init__(self, function: Callable[[], Any], params: FlatParameters) -> None:
        self._function, self._params = function, params
        self._traces: list[_TraceBackward] = []
        self._rewind = random_state(params.tensors)
        #: Whether its own `backward()` is not for the loss. The first call decides.
        self._is_inner: bool | None = None

    def evaluate(self, *, trace: bool = False) -> Evaluation:
        """The loss and gradient at the parameters as they are."""
        if trace:
            self._traces.append(mode := _TraceBackward(self._params, None))
            # A fault in the backward pass itself comes up again in the plain call.
            with contextlib.suppress(_TraceError), mode:
                plain = self._run(mode)
                gradient, mode.gradient = mode.gradient, None
                # What counts is `.grad`, as in LBFGS. If it was edited, the graph is not its own.
                if gradient is None or not _agree(gradient.detach(), plain.gradient):
                    return plain
                return plain._replace(traced=gradient, doubtful=mode.doubtful, chunked=mode.chunked)
        if self._is_inner is not None:
            return self._run(None)
        with InnerBackward() as watch:
            return self._run(watch)

    def _run(self, watch: InnerBackward | None) -> Evaluation:
        self._rewind()
        tensors = self._params.tensors
        with torch.enable_grad():
            loss = as_loss(call(self._function, tensors), self._params.start)
            if watch is not None:
                watch.decide(loss)
                self._is_inner = bool(watch)
            if self._is_inner:
                call(None, tensors)
            if all(param.grad is None for param in tensors):
                self._differentiate(loss)
        for param in tensors:
            if param.grad is not None and param.grad.requires_grad:
                param.grad = param.grad.detach()
        return Evaluation(loss.detach().clone(), self._params.join([p.grad for p in tensors]))

    def attempt(self) -> Evaluation:
        """`evaluate` at a trial point, where an error that means "outside the domain" gives NaN."""
        try:
            return self.evaluate()
        except Exception as error:
            if not is_outside_domain(error):
                raise
        nowhere = torch.full_like(self._params.start, math.nan)
        return Evaluation(nowhere[0], nowhere)

    def sum_over_passes(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Run the closure, and add up a function of each backward pass's recorded gradient."""
        total: Any = 0

        def visit(part: Tensor) -> None:
            nonlocal total
            with torch.no_grad():
                total = total + function(part)

        with _TraceBackward(self._params, visit):
            self.evaluate()
        return total

    def _differentiate(self, loss: Tensor) -> None:
        if loss.requires_grad:
            differentiate(loss, self._params.tensors)
        elif math.isfinite(loss):
            raise ValueError(
                "The closure's loss has no graph, and no parameter was given a gradient. Return "
                "the loss without detach() or item(), or call backward() in the closure."
            )

    def release(self) -> None:
        """Let go of every graph that was recorded."""
        while self._traces:
            self._traces.pop().release()


def _agree(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=1e-5, atol=0.0)


def as_loss(result: Any, like: Tensor) -> Tensor:
    """The loss in what a closure returned: a number, the first of several, or the entry "loss"."""
    if isinstance(result, Mapping):
        result = result.get("loss")
    elif isinstance(result, tuple | list) and result:
        result = result[0]
    if not isinstance(result, Tensor):
        try:
            return like.new_tensor(float(result))
        except (TypeError, ValueError):
            kind = type(result).__name__
            raise TypeError(f"The closure must return the loss, but returned {kind}.") from None
    if result.numel() != 1 or not result.is_floating_point():
        raise ValueError(
            f"The closure must return one real number, but returned {result.dtype} of shape "
            f"{tuple(result.shape)}. Reduce the loss with mean() or sum()."
        )
    return result if result.dim() == 0 else result.reshape(())
