"""Logs what an optimizer is doing to TensorBoard: `monitor.attach(optimizer, writer)`."""

from torch_sps.monitor._attach import attach

__all__ = ["attach"]
