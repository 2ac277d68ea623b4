"""Limits on a model's outputs, and worst-case objectives, around any optimizer."""

from torch_sps.lagrangian._estimate import Estimate
from torch_sps.lagrangian._game import Lagrangian

__all__ = ["Estimate", "Lagrangian"]
