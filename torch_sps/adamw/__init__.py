"""ProxAdamW: AdamW's step, and then each operator's prox in turn."""

from torch_sps.adamw._optimizer import ProxAdamW

__all__ = ["ProxAdamW"]
