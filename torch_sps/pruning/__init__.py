"""Make a network smaller and faster: train whole channels to zero, then cut them out.

`channels` writes the regularizer groups for `ProxAdamW`, and `shrink` returns the smaller model.
Both need Torch-Pruning (`pip install torch-pruning`), which finds the layers that share channels.
"""

from torch_sps.pruning._channels import channels
from torch_sps.pruning._shrink import shrink

__all__ = ["channels", "shrink"]
