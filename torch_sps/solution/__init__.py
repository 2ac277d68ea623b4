"""One sparse, feasible point from the operators' outputs, and `solution()`, which shows it."""
