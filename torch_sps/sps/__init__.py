"""Stochastic projective splitting: the optimizers whose iteration has two halves."""

from torch_sps.sps._adam import SPSAdam
from torch_sps.sps._dseg import DSEG
from torch_sps.sps._optimizer import SPS
from torch_sps.sps._rates import rho_key

__all__ = ["DSEG", "SPS", "SPSAdam", "rho_key"]
