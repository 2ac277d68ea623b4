"""A device that is not the CPU, for machines that have no other.

Its tensors keep their values on the CPU. Like a GPU's, they refuse to meet CPU tensors, and each
time that the host would have to wait for one is counted.
"""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("lazy", 0)  # a type that needs no driver
_aten = torch.ops.aten
_TRANSFERS = {_aten._to_copy, _aten.copy_}
_WAITS = {_aten._local_scalar_dense, _aten.equal, _aten.nonzero, _aten.masked_select}
_WAITS |= {_aten.bincount}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        with torch.inference_mode(held.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls, held.shape, held.stride(), dtype=held.dtype, device=DEVICE
            )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError("used outside mock_device()")


class _Operations(TorchDispatchMode):
    waits = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if any(type(t).__name__ in ("DTensor", "AsyncCollectiveTensor") for t in tensors):
            return NotImplemented  # they unwrap themselves, and come back
        ours = {id(t.held): t for t in tensors if isinstance(t, OnDevice)}
        strangers = [t for t in tensors if not isinstance(t, OnDevice) and t.dim()]
        if ours and strangers and op.overloadpacket not in _TRANSFERS:
            raise RuntimeError(f"{op} expected all tensors to be on the same device")

        stays = isinstance(args[0], OnDevice) if op.overloadpacket is _aten.copy_ else bool(ours)
        if kwargs.get("device") is not None:
            stays = kwargs["device"].type == DEVICE.type
            kwargs["device"] = torch.device("cpu") if stays else kwargs["device"]
        leaves = op.overloadpacket in _TRANSFERS and not stays
        self.waits += bool(ours) and (leaves or op.overloadpacket in _WAITS)

        args, kwargs = tree_map_only(OnDevice, lambda t: t.held, (args, kwargs))
        result = op(*args, **kwargs)
        if not stays:
            return result
        return tree_map_only(
            torch.Tensor, lambda t: ours[id(t)] if id(t) in ours else OnDevice(t), result
        )


class _Conversions(TorchFunctionMode):
    """The calls that go round the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.tolist and isinstance(args[0], OnDevice):
            return args[0].cpu().tolist()
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **{**kwargs, "device": None}).to(DEVICE)
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return args[0].held.new_tensor(*args[1:], **kwargs).to(DEVICE)
        return function(*args, **kwargs)


@contextlib.contextmanager
def mock_device():
    """Within the block `DEVICE` works. Yields an object whose `waits` counts synchronizations."""
    with _Conversions(), _Operations() as operations:
        yield operations
