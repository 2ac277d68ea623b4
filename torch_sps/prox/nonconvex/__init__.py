"""Operators that are not convex: budgets on zeros and rank, and penalties that level off."""
