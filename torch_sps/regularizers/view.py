"""A regularizer group as the user reads and writes it, through `regularizer_groups`."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from torch_sps.regularizers.groups import KEYS, read_ramp, read_strength

_WRITABLE = {"strength": read_strength, "ramp": read_ramp}


class RegularizerGroup(MutableMapping[str, Any]):
    """Like a dict, but a write is checked at once, and reaches the optimizer."""

    def __init__(self, optimizer: Any, index: int) -> None:
        self._optimizer, self._index = optimizer, index

    def __getitem__(self, key: str) -> Any:
        optimizer = self._optimizer
        if key == "params":
            optimizer._renumber()
        regularizer = optimizer._regularizers[self._index]
        if key == "params":
            return [optimizer._numbered[position] for position in regularizer.positions]
        if key == "in_force":
            return float(regularizer.strength_at(optimizer._ramp_step()))
        if key not in KEYS:
            raise KeyError(key)
        return getattr(regularizer, "op" if key == "prox" else key)

    def __setitem__(self, key: str, value: Any) -> None:
        if key not in _WRITABLE:
            raise ValueError(
                f'Only "strength" and "ramp" of a regularizer group can change, not {key!r}. To '
                'replace the group, set its "strength" to 0 and call add_regularizer().'
            )
        self._optimizer._rewrite(self._index, {key: _WRITABLE[key](value)})

    def __delitem__(self, key: str) -> None:
        raise TypeError('A regularizer group keeps its keys. To end a ramp, set "ramp" to None.')

    def __iter__(self) -> Iterator[str]:
        return iter((*KEYS, "in_force"))

    def __len__(self) -> int:
        return len(KEYS) + 1

    def __repr__(self) -> str:
        return repr({**self, "params": f"{len(self['params'])} tensors"})
