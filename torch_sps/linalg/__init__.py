"""Linear algebra for the solvers. Nothing here knows of closures, parameters or regularizers."""
