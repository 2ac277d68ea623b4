"""The checkpoint format that every optimizer here shares.

A `state_dict` has torch's two keys and holds only tensors and plain values, so the default
`torch.load` reads it. Each parameter group carries a `"signature"`: one JSON string with the format
version, the optimizer's name, what its state must fit and, in the first group, notes that belong
to no parameter. It sits in the groups, as one string, because `torch.distributed.checkpoint` drops
other top-level keys, takes nested values apart, and refuses a file that lacks a key.
"""

import copy
import json
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_sps.foundation.messages import first_few

FORMAT_VERSION = 3


def state_dtype(param: Tensor) -> torch.dtype:
    """The precision of a parameter's state: float32 at least, so that small updates add up."""
    return torch.promote_types(param.dtype, torch.float32)


def unwrapped(optimizer: Optimizer) -> Optimizer:
    """The optimizer inside the wrappers of Lightning, Fabric and Accelerate."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    return optimizer


class CheckpointedOptimizer(Optimizer):
    """An optimizer that resumes exactly, refuses a checkpoint that does not fit, and pickles."""

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        vars(self).update(self._transients())
        super().__init__(params, defaults)

    def _transients(self) -> dict[str, Any]:
        """Fresh values for the attributes that are neither saved nor copied.

        Each is an object that is changed in place: Lightning runs our methods on a wrapper, which
        reads attributes from the optimizer but would keep assignments to itself.
        """
        return {}

    @classmethod
    def _method(cls) -> type[Any]:
        """The library's class, which a user's subclass extends."""
        return next(c for c in cls.__mro__ if c.__module__.startswith("torch_sps."))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        # Filled in by state_dict(). Flattened distributed checkpoints restore only live keys.
        self.param_groups[-1]["signature"] = None

    def _describe(self, param: Tensor) -> dict[str, Any]:
        """Plain facts about a parameter that a checkpoint has to share."""
        return {"shape": list(param.shape)}

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        """What is wrong with the saved state of a parameter, if anything."""
        return None

    def _notes(self) -> dict[str, Any]:
        """Facts for a checkpoint that belong to no parameter, as values that JSON can hold."""
        return {}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        """Take over the notes of a checkpoint that fits. An older one may lack any of them."""

    def _migrate(self, saved: dict[str, Any], version: int) -> None:
        """Bring a checkpoint of an earlier format up to date. Its dicts are copies."""

    def _after_load(self) -> None:
        """Drop whatever was derived from the previous state."""

    def _param_states(self) -> list[dict[str, Any]]:
        """The parameters' entries in `state`, where a user's hook may have put others."""
        return [held for key, held in self.state.items() if isinstance(key, Tensor)]

    def _signature(self, group: dict[str, Any]) -> dict[str, Any]:
        described = [self._describe(param) for param in group["params"]]
        name = self._method().__name__
        return {"version": FORMAT_VERSION, "optimizer": name, "params": described}

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's whole state, valid after any call to `step()`."""

        def sign(_: Optimizer, saved: dict[str, Any]) -> None:
            saved.update(_copy_dicts(saved))
            for packed, group in zip(saved["param_groups"], self.param_groups, strict=True):
                packed.update({key: _plain(value) for key, value in packed.items()})
                notes = {"notes": self._notes()} if group is self.param_groups[0] else {}
                packed["signature"] = json.dumps(self._signature(group) | notes)

        with self.register_state_dict_post_hook(sign, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of a checkpoint, or raise `ValueError` and change nothing."""
        if (inner := unwrapped(self)) is not self:  # Lightning's wrapper would keep the state
            inner.load_state_dict(state_dict)
            return
        if not isinstance(state_dict, dict):
            raise TypeError(
                f"load_state_dict() takes what state_dict() returned; got {type(state_dict)}. "
                "Read a file with torch.load first."
            )
        restored: dict[Any, Any] = {}
        notes: dict[str, Any] = {}

        # torch would cast the state to the parameters' dtype, so it gets the groups alone.
        # As hooks, both steps run between the user's own.
        def check(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            saved = self._up_to_date(_rejoined(saved))
            restored.update(self._read_checkpoint(saved))
            restored.update(_users_entries(saved))
            notes.update(_read_signature(saved["param_groups"][0]).get("notes", {}))
            groups = [{**group, "signature": None} for group in saved["param_groups"]]
            return {"state": {}, "param_groups": groups}

        def install(_: Optimizer) -> None:
            self.state.update(restored)
            self._read_notes(notes)
            self._after_load()

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _up_to_date(self, saved: dict[str, Any]) -> dict[str, Any]:
        if not saved.get("param_groups") or not isinstance(saved.get("state"), dict):
            return saved
        saved, signature = _copy_dicts(saved), _read_signature(saved["param_groups"][0])
        is_ours = signature.get("optimizer") == self._method().__name__
        if is_ours and signature["version"] < FORMAT_VERSION:
            self._migrate(saved, signature["version"])
        return saved

    def _read_checkpoint(self, saved: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        differences = list(self._differences(saved))
        if differences:
            raise ValueError(
                f"This checkpoint does not fit the optimizer: {first_few(differences, '; ')}. "
                "Nothing was changed. Build the optimizer as it was when the checkpoint was "
                "saved, or load the model's weights alone."
            )
        return {
            param: _restore_state(saved["state"][key], self.state.get(param, {}), param)
            for packed, group in zip(saved["param_groups"], self.param_groups, strict=True)
            for key, param in zip(packed["params"], group["params"], strict=True)
            if key in saved["state"]
        }

    def _differences(self, saved: dict[str, Any]) -> Iterator[str]:
        groups = saved.get("param_groups")
        if not groups or "state" not in saved or not all(map(_read_signature, groups)):
            yield "it is not the state_dict of a torch_sps optimizer"
            return
        if len(groups) != len(self.param_groups):
            yield f"it has {len(groups)} parameter groups, not {len(self.param_groups)}"
            return
        for index, (packed, group) in enumerate(zip(groups, self.param_groups, strict=True)):
            theirs, ours = _read_signature(packed), self._signature(group)
            if theirs["version"] > FORMAT_VERSION:
                yield f"its format version {theirs['version']} needs a newer torch_sps"
                return
            if theirs["optimizer"] != ours["optimizer"]:
                yield f"it was saved by {theirs['optimizer']}, not {ours['optimizer']}"
                return
            if len(theirs["params"]) != len(ours["params"]):
                count = len(theirs["params"])
                yield f"its group {index} has {count} parameters, not {len(ours['params'])}"
                continue
            if missing := sorted(self.defaults.keys() - packed.keys() - {"differentiable"}):
                yield f"its group {index} lacks the options {missing}"
            if _is_reordered(packed, group):
                yield f"its group {index} lists the same names in another order"
            rows = zip_longest(group["params"], packed["params"], theirs["params"], ours["params"])
            for position, (param, key, was, now) in enumerate(rows):
                name = parameter_name(group, index, position)
                changed = [fact for fact in now if was.get(fact) != now[fact]]
                for fact in changed:
                    yield f"{name} has {fact} {was.get(fact)} there and {now[fact]} here"
                if not changed and (fault := self._check_state(param, saved["state"].get(key, {}))):
                    yield f"{name} {fault}"

    def __getstate__(self) -> dict[str, Any]:
        # Hooks, and a scheduler's wrapper around step(), belong to the original, as in torch.
        dropped = ("step", *self._transients())
        kept = (key for key in vars(self) if key not in dropped)
        return {key: vars(self)[key] for key in kept if not key.startswith("_optimizer_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_copy = "defaults" in state  # torch's load_state_dict comes here too
        super().__setstate__({**state, **self._transients()} if is_copy else state)


def parameter_name(group: dict[str, Any], index: int, position: int) -> str:
    """How an error message refers to a parameter."""
    if "param_names" in group:
        return f"parameter '{group['param_names'][position]}'"
    return f"parameter {position} of group {index}"


def add_notes(saved: dict[str, Any], notes: dict[str, Any]) -> None:
    """For `_migrate`: what an earlier format kept elsewhere, or not at all."""
    first = saved["param_groups"][0]
    signature = _read_signature(first)
    first["signature"] = json.dumps({**signature, "notes": {**signature.get("notes", {}), **notes}})


def _copy_dicts(saved: dict[str, Any]) -> dict[str, Any]:
    state = {k: dict(v) if isinstance(v, dict) else v for k, v in saved["state"].items()}
    return {**saved, "state": state, "param_groups": list(map(dict, saved["param_groups"]))}


def _users_entries(saved: dict[str, Any]) -> dict[Any, Any]:
    """What a hook has put into `state` beside the parameters' entries."""
    keys = {key for group in saved["param_groups"] for key in group["params"]}
    return copy.deepcopy({key: held for key, held in saved["state"].items() if key not in keys})


def _rejoined(saved: dict[str, Any]) -> dict[str, Any]:
    """Given an optimizer, `dcp.load` fills the tensors under 0 but puts the rest under "0"."""
    if not isinstance(saved.get("state"), dict):
        return saved
    states = dict(saved["state"])
    for key in [key for key in states if isinstance(key, int) and str(key) in states]:
        states[key] = {**states[key], **states.pop(str(key))}
    return {**saved, "state": states}


def _read_signature(group: dict[str, Any]) -> dict[str, Any]:
    try:
        signature = json.loads(group["signature"])
        return signature if isinstance(signature["version"], int) else {}
    except (KeyError, TypeError, ValueError):
        return {}


def _is_reordered(packed: dict[str, Any], group: dict[str, Any]) -> bool:
    """State goes by position, unless a distributed checkpoint has keyed it by name."""
    theirs, ours = packed.get("param_names", []), group.get("param_names", [])
    by_position = all(isinstance(key, int) for key in packed["params"])
    return by_position and theirs != ours and sorted(theirs) == sorted(ours)


def _plain(value: Any) -> Any:
    """A schedule may write NumPy scalars, which the default `torch.load` refuses."""
    if type(value) is tuple:
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _restore_state(saved: dict[str, Any], live: dict[str, Any], param: Tensor) -> dict[str, Any]:
    """A copy, but for tensors that are the live ones: Accelerate loads what it has just saved."""
    return {
        key: value if value is live.get(key) else _restore(value, param)
        for key, value in saved.items()
    }


@torch.inference_mode(False)
def _restore(value: Any, param: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return copy.deepcopy(value)
    dtype = state_dtype(param) if value.is_floating_point() else value.dtype
    return value.detach().to(param.device, dtype, copy=True)
