"""Writes a shrunk Hugging Face model's widths into its config, so that `from_pretrained` builds it.

Which field holds which width differs from model to model, so it is found by building empty ones.
"""

import copy
import sys
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import torch
from torch import nn

from torch_sps.pruning._surgery import AS_BUILT, own_tensors

#: A field of a config or of one within it, by the names that lead there, and its new value.
Change = tuple[tuple[str, ...], int]

_MOST_RATIOS = 4  # with more, the layers have widths of their own, which no config holds


def update(model: nn.Module) -> None:
    """Change the config of each such model within `model`, if any config builds its shapes."""
    library = sys.modules.get("transformers")
    if library and isinstance(model, library.PreTrainedModel):
        for path, value in _changes(model):
            _set(model.config, path, value)
    else:
        for child in model.children():
            update(child)


def _changes(model: Any) -> list[Change]:
    cuts = {
        (before, after)
        for layer in model.modules()
        for name, tensor in own_tensors(layer).items()
        for before, after in zip(
            getattr(layer, AS_BUILT, {}).get(name, ()), tensor.shape, strict=False
        )
        if before != after
    }
    ratios = {Fraction(after, before) for before, after in cuts}
    if not 0 < len(ratios) <= _MOST_RATIOS:
        return []
    # Most decoders derive this from the number of heads, unless the config has it.
    kept: set[Change] = {
        ((name,), value)
        for layer in model.modules()
        for name, value in vars(layer).items()
        if name == "head_dim" and getattr(model.config, name, None) is None
    }
    for changes in ([], list(kept)) if len(kept) == 1 else ([],):
        misfits = _misfits(model, changes)
        for change in _candidates(model.config, (), sorted(ratios), sorted({n for _, n in cuts})):
            if misfits and (fewer := _misfits(model, [*changes, change])) < misfits:
                changes, misfits = [*changes, change], fewer
        if not misfits:
            return changes
    return []


def _candidates(
    config: Any, path: tuple[str, ...], ratios: list[Fraction], widths: list[int]
) -> Iterator[Change]:
    for name, value in vars(config).items():
        if type(value) is int and value > 0:
            scaled = (value * ratio for ratio in ratios)
            yield from (((*path, name), int(n)) for n in scaled if n.denominator == 1)
        elif value is None and not name.startswith("_"):  # it stands for a default
            yield from (((*path, name), width) for width in widths)
        elif hasattr(value, "to_diff_dict"):
            yield from _candidates(value, (*path, name), ratios, widths)


def _misfits(model: Any, changes: list[Change]) -> float:
    """How many axes of the model's tensors a config with these changes would get wrong."""
    config = copy.deepcopy(model.config)
    try:
        for path, value in changes:
            _set(config, path, value)
        with torch.device("meta"), torch.random.fork_rng(devices=[]):
            built = type(model)(config)
    except Exception:  # the model's own checks, of any kind
        return float("inf")
    ours, theirs = (
        {
            (name, *size)
            for name, tensor in each.state_dict().items()
            for size in enumerate(tensor.shape)
        }
        for each in (model, built)
    )
    return len(ours ^ theirs)


def _set(config: Any, path: tuple[str, ...], value: int) -> None:
    for name in path[:-1]:
        config = getattr(config, name)
    setattr(config, path[-1], value)
