"""Wording that errors and warnings share."""

from collections.abc import Sequence

_NAMED = 5  # more would bury the remedy


def first_few(items: Sequence[str], separator: str = ", ") -> str:
    """The first items, and a count of the rest."""
    rest = [f"and {len(items) - _NAMED} more"] if len(items) > _NAMED else []
    return separator.join([*items[:_NAMED], *rest])
