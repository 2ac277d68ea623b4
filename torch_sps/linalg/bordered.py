"""The sparse form of H + diag(shift) + Σ GᵀWG.

A long row of G would fill GᵀWG, so it borders the matrix instead. With S = |W|^½ for those rows,

    [ H + diag(shift) + the short rows' GᵀWG     GᵀS       ]
    [ SG                                         −sign(W)  ]

has the same solution in its first entries.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .elimination import Elimination
from .matrices import Dense, Matrix, Sparse, Stacked
from .sparsity import Sparsity
from .vectors import Operator

#: With fewer unknowns, dense matrices are the faster whatever their zeros.
SPARSE_SIZE = 200
#: The most products that are spent on the search for a pattern.
MOST_PROBES = 2000
#: A row of up to so many entries has no more pairs of them than a border would have entries.
_SHORT = 3


def leaves(matrix: Matrix, weights: Tensor) -> Iterator[tuple[Matrix, Tensor]]:
    if isinstance(matrix, Stacked):
        return zip(matrix.parts, weights.split(matrix.heights), strict=True)
    return iter([(matrix, weights)])


class Bordered:
    """For one Hessian and these maps. `last` lends its order, if it has the same pattern."""

    def __init__(self, hessian: Sparse, maps: Sequence[Matrix], last: "Bordered | None") -> None:
        self.hessian, self.maps, size = hessian, maps, hessian.shape[0]
        rows, columns, values = _stacked(maps, hessian)
        lengths = np.bincount(rows, minlength=sum(matrix.shape[0] for matrix in maps))
        self._long, is_long = np.flatnonzero(lengths > _SHORT), lengths[rows] > _SHORT
        border, inner = size + np.searchsorted(self._long, rows[is_long]), columns[is_long]
        self._border = border - size, values[is_long]
        rows, columns, values = rows[~is_long], columns[~is_long], values[~is_long]
        pairs = [np.flatnonzero(rows[k:] == rows[: -k or None]) for k in range(_SHORT)]
        first = np.concatenate([*pairs, *(at + k for k, at in enumerate(pairs) if k)])
        second = np.concatenate([*(at + k for k, at in enumerate(pairs)), *pairs[1:]])
        self._pairs = rows[first], values[first] * values[second]
        diagonal = np.arange(size + len(self._long))
        self._places = (
            np.concatenate([diagonal, hessian.rows.numpy(), columns[first], border, inner]),
            np.concatenate([diagonal, hessian.columns.numpy(), columns[second], inner, border]),
        )
        is_same = last is not None and all(map(np.array_equal, self._places, last._places))
        self.elimination: Elimination = (
            last.elimination if last and is_same else Elimination(*self._places, len(diagonal))
        )

    def factor(
        self, shift: Tensor, weights: Sequence[Tensor] = (), nudge: float = 0.0
    ) -> Operator | None:
        """None unless the matrix is definite, once its diagonal is raised by the share `nudge`."""
        size, w = len(shift), torch.cat([shift[:0], *weights]).numpy()
        corner, roots = np.where(w[self._long] < 0, 1.0, -1.0), np.sqrt(abs(w[self._long]))
        border = self._border[1] * roots[self._border[0]]
        own, pairs = self.hessian.values.numpy(), self._pairs[1] * w[self._pairs[0]]
        if nudge:
            squares = (m.column_squares(v.abs()) for m, v in zip(self.maps, weights, strict=True))
            shift = shift + nudge * sum(squares, shift + self.hessian.diagonal().abs())
        values = np.concatenate([shift.numpy(), corner, own, pairs, border, border])
        solve = self.elimination.factor(values, int((corner < 0).sum()))
        if solve is None:
            return None
        return lambda rhs: solve(torch.nn.functional.pad(rhs, (0, len(corner))))[:size]


@dataclasses.dataclass
class Patterns:
    """What an optimizer knows of its matrices. That only saves time, so no checkpoint has it."""

    entries: Sparsity = dataclasses.field(default_factory=Sparsity)
    #: A bound on the Hessian's rank: zero if there is no low one, and None before it is sought.
    rank: int | None = None
    #: The last system without maps, and the last with them.
    _systems: dict[bool, Bordered] = dataclasses.field(default_factory=dict)

    def system(self, hessian: Sparse, maps: Sequence[Matrix] = ()) -> Bordered:
        last = self._systems.get(bool(maps))
        if last is None or last.hessian is not hessian or list(last.maps) != list(maps):
            last = self._systems[bool(maps)] = Bordered(hessian, maps, last)
        return last


def _stacked(maps: Sequence[Matrix], like: Sparse) -> list[np.ndarray]:
    """The rows, columns and values of the maps' entries, row by row."""
    entries, height = [(like.rows[:0], like.columns[:0], like.values[:0])], 0
    for matrix in maps:
        if isinstance(matrix, Dense):
            rows, columns = matrix.entries.nonzero().unbind(1)
            entries.append((rows + height, columns, matrix.entries[rows, columns]))
        else:
            assert isinstance(matrix, Sparse)
            entries.append((matrix.rows + height, matrix.columns, matrix.values))
        height += matrix.shape[0]
    return [torch.cat(field).numpy() for field in zip(*entries, strict=True)]
