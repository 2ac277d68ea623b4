"""The tensors in a parameter's state: making them, and checking that they still fit it."""

import traceback
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.native import empty_state
from torch_sps.regularizers import shards
from torch_sps.regularizers.layout import Slot, Term


def allocate(slot: Slot, keys: Iterable[str]) -> None:
    """Give a slot these buffers, starting at zero and laid out in memory as its parameter is."""
    param, dtype = slot.param, state_dtype(slot.param)
    for position, key in enumerate(keys):
        old = slot.state.get(key)
        if old is None or old.is_meta:
            slot.state[key] = empty_state(param, dtype, position).zero_()
        elif fault := misfit(key, old, param):
            raise RuntimeError(
                f"{slot.name} {fault}. If you resized it, drop its state too: "
                "`del optimizer.state[param]`."
            )
        elif not _is_laid_out_for(old, param):
            slot.state[key] = empty_state(param, dtype, position).copy_(old)


def allocate_mapped(term: Term) -> None:
    """Give a term with a map its dual."""
    assert term.map is not None
    state, (key,), like = term.slots[0].state, term.keys, term.map
    if key not in state or state[key].is_meta:
        state[key] = torch.zeros(like.shape, dtype=like.dtype, device=like.device)
    state[key] = state[key].to(like.device, like.dtype)


def misfit(key: str, buffer: Any, param: Tensor) -> str | None:
    if getattr(buffer, "shape", None) != param.shape:
        return f"has a {key!r} that is not a tensor of shape {list(param.shape)}"
    if shards.placements(buffer) != shards.placements(param):
        return f"is not sharded as its {key!r} is (torch.distributed.checkpoint reshards state)"
    return None


def is_being_prepared() -> bool:
    """Whether Accelerate is wrapping the optimizer, which it does before it shards the model.

    It copies the state_dict to the device, where buffers for the whole model may not fit.
    """
    return any(
        (frame.f_globals.get("__name__"), frame.f_code.co_name)
        == ("accelerate.optimizer", "__init__")
        for frame, _ in traceback.walk_stack(None)
    )


def _is_laid_out_for(buffer: Tensor, param: Tensor) -> bool:
    if buffer.dtype != state_dtype(param) or buffer.device != param.device:
        return False
    ours, theirs = shards.local(buffer).stride(), shards.local(param)
    return ours == theirs.stride() or ours == torch.empty_like(theirs, device="meta").stride()
