"""Matrices in four forms, and the Newton systems that they add up to."""

from .matrices import Dense, Matrix, Products, Selection, Sparse
from .probing import by_columns, by_combs, compact, reproduces
from .system import BAND_SIZE, Curvature, IndefiniteError, System

__all__ = [
    "BAND_SIZE",
    "Curvature",
    "Dense",
    "IndefiniteError",
    "Matrix",
    "Products",
    "Selection",
    "Sparse",
    "System",
    "by_columns",
    "by_combs",
    "compact",
    "reproduces",
]
