"""How a run ends: its accuracy, evidence that there is no solution, and the verdict."""
