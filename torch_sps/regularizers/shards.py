"""Sharded parameters (DTensor, as in FSDP2). For ordinary tensors these functions do nothing.

The optimizers work on each rank's local shard, and come here for whatever spans shards. Under
CPU offload the shards are not on the mesh's device, which is the only one that NCCL serves: values
travel there for a collective, and results come back.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_sps.foundation.closures import bookkeeping
from torch_sps.regularizers.layout import Slot

_ORDINARY = (Tensor, torch.nn.Parameter)


def is_sharded(tensor: Tensor) -> bool:
    if type(tensor) in _ORDINARY:
        return False
    # Slow to import, and a DTensor cannot exist before someone has imported it.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This rank's part of a tensor, sharing its memory."""
    return tensor._local_tensor if is_sharded(tensor) else tensor


def local_gradient(param: Any) -> Tensor | None:
    """A parameter's gradient: dense, and split among the ranks as the parameter is."""
    grad = param.grad
    if grad is None:
        return None
    if is_sharded(grad):
        if grad.placements != param.placements:
            grad = grad.redistribute(placements=param.placements)
        return local(grad)
    return grad if grad.layout is torch.strided else grad.to_dense()


def local_gradients(slots: Iterable[Slot]) -> dict[Slot, Tensor | None]:
    """The same for many, with no call for those that are ordinary."""
    strided = torch.strided
    return {
        slot: grad
        if type(grad := slot.param.grad) is Tensor and grad.layout is strided
        else local_gradient(slot.param)
        for slot in slots
    }


def placements(tensor: Any) -> tuple[Any, ...] | None:
    """How a tensor is split: over how many ranks, and along which dims."""
    return (tensor.device_mesh.shape, tensor.placements) if is_sharded(tensor) else None


def drop_gathered(params: Iterable[Tensor]) -> None:
    """Make FSDP2 gather these parameters afresh from their shards, when it next needs them.

    It keeps a module's gathered weights after a forward pass that no backward pass followed.
    """
    fsdp = sys.modules.get("torch.distributed.fsdp")
    sharded = {id(param) for param in params if is_sharded(param)}
    if fsdp is None or not sharded:
        return
    try:
        owners = _modules_holding(sharded, fsdp.FSDPModule)
    except (AttributeError, ImportError) as error:
        raise RuntimeError(
            f"The internals of FSDP2 in torch {torch.__version__} are not those that torch_sps "
            f"knows ({error}), so the model could go on using its old weights. No weight was "
            "changed. Upgrade torch_sps, or go back to torch 2.14."
        ) from error
    for module in owners:
        module.reshard()


def _modules_holding(param_ids: set[int], fsdp_module: type[Any]) -> list[Any]:
    # Nothing public leads from a parameter to its module.
    from torch.distributed._composable_state import _module_state_mapping

    return [
        module
        for module in list(_module_state_mapping)
        if isinstance(module, fsdp_module)
        and any(
            id(held.sharded_param) in param_ids
            for group in _param_groups(module._get_fsdp_state())
            for held in group.fsdp_params
        )
    ]


def _param_groups(fsdp_state: Any) -> list[Any]:
    if hasattr(fsdp_state, "_fsdp_param_groups"):
        return fsdp_state._fsdp_param_groups
    group = fsdp_state._fsdp_param_group  # torch 2.10 and 2.11 keep one, or None
    return [] if group is None else [group]


def overwrite(values: Mapping[Tensor, Tensor]) -> None:
    """Copy each value into its parameter."""
    with bookkeeping():
        # Both would go on serving copies of the previous weights. The first can refuse.
        drop_gathered(values)
        torch.clear_autocast_cache()
        for param, value in values.items():
            local(param).copy_(local(value))


def move_to(point: Mapping[Slot, Tensor]) -> None:
    overwrite({slot.param: value for slot, value in point.items()})


def refuse_shared_memory(slots: Iterable[Slot]) -> None:
    seen: dict[tuple[torch.device, int], Slot] = {}
    for slot in slots:
        param = local(slot.param)
        if param.numel() and param.data_ptr():
            other = seen.setdefault((param.device, param.data_ptr()), slot)
            if other is not slot:
                raise ValueError(
                    f"{other.name} and {slot.name} are different tensors over the same memory. "
                    "Tie weights by sharing one Parameter: `b.weight = a.weight`."
                )


def split_dims(param: Any) -> set[int]:
    """The dims along which a parameter is split among ranks."""
    if not is_sharded(param):
        return set()
    return {place.dim for place in param.placements if not place.is_replicate()}


def entries_before(param: Any) -> int:
    """How many entries lie in the rows before this rank's."""
    if not is_sharded(param) or not param.numel():
        return 0
    mesh, rows, before = param.device_mesh, len(param), 0
    for axis, place in enumerate(param.placements):
        if place.is_shard(0):
            rows = math.ceil(rows / mesh.size(axis))
            before += rows * mesh.get_local_rank(axis)
    return before * (param.numel() // len(param))


def spacing(param: Tensor, most: int) -> tuple[int, int]:
    """The first place and the stride, in this rank's part, of a sample of at most `most` entries.

    However the rows are sharded, they are the same entries, and never a cone's bound.
    """
    size = param.numel()
    stride = size // most + 1
    while math.gcd(stride, size) > 1 and size:  # so that it meets every row and every column
        stride += 1
    return (stride // 2 - entries_before(param)) % stride, stride


def whole(part: Tensor, param: Any) -> Tensor:
    """Gather the ranks' parts of a tensor that is split as `param` is."""
    if not is_sharded(param):
        return part
    from torch.distributed.tensor import DTensor

    strides = torch.empty(param.shape, device="meta").stride()
    spread = DTensor.from_local(
        part.contiguous(), param.device_mesh, param.placements, shape=param.shape, stride=strides
    )
    return spread.full_tensor().to(part.device)


def part_of(tensor: Tensor, param: Any) -> Tensor:
    """This rank's part of a whole tensor that every rank holds."""
    if not is_sharded(param):
        return tensor
    from torch.distributed.tensor import distribute_tensor

    mesh, places = param.device_mesh, param.placements
    spread = distribute_tensor(tensor.detach(), mesh, places, src_data_rank=None)
    return local(spread).to(tensor.device)


def reduce(value: Tensor, param: Any, how: str, dims: tuple[int, ...] | None = None) -> Tensor:
    """The "sum" or "max" of `value` over the ranks among which `dims` of `param` are split."""
    if not is_sharded(param):
        return value
    import torch.distributed as dist

    mesh = param.device_mesh
    total = value.to(mesh.device_type, memory_format=torch.contiguous_format, copy=True)
    op = dist.ReduceOp.SUM if how == "sum" else dist.ReduceOp.MAX
    for axis, place in enumerate(param.placements):
        if not place.is_replicate() and (dims is None or place.dim in dims):
            dist.all_reduce(total, op, group=mesh.get_group(axis))
    return total.to(value.device)


def totals(values: Mapping[Slot, Tensor]) -> dict[Slot, Tensor]:
    """Sum one scalar a slot over its shards, with one collective for all that are split alike."""
    alike: dict[Any, list[Slot]] = defaultdict(list)
    # The ranks must agree on the order, though their shards may take different paths to here.
    for slot in sorted((s for s in values if is_sharded(s.param)), key=lambda slot: slot.position):
        param: Any = slot.param
        value = values[slot]
        alike[param.device_mesh, param.placements, value.dtype, value.device].append(slot)
    summed = dict(values)
    for slots in alike.values():
        stacked = reduce(torch.stack([values[slot] for slot in slots]), slots[0].param, "sum")
        summed.update(zip(slots, stacked.unbind(), strict=True))
    return summed
