"""One sparse, feasible point from the operators' outputs, and `solution()`, which shows it."""

from torch_sps.solution._assembly import Resolved, assemble

__all__ = ["Resolved", "assemble"]
