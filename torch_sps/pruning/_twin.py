"""Runs copies of a model in float64 on the CPU, where a wrong cut stands out from rounding."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sps.foundation.endings import warn
from torch_sps.pruning._tracer import Tracer
from torch_sps.regularizers.shards import is_sharded

Model = TypeVar("Model", bound=nn.Module)

OUTPUT = "they are outputs of the model"
#: Far above float64's rounding, however a deep network amplifies it, and at that of float32.
_TOLERANCE = 1e-7
#: An output that has all but cancelled is measured against this quantile of the others. A mean or a
#: maximum would be ruled by masked logits.
_SMALL = 0.01


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and buffers. One that layers share has its first name."""
    return dict(model.named_parameters()) | dict(model.named_buffers())


def replica(model: Model, convert: Callable[[Tensor], Tensor]) -> Model:
    """A deep copy, in which each tensor that a layer holds is `convert` of the original."""
    loose = [x for layer in model.modules() for x in vars(layer).values() if isinstance(x, Tensor)]
    memo: dict[int, Any] = {}
    for tensor in (*tensors_of(model).values(), *loose):
        memo[id(tensor)] = like(tensor, convert(tensor).detach())
    return copy.deepcopy(model, memo)


def like(tensor: Tensor, values: Tensor) -> Tensor:
    """`values`, as a parameter if `tensor` is one."""
    return (
        nn.Parameter(values, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else values
    )


class Twin:
    """A model's copy, with the example that it runs on in eval mode and in training mode."""

    def __init__(self, model: nn.Module, example: Any) -> None:
        if any(is_sharded(p) or nn.parameter.is_lazy(p) or p.is_meta for p in model.parameters()):
            raise ValueError(
                "The model has sharded, lazy or meta parameters. Call `channels` after a first "
                "forward pass and before sharding, with by_name=True, and `shrink` on an unsharded "
                "model."
            )
        self._example, self._modes = example, [False]
        try:
            self.model = replica(model, _widened)
            outputs = self.outputs(self.model)
        except Exception as error:
            raise ValueError(
                f"{type(model).__name__} could not be copied and traced on example_input "
                f"({type(error).__name__}: {error}). Pass what the model takes: a tensor, a tuple "
                "of arguments or a dict of keywords. The model is unchanged."
            ) from error
        try:
            outputs += self._run(self.model, True, None)
            self._modes.append(True)
        except Exception as error:  # the model's own code
            warn(
                f"In training mode, {type(model).__name__} does not run on example_input "
                f"({type(error).__name__}: {error}), so a branch that runs only then is not seen. "
                "Add what it needs there, such as targets, to example_input.",
                UserWarning,
            )
        if not any(output.isfinite().any() for output in outputs):
            raise ValueError(
                f"{type(model).__name__} returns no finite number on example_input, so no cut can "
                "be checked. The model is unchanged."
            )

    def outputs(self, model: nn.Module) -> list[Tensor]:
        """What the twin, or a cut of it, returns in both modes."""
        return [output for mode in self._modes for output in self._run(model, mode, None)]

    def trace(self, model: nn.Module) -> Tracer:
        tracer = Tracer(tensors_of(model))
        for mode in self._modes:
            tracer.pin(self._run(model, mode, tracer), OUTPUT)
        return tracer

    def agree(self, model: nn.Module, small: nn.Module) -> bool:
        try:
            found = self.outputs(small)
        except Exception:  # the model's own code, which may hold sizes of its own
            return False
        expected = self.outputs(model)
        return len(found) == len(expected) and all(map(_is_close, found, expected))

    def _run(self, model: nn.Module, training: bool, tracer: Tracer | None) -> list[Tensor]:
        with _undisturbed(), contextlib.ExitStack() as stack:
            example = copy.deepcopy(tree_map_only(Tensor, _widened, _as_call(self._example)))
            for buffer in model.buffers():  # which training mode updates
                stack.callback(buffer.copy_, buffer.clone())
            for layer in model.train(training).modules():
                if isinstance(layer, _BatchNorm):
                    stack.enter_context(layer.register_forward_pre_hook(_bear_one_sample))
            with _Widely(), tracer or contextlib.nullcontext():
                result = model(*example[0], **example[1])
        return list(_tensors_in(result, set()))


def _as_call(example: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(example, Mapping):
        return (), dict(example)
    return tuple(example) if isinstance(example, tuple | list) else (example,), {}


def _widened(tensor: Tensor) -> Tensor:
    dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
    return tensor.detach().cpu().to(dtype, copy=True)


def _bear_one_sample(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    """BatchNorm refuses to train on one value for each channel."""
    layer.training &= inputs[0].numel() > inputs[0].shape[1]


def _tensors_in(result: Any, seen: set[int]) -> Iterator[Tensor]:
    """In containers and in objects, but for a cache of attention's keys, which is no answer."""
    for leaf in tree_leaves(result):
        if isinstance(leaf, Tensor):
            yield leaf
        elif id(leaf) not in seen and not callable(leaf) and "Cache" not in type(leaf).__name__:
            seen.add(id(leaf))
            yield from _tensors_in(list(getattr(leaf, "__dict__", {}).values()), seen)


def _is_close(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape:
        return False
    differs = (found != expected) & ~(found.isnan() & expected.isnan())
    if not differs.any():
        return True
    sizes = expected[differs].abs()
    allowed = _TOLERANCE * (sizes + sizes.kthvalue(1 + int(_SMALL * len(sizes))).values)
    return bool(((found[differs] * 1.0 - expected[differs] * 1.0).abs() < allowed).all())


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """The same draws in every run, no fused attention, and no warning of the model's."""
    dtype, is_fast = torch.get_default_dtype(), torch.backends.mha.get_fastpath_enabled()
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        stack.enter_context(torch.random.fork_rng(devices=[]))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(warnings.catch_warnings())
        stack.callback(torch.set_default_dtype, dtype)
        stack.callback(torch.backends.mha.set_fastpath_enabled, is_fast)
        torch.default_generator.manual_seed(0)
        warnings.simplefilter("ignore")
        torch.set_default_dtype(torch.float64)
        torch.backends.mha.set_fastpath_enabled(False)
        yield


class _Widely(TorchDispatchMode):
    """Overrules a dtype or a device that `forward` names, and has dropout drop nothing."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if op.overloadpacket is torch.ops.aten.bernoulli_:
            return args[0].fill_(1)
        if (dtype := kwargs.get("dtype")) and dtype.is_floating_point:
            kwargs["dtype"] = torch.float64
        if kwargs.get("device") is not None:
            kwargs["device"] = torch.device("cpu")
        try:
            return op(*args, **kwargs)
        except RuntimeError as error:
            if "Double" not in str(error):
                raise
        # It has no float64 kernel, and so is not known to the tracer either: its inputs stay.
        args, kwargs = tree_map_only(
            Tensor, lambda x: x.float() if x.is_floating_point() else x, (args, kwargs)
        )
        return tree_map_only(Tensor, _widened, op(*args, **kwargs))
