"""Checkpoints that others wrote: AdamW, ZeroRedundancyOptimizer, and format 2."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch

from torch_sps.adamw._options import read_options
from torch_sps.adamw._update import step_of_offset
from torch_sps.regularizers import resolvents
from torch_sps.regularizers.layout import Slot
from torch_sps.regularizers.metric import keeps_offset

# Keys of AdamW's groups that say how it runs, and not what it computes.
_ADAMW_ONLY = ("foreach", "fused", "capturable", "differentiable", "decoupled_weight_decay")
_OURS_ONLY = ("memory", "constraint_memory", "optimism")
# Marks a state of format 2, until its slot is at hand to convert it.
_OF_FORMAT_2 = "of_format_2"
_CHANNELS = re.compile(r"^(channels\(size=\d+, kept=\d+).*")


def is_adamws(saved: Mapping[str, Any]) -> bool:
    """Whether it has AdamW's options. So has one of ours, which AdamW may have trained on."""
    groups = saved.get("param_groups") or [{}]
    return isinstance(saved.get("state"), dict) and all("amsgrad" in group for group in groups)


def adopt(
    saved: dict[str, Any],
    groups: list[dict[str, Any]],
    sign: Callable[[dict[str, Any]], dict[str, Any]],
    slot_of: Mapping[torch.Tensor, Slot],
) -> None:
    """Add what AdamW's checkpoint lacks. Without duals, the regularizers have yet to act."""
    for index, packed in enumerate(saved["param_groups"]):
        if packed["weight_decay"] and not packed.get("decoupled_weight_decay", True):
            raise ValueError(
                "This is a checkpoint of Adam with weight_decay, which is not AdamW's decay. "
                'Set it to 0 there, and add the regularizer {"prox": "squared_l2", ...}.'
            )
        ours = groups[min(index, len(groups) - 1)]
        for key in _ADAMW_ONLY:
            if key not in ours:
                packed.pop(key, None)
        packed |= {key: ours[key] for key in _OURS_ONLY if key in ours and key not in packed}
        if not packed.get("signature"):
            signature = sign(ours)
            signature["params"] = (signature["params"] + packed["params"])[: len(packed["params"])]
            packed |= {"finalized": False, "in_solution": False} | packed
            packed["signature"] = json.dumps(signature)
        for key, param in zip(packed["params"], ours["params"], strict=False):
            state = saved["state"].get(key, {})
            if isinstance(state.get("step"), torch.Tensor | float):  # AdamW's way to count
                state["step"] = int(state["step"])
                for dual in slot_of[param].terms.keys() - state.keys():
                    state[dual] = torch.zeros_like(param)


def mark_format_2(states: Iterable[Any]) -> None:
    for state in states:
        if isinstance(state, dict) and state.get("step"):
            state[_OF_FORMAT_2] = True


def rematch_channels(
    saved: dict[str, Any],
    groups: list[dict[str, Any]],
    describe: Callable[[torch.Tensor], dict[str, Any]],
) -> None:
    """Up to format 2, `pruning.channels` listed a group's tensors in another order, and made no
    group for some layers. Each dual goes to the budget of its size, and a new one starts at zero.
    """
    if not any("channels(" in str(packed.get("signature")) for packed in saved["param_groups"]):
        return
    for packed, group in zip(saved["param_groups"], groups, strict=False):
        signature = json.loads(packed["signature"])
        rows = zip(packed["params"], signature["params"], group["params"], strict=False)
        for key, facts, param in rows:
            now = describe(param)["regularizers"]
            if _rematch(saved["state"].get(key, {}), facts["regularizers"], now):
                facts["regularizers"] = now
        packed["signature"] = json.dumps(signature)


def _rematch(state: dict[str, Any], was: list[str], now: list[str]) -> bool:
    """Renumber one parameter's duals, unless its regularizers differ in more than channels."""
    old, new = ([_CHANNELS.sub(r"\1", text) for text in texts] for texts in (was, now))
    added = Counter(new) - Counter(old)
    if Counter(old) - Counter(new) or not all(map(_CHANNELS.match, added)):
        return False
    held = defaultdict(list)
    for number, text in enumerate(old):
        keys = {prefix: f"{prefix}dual_{number}" for prefix in ("", "tau_", "slope_")}
        held[text].append({prefix: state.pop(key) for prefix, key in keys.items() if key in state})
    for number, text in enumerate(new):
        if not held[text] and "exp_avg" in state:
            held[text].append({"": torch.zeros_like(state["exp_avg"])})
        entries = held[text].pop(0) if held[text] else {}
        state |= {f"{prefix}dual_{number}": value for prefix, value in entries.items()}
    return True


def convert_format_2(slot: Slot, options: Mapping[str, Any]) -> None:
    """Every dual was a force there, and the state held numbers that are now measured afresh."""
    state = slot.state
    # ZeroRedundancyOptimizer writes a checkpoint into the state itself, so nothing has marked it.
    if not (state.pop(_OF_FORMAT_2, False) or (state["step"] and "slope_dual_0" in state)):
        return
    group = read_options(options)
    mean = float(state.pop("exp_avg_sq_mean", 0.0)) / (1 - group.beta2 ** state["step"])
    slope = sum(state.pop(f"slope_{key}", 0.0) for key in slot.terms)
    floor = max(slope, 0.3 * mean**0.5)  # as it was there
    for key, term in slot.terms.items():
        if keeps_offset(term.base):
            resolvents.dual(slot, key).mul_(step_of_offset(slot, key, group, floor))
