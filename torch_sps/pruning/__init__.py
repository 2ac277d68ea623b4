"""Make a network smaller and faster, save it, and train it on.

`channels` writes regularizer groups for `ProxAdamW` that zero whole channels and heads, and
`shrink` returns the model without them. `keep_zeros` holds a sparse model's zeros during
fine-tuning. `save` and `load` store a sparse or shrunk model, and need safetensors.
"""

from torch_sps.pruning._channels import channels
from torch_sps.pruning._files import load, save
from torch_sps.pruning._masks import keep_zeros
from torch_sps.pruning._shrink import shrink

__all__ = ["channels", "keep_zeros", "load", "save", "shrink"]
