"""What stands between any optimizer and csrc/: the plan, and when the kernels may serve."""
