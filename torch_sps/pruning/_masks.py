"""Holds a sparse checkpoint's zeros while it is trained on."""

from typing import Any

from torch import nn

from torch_sps.foundation.endings import warn
from torch_sps.prox import Mask
from torch_sps.regularizers import shards


def keep_zeros(model: nn.Module, *, by_name: bool = False) -> list[dict[str, Any]]:
    """Regularizer groups that keep the model's present zeros: a `Mask` for each pruned tensor.

    That is each trainable parameter with some zeros. One that is all zeros, as a new bias or
    adapter is, has yet to be trained, and is left free.

    Args:
        model: The model, with its sparse weights loaded. It is not changed.
        by_name: List the parameters' names, which outlast the swap of tensors in `fully_shard`.
            The optimizer then needs `named_parameters()`.
    """
    groups = []
    for name, param in model.named_parameters():
        if param.requires_grad and param.is_floating_point():
            keep = shards.whole(shards.local(param).detach(), param) != 0
            if keep.any() and not keep.all():
                groups.append({"params": [name if by_name else param], "prox": Mask(keep)})
    if not groups:
        warn(
            "No trainable parameter has zeros to keep. Load the sparse weights first. After "
            "torch.nn.utils.prune, call prune.remove, which writes the mask into the weight.",
            UserWarning,
        )
    return groups
