"""Reads what format 2 saved."""

from collections.abc import Iterable
from typing import Any

import torch

from torch_sps.objective.residuals import SQUARES

#: The options that it lacks.
LATER_OPTIONS: dict[str, Any] = {"loss": SQUARES.name, "loss_scale": SQUARES.scale}
#: It kept a float64 table as bytes. These are the rows that still have a meaning.
_ROWS = {"status": 0, "cause": 1, "damping": 2, "loss": 3, "noise": 4, "predicted": 5}
_ROWS |= {"age": 9, "redundant": 11}


def add_later_options(groups: Iterable[dict[str, Any]]) -> None:
    for group in groups:
        group.update(LATER_OPTIONS | group)


def notes_from_format_2(states: Iterable[Any]) -> dict[str, Any]:
    """Take the table out of the parameters' states, and return it as notes."""
    held = sorted((s for s in states if isinstance(s, dict)), key=lambda s: int(s.get("step", 0)))
    tables = [
        (state.pop("problem", None), state.pop("fits"))[1] for state in held if "fits" in state
    ]
    if not tables:
        return {}
    table = tables[-1].cpu().view(torch.float64)
    fits = {name: table[row].tolist() for name, row in _ROWS.items()}
    return {"record": {"status": [int(code) for code in fits.pop("status")]}, "progress": fits}
