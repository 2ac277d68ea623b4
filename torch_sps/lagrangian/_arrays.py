"""Lets one formula run on arrays, or on single numbers.

Most terms have one entry. As a number it takes a twentieth of the time of an array, and then the
rule costs little even beside the step of a tiny model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

#: An array, or a number.
Numbers = Any
#: Which entries of an array are meant. A whole number picks a number.
Places = np.ndarray | slice | int
#: The larger of two, the smaller of two, and a choice between two.
_Functions = tuple[Callable[..., Numbers], ...]
ARRAYS: _Functions = np.maximum, np.minimum, np.where
NUMBERS: _Functions = max, min, lambda condition, a, b: a if condition else b


def clip(x: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    larger, smaller, _ = NUMBERS if isinstance(x, float) else ARRAYS
    return smaller(larger(x, lower), upper)
