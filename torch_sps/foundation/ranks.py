"""Sharing Python objects among the processes of a distributed run."""

from typing import Any

import torch.distributed as dist


def gathered(value: Any, group: Any = None) -> list[Any]:
    """Each rank's value, in the ranks' order. Outside a distributed run there is just this one."""
    if not (dist.is_available() and dist.is_initialized()):
        return [value]
    everyone = [value] * dist.get_world_size(group)
    dist.all_gather_object(everyone, value, group)
    return everyone
