"""How the terms of a `Lagrangian` stand."""

import math

import torch
from torch import Tensor

from torch_sps.lagrangian import Lagrangian
from torch_sps.prox.elementwise import Interval

#: A term with more entries than this is drawn as its least, mean and largest.
_MOST_CURVES = 16


def term_figures(game: Lagrangian) -> dict[str, float]:
    figures: dict[str, float] = {}
    multipliers = game.multipliers
    for name, value in game.estimates.items():
        op, seen = game._terms[name].op, ~value.isnan()
        if not seen.any():
            continue
        curves = {"value": value, "multiplier": multipliers[name]}
        if isinstance(op, Interval):
            lower, upper = (torch.zeros_like(value) + bound for bound in op._bounds(value))
            curves["limit"] = torch.where(value - lower < upper - value, lower, upper)  # the nearer
        for kind, entries in curves.items():
            figures |= _curves(f"{kind}/{name}", entries, seen)
        if op.is_constraint:
            figures[f"violation/{name}"] = game.violation(name)
    return {tag: figure for tag, figure in figures.items() if math.isfinite(figure)}


def _curves(tag: str, entries: Tensor, seen: Tensor) -> dict[str, float]:
    if entries.numel() == 1:
        return {tag: float(entries)}
    if entries.numel() <= _MOST_CURVES:
        return {f"{tag}/{k}": each for k, each in enumerate(entries.flatten().tolist())}
    known = entries[seen]
    parts = {"min": known.min(), "mean": known.mean(), "max": known.max()}
    return {f"{tag}/{kind}": float(part) for kind, part in parts.items()}
