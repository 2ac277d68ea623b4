"""Robust logistic regression in scikit-learn's units: its objective, its dual and a solver."""

from torch_sps.problems._matrix import as_design_matrix
from torch_sps.problems.robust._newton import Fit, solve, suits_cholesky
from torch_sps.problems.robust._problem import Model, RobustProblem, logistic_loss

__all__ = [
    "Fit",
    "Model",
    "RobustProblem",
    "as_design_matrix",
    "logistic_loss",
    "solve",
    "suits_cholesky",
]
