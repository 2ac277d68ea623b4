"""Checks on the options and parameters that users give an optimizer."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

_DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
_DECAY = (
    "ProxAdamW has AdamW's decoupled decay. The regularizer "
    '{"prox": "squared_l2", "weight": ...} is the decay of SGD and Adam, which is part of the '
    "objective; a value tuned for AdamW is far too strong for it"
)
# Adam's keywords, each with the remedy if it is switched on. An empty one is only a hint on speed.
_OFF_BY_DEFAULT = {
    "weight_decay": _DECAY,
    "momentum": "use SPSAdam or ProxAdamW, whose first beta is their momentum",
    "nesterov": "leave it out",
    "amsgrad": "ProxAdamW has it",
    "capturable": "call step() outside the CUDA graph",
    "differentiable": "leave it out, since no gradient flows through a step",
    "foreach": "",
}
# Options of other optimizers that would otherwise be ignored in silence.
_FOREIGN = {
    "weight_decay": _DECAY,
    "momentum": _OFF_BY_DEFAULT["momentum"],
    "betas": "use SPSAdam",
    "prox": "put it in a group of `regularizers` instead",
    "learning_rate": "call it 'lr'",
    "regularizers": (
        "pass them to the optimizer, each with its own 'params'. Under ZeroRedundancyOptimizer, "
        "make optimizer_class=functools.partial(ProxAdamW, regularizers=...)"
    ),
    "fused": "pass it to the optimizer; it covers all groups",
    "check_finite": "pass it to the optimizer; it covers all groups",
}


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """An option's value as a float, which the default `torch.load` can read back."""
    if type(value) is float and 0 < value < math.inf:  # each step asks, so be quick
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        bound = "zero or more" if or_zero else "more than zero"
        raise ValueError(f"{name} must be finite and {bound}; got {value!r}.")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return value


def betas(pair: Any) -> tuple[float, float]:
    """The decay rates of Adam's two moments."""
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise TypeError(f"betas must be a pair of numbers, like (0.9, 0.999); got {pair!r}.")
    beta1, beta2 = (positive("betas", beta, or_zero=True) for beta in pair)
    if max(beta1, beta2) >= 1:
        raise ValueError(f"betas must be less than 1; got {pair!r}.")
    return beta1, beta2


def refuse_keywords(keywords: Mapping[str, Any], optimizer: str) -> None:
    """Let through those of Adam's keywords that ask for nothing, as factories pass them."""
    for key, value in keywords.items():
        if key not in _OFF_BY_DEFAULT:
            raise TypeError(f"{optimizer}() got an unexpected keyword argument {key!r}.")
        if value and _OFF_BY_DEFAULT[key]:
            raise TypeError(f"{optimizer} has no option {key!r}: {_OFF_BY_DEFAULT[key]}.")


def refuse_foreign(group: Mapping[str, Any], known: Collection[str], optimizer: str) -> None:
    """Refuse a decay that was written into a group after it was added."""
    if "weight_decay" not in known and group.get("weight_decay"):
        raise ValueError(f"{optimizer} has no group option 'weight_decay': {_DECAY}.")


def check_keys(group: Mapping[str, Any], known: Collection[str], optimizer: str) -> None:
    """Refuse misspelt and foreign options. Other keys, such as a group's name, are the user's."""
    for key, value in group.items():
        if key in known or key in ("params", "param_names") or not isinstance(key, str):
            continue
        if key in _FOREIGN and value:
            raise ValueError(f"{optimizer} has no group option {key!r}: {_FOREIGN[key]}.")
        close = difflib.get_close_matches(key, list(known), n=1, cutoff=0.85)
        if close:
            raise ValueError(f"{optimizer} has no group option {key!r}. Did you mean {close[0]!r}?")


def check_parameter(param: Tensor, name: str) -> None:
    if param.dtype not in _DTYPES:
        raise TypeError(
            f"{name} has dtype {param.dtype}, but the prox operators need real floating-point "
            "tensors. Leave it out, or store a complex parameter as its real and imaginary parts."
        )
    if getattr(param, "_fsdp_flattened", False):
        raise TypeError(
            f"{name} belongs to FullyShardedDataParallel, which flattens tensors and so hides "
            "their shapes from the operators. Shard with torch.distributed.fsdp.fully_shard."
        )
    if param.layout is not torch.strided:
        raise TypeError(f"{name} is stored as {param.layout}. Make it dense with to_dense().")
