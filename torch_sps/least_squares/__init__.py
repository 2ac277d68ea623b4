"""Nonlinear least squares: one fit, or many at once, by a damped Gauss–Newton method.

Inside this folder every tensor has a row for each fit, and an ordinary problem is a single row.
With n parameters and m residuals a fit, a point is (fits, n) and its residuals are (fits, m).
"""

from ._optimizer import GaussNewton

__all__ = ["GaussNewton"]
