"""Reads and checks the regularizer groups that a user writes."""

import difflib
import fnmatch
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_sps.foundation.options import positive
from torch_sps.prox import Prox
from torch_sps.prox.registry import resolve
from torch_sps.regularizers import maps

Regularizers = Iterable[Mapping[str, Any]] | None
#: The keys of a group. Any other is an option of the operator.
KEYS = ("prox", "params", "joint", "strength", "ramp", "map")


class Regularizer(NamedTuple):
    """A checked regularizer group.

    It names parameters by their position in the optimizer, so it survives a trainer that swaps
    the tensors in `param_groups` for sharded ones.
    """

    op: Prox
    positions: tuple[int, ...]
    joint: bool
    strength: float = 1.0
    ramp: tuple[float, float] | None = None
    map: maps.Source | None = None

    def strength_at(self, step: int) -> float:
        """The strength in force at the `step`-th step, counted from 1."""
        if self.ramp is None or step >= self.ramp[1]:
            return self.strength
        start, end = self.ramp
        return self.strength * self.op._ramp((step - start) / (end - start)) if step > start else 0


class Directory:
    """An optimizer's parameters, with their positions by tensor and by name."""

    def __init__(self, params: Sequence[Tensor], names: Sequence[str]) -> None:
        self.params, self.names = params, names
        self.by_id = {id(param): position for position, param in enumerate(params)}
        self.by_name: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self.by_name.setdefault(name, []).append(position)

    def lists(self, group: Any) -> bool:
        """Whether the group names its parameters one by one, and all are known here."""
        wanted = group.get("params") if isinstance(group, Mapping) else None
        entries = [wanted] if isinstance(wanted, Tensor | str) else wanted
        return isinstance(entries, list | tuple) and all(
            entry in self.by_name if isinstance(entry, str) else id(_tensor(entry)) in self.by_id
            for entry in entries
        )

    def matches(self, pattern: str) -> list[int]:
        if not self.names:
            raise TypeError(
                f'"params" names {pattern!r}, but the optimizer was given no names. Build it from '
                'model.named_parameters(), or make "params" a list of tensors.'
            )
        found = self.by_name.get(pattern) or [
            position
            for position, name in enumerate(self.names)
            if fnmatch.fnmatchcase(name, pattern)
        ]
        if not found:
            close = difflib.get_close_matches(pattern, self.names, n=5, cutoff=0)
            raise ValueError(
                f'"params" names {pattern!r}, which matches no parameter of the optimizer. The '
                f"closest names are {', '.join(map(repr, close))}."
            )
        return found


def read_regularizer(group: Mapping[str, Any], directory: Directory) -> Regularizer:
    """Check a user's regularizer group against the optimizer's parameters, named or not."""
    if not isinstance(group, Mapping) or "prox" not in group:
        raise TypeError(
            'A regularizer group is a dict with the key "prox", such as '
            f'{{"params": [weight], "prox": "l1", "weight": 1e-3}}; got {_brief(group)}.'
        )
    op = resolve(group["prox"], {key: value for key, value in group.items() if key not in KEYS})
    joint = group.get("joint", op._always_joint)
    if not isinstance(joint, bool):
        raise TypeError(f'"joint" must be True or False; got {joint!r}.')
    if op._always_joint and not joint:
        raise ValueError(f'{op!r} is always joint. Drop "joint", and give each cone its own group.')
    params = directory.params
    positions = _positions(group.get("params", params), directory, op)
    strength, ramp = read_strength(group.get("strength", 1.0)), read_ramp(group.get("ramp"))
    source = None if group.get("map") is None else maps.read_source(group["map"])
    regularizer = Regularizer(op, positions, joint, strength, ramp, source)
    try:
        check_fit(regularizer, params)
    except ValueError as error:
        if "params" in group:
            raise
        hint = 'The group has no "params", so it covers every parameter, biases too.'
        raise ValueError(f"{error} {hint}") from None
    return regularizer


def read_strength(strength: Any) -> float:
    return positive('"strength"', strength, or_zero=True)


def read_ramp(ramp: Any) -> tuple[float, float] | None:
    if ramp is None:
        return None
    if not isinstance(ramp, Sequence) or isinstance(ramp, str) or len(ramp) != 2:
        raise TypeError(f'"ramp" must be a pair of step counts, like (200, 1400); got {ramp!r}.')
    start, end = (positive('"ramp"', step, or_zero=True) for step in ramp)
    if start > end:
        raise ValueError(f'"ramp" must be (start, end) with start ≤ end; got {ramp!r}.')
    if not (start.is_integer() and end.is_integer()) and end <= 1:
        raise ValueError(f'"ramp" counts steps, not shares of the run; got {ramp!r}.')
    return start, end


def check_fit(regularizer: Regularizer, params: Sequence[Tensor]) -> None:
    """Raise if the operator cannot act on its tensors. A lazy module's are checked on first use."""
    op, chosen = regularizer.op, [params[position] for position in regularizer.positions]
    together = regularizer.joint or regularizer.map is not None
    if together and any(map(is_lazy, chosen)):
        return
    if together and len({param.device for param in chosen}) > 1:
        raise ValueError(f"The joint regularizer {op!r} spans devices. Put its tensors on one.")
    if regularizer.map is not None:
        op.check_shape(maps.checked_shape(regularizer.map, chosen, params))
    elif regularizer.joint:
        op._check_joint([param.shape for param in chosen])
    else:
        for param in itertools.filterfalse(is_lazy, chosen):
            op.check_shape(param.shape)


def _brief(value: object) -> str:
    return f"the keys {list(value)}" if isinstance(value, Mapping) else repr(value)


def _tensor(entry: Any) -> Any:
    return entry[1] if isinstance(entry, tuple) else entry  # from named_parameters()


def _positions(wanted: Any, directory: Directory, op: Prox) -> tuple[int, ...]:
    if isinstance(wanted, set) or not isinstance(wanted, Iterable):
        raise TypeError(
            f'"params" must be a list of tensors or names; got {type(wanted).__name__}.'
        )
    held = directory.by_id
    positions: dict[int, None] = {}  # ordered, and a tied weight listed twice counts once
    left_out: set[int] = set()
    for index, entry in enumerate([wanted] if isinstance(wanted, Tensor | str) else wanted):
        tensor = _tensor(entry)
        if isinstance(entry, str) and entry.startswith("!"):
            left_out.update(directory.matches(entry[1:]))
        elif isinstance(entry, str):
            positions.update(dict.fromkeys(directory.matches(entry)))
        elif not isinstance(tensor, Tensor):
            raise TypeError(f'"params" must hold tensors or names; entry {index} is {tensor!r}.')
        elif id(tensor) in held:
            positions[held[id(tensor)]] = None
        else:
            raise ValueError(
                f"The regularizer {op!r} lists a tensor (entry {index}, shape "
                f"{tuple(tensor.size())}) that the optimizer does not hold. Pass the parameter "
                "itself, not a view or a copy, and put it in a parameter group first."
            )
    if left_out and positions.keys() <= left_out:
        raise ValueError(
            f'The patterns with "!" leave {op!r} no parameters. Say what it does act on too, as '
            'in ["*", "!*bias"].'
        )
    if not positions:
        raise ValueError(
            f"The regularizer {op!r} has no parameters. If they came from a generator such as "
            "model.parameters(), it was used up: make a list of it."
        )
    return tuple(position for position in positions if position not in left_out)


def follow(
    regularizers: Sequence[Regularizer], before: Sequence[Tensor], now: Sequence[Tensor]
) -> list[Regularizer]:
    """The regularizers with their positions renewed, after `param_groups` was edited by hand."""
    was_held, held = set(map(id, before)), {id(param): index for index, param in enumerate(now)}

    def moved(op: Prox, position: int) -> int:
        old = before[position]
        if id(old) in held:
            return held[id(old)]
        new = now[position] if len(now) == len(before) else None
        if new is None or id(new) in was_held or new.dim() != old.dim():
            raise RuntimeError(
                f"The tensor of shape {tuple(old.shape)} that {op!r} acts on was removed from "
                "param_groups or flattened, as DeepSpeed does. Build a new optimizer for the "
                "parameters that are left, and shard with torch.distributed.fsdp.fully_shard."
            )
        return position

    return [r._replace(positions=tuple(moved(r.op, p) for p in r.positions)) for r in regularizers]
