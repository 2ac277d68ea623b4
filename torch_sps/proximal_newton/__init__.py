"""Regularizers for Newton's method: proximal Newton steps, found by the method of multipliers."""

from ._diagnosis import refuse_unsolvable
from ._optimizer import ProximalOptimizer
from ._scales import prior_weights

__all__ = ["ProximalOptimizer", "prior_weights", "refuse_unsolvable"]
