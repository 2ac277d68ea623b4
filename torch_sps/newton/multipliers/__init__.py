"""Regularizers for the Newton family: proximal Newton steps, found by the method of multipliers."""

from ._optimizer import RegularizedSteps, WithRegularizers

__all__ = ["RegularizedSteps", "WithRegularizers"]
