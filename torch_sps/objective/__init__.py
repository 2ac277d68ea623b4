"""From closures, parameters and regularizer groups to functions of one flat vector."""
