"""Proximal operators: `op(x, tau)` is the prox and `op.value(x)` the penalty.

Build one from its class or with `get(name, **options)`; add your own by subclassing `Prox`, or as
any function `(x, tau) -> Tensor`.
"""

from torch_sps.prox.base import Prox
from torch_sps.prox.elementwise import (
    L1,
    Box,
    ElasticNet,
    Hinge,
    Huber,
    LInfBall,
    Mask,
    NonNegative,
    SquaredL2,
    Zero,
)
from torch_sps.prox.groups import GroupLasso
from torch_sps.prox.matrices import Nuclear, NuclearBall, PSDCone, SpectralBall
from torch_sps.prox.nonconvex.budgets import Budget, NofM, Rank, Sparsity
from torch_sps.prox.nonconvex.concave import L0, MCP, SCAD
from torch_sps.prox.nonconvex.manifolds import Orthogonal, Sphere
from torch_sps.prox.norms import L2, L1Ball, L2Ball, LInf, Simplex
from torch_sps.prox.registry import available, get, register
from torch_sps.prox.risks import CVaR, Max
from torch_sps.prox.sequences import Monotone, SortedL1, TotalVariation
from torch_sps.prox.sets import AffineSet, HalfSpace, SecondOrderCone

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "AffineSet",
    "Box",
    "Budget",
    "CVaR",
    "ElasticNet",
    "GroupLasso",
    "HalfSpace",
    "Hinge",
    "Huber",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "Mask",
    "Max",
    "Monotone",
    "NofM",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Orthogonal",
    "PSDCone",
    "Prox",
    "Rank",
    "SecondOrderCone",
    "Simplex",
    "SortedL1",
    "Sparsity",
    "SpectralBall",
    "Sphere",
    "SquaredL2",
    "TotalVariation",
    "Zero",
    "available",
    "get",
    "register",
]
