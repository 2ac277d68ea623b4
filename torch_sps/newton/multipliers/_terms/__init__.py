"""The regularizers as Newton's method sees them: flat, in float64, and with derivatives."""

from .block import Block
from .kinks import Kinks
from .reading import MatrixCache, Reading, bounds_of, read_blocks

__all__ = ["Block", "Kinks", "MatrixCache", "Reading", "bounds_of", "read_blocks"]
