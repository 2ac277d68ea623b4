"""Reads and checks the regularizer groups that a user writes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_sps.prox import Prox
from torch_sps.prox.registry import resolve

Regularizers = Iterable[Mapping[str, Any]]


class Regularizer(NamedTuple):
    """A checked regularizer group.

    It names parameters by their position in the optimizer, so it survives a trainer that swaps
    the tensors in `param_groups` for sharded ones.
    """

    op: Prox
    positions: tuple[int, ...]
    joint: bool


def read_regularizer(group: Mapping[str, Any], params: Sequence[Tensor]) -> Regularizer:
    """Check a user's regularizer group against the optimizer's parameters."""
    if not isinstance(group, Mapping) or "prox" not in group:
        raise TypeError(
            'A regularizer group is a dict with the key "prox", such as '
            f'{{"params": [weight], "prox": "l1", "weight": 1e-3}}; got {_brief(group)}.'
        )
    options = {key: value for key, value in group.items() if key not in ("params", "prox", "joint")}
    op = resolve(group["prox"], options)
    joint = group.get("joint", op._always_joint)
    if not isinstance(joint, bool):
        raise TypeError(f'"joint" must be True or False; got {joint!r}.')
    if op._always_joint and not joint:
        raise ValueError(f'{op!r} is always joint. Drop "joint", and give each cone its own group.')
    positions = _positions(group.get("params", params), params, op)
    chosen = [params[position] for position in positions]
    if joint and len({param.device for param in chosen}) > 1:
        raise ValueError(f"The joint regularizer {op!r} spans devices. Put its tensors on one.")
    for shape in [(sum(p.numel() for p in chosen),)] if joint else [p.shape for p in chosen]:
        try:
            op.check_shape(shape)
        except ValueError as error:
            if "params" in group:
                raise
            hint = 'The group has no "params", so it covers every parameter, biases too.'
            raise ValueError(f"{error} {hint}") from None
    return Regularizer(op, positions, joint)


def _brief(value: object) -> str:
    return f"the keys {list(value)}" if isinstance(value, Mapping) else repr(value)


def _positions(wanted: Any, params: Sequence[Tensor], op: Prox) -> tuple[int, ...]:
    if isinstance(wanted, set | str) or not isinstance(wanted, Iterable):
        raise TypeError(f'"params" must be a list of tensors; got {type(wanted).__name__}.')
    held = {id(param): position for position, param in enumerate(params)}
    positions: dict[int, None] = {}  # ordered, and a tied weight listed twice counts once
    for index, entry in enumerate([wanted] if isinstance(wanted, Tensor) else wanted):
        tensor = entry[1] if isinstance(entry, tuple) else entry  # from named_parameters()
        if not isinstance(tensor, Tensor):
            raise TypeError(f'"params" must hold tensors; entry {index} is {tensor!r}.')
        if id(tensor) not in held:
            raise ValueError(
                f"The regularizer {op!r} lists a tensor (entry {index}, shape "
                f"{tuple(tensor.shape)}) that the optimizer does not hold. Pass the parameter "
                "itself, not a view or a copy, and put it in a parameter group first."
            )
        positions[held[id(tensor)]] = None
    if not positions:
        raise ValueError(
            f"The regularizer {op!r} has no parameters. If they came from a generator such as "
            "model.parameters(), it was used up: make a list of it."
        )
    return tuple(positions)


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
