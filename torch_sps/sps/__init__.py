"""Stochastic projective splitting: the optimizers whose iteration has two halves."""

from torch_sps.sps._adam import SPSAdam
from torch_sps.sps._dseg import DSEG
from torch_sps.sps._optimizer import SPS

__all__ = ["DSEG", "SPS", "SPSAdam"]
