"""One sparse, feasible point from the operators' outputs, and `solution()`, which shows it."""

from torch_sps.solution._assembly import Resolved, assemble
from torch_sps.solution._point import solution_point

__all__ = ["Resolved", "assemble", "solution_point"]
