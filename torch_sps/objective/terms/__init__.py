"""The regularizers as Σ g_i(G_i x + offset_i): flat, in float64, and with their matrices."""

from .block import Block, Terms
from .kinks import Kinks, kinks_of
from .reading import MatrixCache, Reading

__all__ = ["Block", "Kinks", "MatrixCache", "Reading", "Terms", "kinks_of"]
