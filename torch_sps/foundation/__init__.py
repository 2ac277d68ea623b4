"""What any optimizer needs, with no knowledge of operators: checkpoints, options, closures."""
