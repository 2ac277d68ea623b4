"""Calling a user's code: with gradients, without them, and with the same random numbers."""

import contextlib
import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

Closure = Callable[[], Any]

NO_GRADIENT = (
    "The closure gave no parameter a gradient. It must call backward(), set .grad, or return a "
    "loss that depends on the parameters."
)


@contextlib.contextmanager
def bookkeeping() -> Iterator[None]:
    """No gradients, and no inference tensors, which would make the state read-only."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def call(closure: Closure | None, params: Iterable[Tensor] = ()) -> Any:
    """The result of a closure, if there is one, after clearing the gradients of `params`."""
    for param in params:
        param.grad = None
    with torch.enable_grad():
        return None if closure is None else closure()


def is_outside_domain(error: BaseException) -> bool:
    """Whether an error says that the parameters lie where the model is not defined."""
    # torch.distributions checks its arguments with a plain ValueError.
    is_invalid = isinstance(error, ValueError) and "but found invalid values" in str(error)
    # SciPy raises NumPy's error too. The two names are GPyTorch's, for a failed Cholesky.
    is_singular = isinstance(error, torch.linalg.LinAlgError | np.linalg.LinAlgError)
    return is_invalid or is_singular or type(error).__name__ in ("NotPSDError", "NanError")


def graph_nodes(roots: Sequence[Tensor]) -> Iterator[Any]:
    """Every node of the graph behind some tensors."""
    stack = list(dict.fromkeys(root.grad_fn for root in roots if root.grad_fn is not None))
    seen = set(stack)
    while stack:
        node = stack.pop()
        yield node
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                stack.append(child)


def has_custom_function(roots: Sequence[Tensor]) -> bool:
    return any(isinstance(node, BackwardCFunction) for node in graph_nodes(roots))


def differentiate(loss: Tensor, params: Sequence[Tensor], seed: Tensor | None = None) -> None:
    """Fill the parameters' `.grad`, and no other tensor's, which would sum up the trial points."""
    trained = [param for param in params if param.requires_grad]
    # Reentrant checkpointing, a custom function, hides its parameters from `inputs`. So does
    # sharding, under which the graph holds gathered copies.
    is_hidden = any(hasattr(p, "device_mesh") for p in trained) or has_custom_function([loss])
    loss.backward(seed, inputs=None if is_hidden or not trained else trained)


class InnerBackward(TorchFunctionMode):
    """Finds out whether a closure calls `backward()` for a purpose of its own, as for an attack.

    It does if no backward pass went through any part of the loss that it returns. `.grad` is then
    not that loss's gradient. Once the loss has been shown to `decide`, this is true or false.
    """

    def __init__(self) -> None:
        super().__init__()
        self._mark, self._has_seen, self._is_inner = object(), False, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.backward or func is torch.autograd.backward:
            self.note(args[0], kwargs)
        return func(*args, **(kwargs or {}))

    def __bool__(self) -> bool:
        return self._is_inner

    def note(self, roots: Any, options: Any) -> list[Tensor]:
        roots = [
            r
            for r in (roots if isinstance(roots, list | tuple) else [roots])
            if isinstance(r, Tensor)
        ]
        # With `inputs`, it is how the players of a game get a gradient each.
        self._has_seen |= not options.get("inputs")
        for node in graph_nodes(roots):
            node.metadata["torch_sps"] = self._mark
        return roots

    def decide(self, loss: Any) -> None:
        if self._has_seen and isinstance(loss, Tensor) and loss.grad_fn is not None:
            inner = (node for node in graph_nodes([loss]) if node.next_functions)
            self._is_inner = all(node.metadata.get("torch_sps") is not self._mark for node in inner)


def evaluate(
    closure: Closure, params: Sequence[Tensor], inner: InnerBackward | bool = False
) -> tuple[Any, bool]:
    """Fill `.grad`. Return the closure's result, and False if that is known not to be finite."""
    if isinstance(inner, InnerBackward):
        with inner:
            loss = call(closure, params)
        inner.decide(loss)
    else:
        loss = call(closure, params)
    if inner:
        call(None, params)
    # Each rank has a loss of its own, and all must take the same trials.
    shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    if not isinstance(loss, Tensor):
        return loss, shared or not isinstance(loss, float) or math.isfinite(loss)
    needs_backward = loss.requires_grad and all(param.grad is None for param in params)
    if not shared and loss.numel() == 1:
        if needs_backward:
            differentiate(loss, params)
        return loss.detach(), math.isfinite(loss.item())
    if needs_backward:
        # −log x has a finite slope where it is NaN. In the gradient, the NaN reaches every rank.
        differentiate(loss, params, 1 + 0 * loss.detach() if loss.numel() == 1 else None)
    return loss.detach(), shared or bool(loss.isfinite().all())


def refuse_graph_capture(devices: Iterable[torch.device]) -> None:
    """A graph would replay the step sizes, and the half of an iteration, that it recorded."""
    for kind in {device.type for device in devices} & {"cuda", "xpu"}:
        is_capturing = getattr(torch.get_device_module(kind), "is_current_stream_capturing", bool)
        if is_capturing():
            raise RuntimeError(
                "step() cannot be captured in a CUDA graph, which would replay this very step for "
                "ever. Capture the forward and backward passes, and call step() outside the graph."
            )


def random_state(params: Iterable[Tensor], beyond_torch: bool = False) -> Callable[[], None]:
    """A function that puts the generators back as they are now. NumPy and Python are optional."""
    devices = {p.device: torch.get_device_module(p.device) for p in params if not p.is_cpu}
    states: list[Any] = [(torch.set_rng_state, (torch.get_rng_state(),))]
    states += [(m.set_rng_state, (m.get_rng_state(d), d)) for d, m in devices.items()]
    if beyond_torch:
        states.append((random.setstate, [random.getstate()]))
        states.append((np.random.set_state, [np.random.get_state()]))

    def restore() -> None:
        for put_back, arguments in states:
            put_back(*arguments)

    return restore
