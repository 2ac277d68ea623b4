"""The options of the Newton methods, and what makes them valid."""

from collections.abc import Sequence
from typing import Any

from torch_sps.foundation.options import positive

SOLVERS = ("auto", "cholesky", "cg", "minres", "strassen")
PRECONDITIONERS = (None, "jacobi", "ssor")


_POSITIVE = ("H", "L", "damping")
_NOT_NEGATIVE = ("lr", "tolerance_grad", "tolerance_solver")
#: What groups made for other optimizers hold. Ignoring these would give a wrong result.
_FOREIGN = ("lr", "weight_decay", "maximize", "regularizers", "scale", *_POSITIVE)
_CONSTRUCTOR_ONLY = ("hessian", "hvp", "process_group", "shard_size")


def check_groups(
    groups: Sequence[dict[str, Any]],
    known: Sequence[str],
    optional: Sequence[str],
    ignored: Sequence[str],
    method: str,
) -> None:
    """Raise `ValueError` unless every group's options can be honoured."""
    for index, group in enumerate(groups):
        for key in _FOREIGN:
            if key not in (*known, *ignored) and group.get(key):
                raise ValueError(
                    f"{method} has no option {key!r}, but group {index} sets it. Remove it; a "
                    "penalty or a change of sign belongs in the closure's loss."
                )
        for key in _CONSTRUCTOR_ONLY:
            if group.get(key) is not None:
                raise ValueError(f"Pass {key}= to {method} itself, not in group {index}.")
        for key in known:
            _check_value(key, group[key], may_be_none=key in optional)
            if key != "lr" and group[key] != groups[0][key]:
                raise ValueError(
                    f"{method} solves one system over all groups, so they must share {key!r}; "
                    f"group 0 has {groups[0][key]!r} and group {index} has {group[key]!r}."
                )
        if group.get("preconditioner") and group["solver"] in ("cholesky", "strassen"):
            raise ValueError(
                f'solver="{group["solver"]}" is direct and takes no preconditioner. Remove it, or '
                'use solver="cg" or "minres".'
            )


def _check_value(key: str, value: Any, may_be_none: bool) -> None:
    choices = {"solver": SOLVERS, "preconditioner": PRECONDITIONERS}.get(key)
    if choices is not None and value not in choices:
        raise ValueError(f"{key} must be one of {choices}, but is {value!r}.")
    if key not in _POSITIVE + _NOT_NEGATIVE or (value is None and may_be_none):
        return
    try:
        positive(key, value, or_zero=key in _NOT_NEGATIVE)
    except TypeError as error:
        raise ValueError(str(error)) from None
