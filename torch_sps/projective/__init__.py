"""Deterministic projective splitting, for exact gradients."""

from torch_sps.projective._optimizer import ProjectiveSplitting

__all__ = ["ProjectiveSplitting"]
