"""Second derivatives at one point, by autograd or by differences of gradients."""

import contextlib
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sps.linalg.probing import each, unit_vectors
from torch_sps.linalg.vectors import dot, is_finite, norm, random_signs

from .closure import Closure, Evaluation, graph_entries
from .parameters import FlatParameters

#: What the intermediate values of one chunk of Hessian rows may take, if one row takes less.
CHUNK_BYTES = 64 * 2**20
#: A Hessian is expensive from this many intermediate values in all of its rows. Below that, rows in
#: a batch take little longer than one.
EXPENSIVE_ENTRIES = 10**6
#: Differences are never this far from a right product, even in float32.
_MISMATCH = 0.02
#: A second difference is at most this much shorter than the first, and is tried only if the first
#: was this much longer than the rounding of x calls for.
_SHORTEST, _SPARE = 1e-6, 100


class Hessian:
    """The Hessian at x. Its methods are called with x in the parameters."""

    #: The cost of a row of `matrix()`, in calls to `product()`.
    row_cost = 1.0

    def __init__(self, params: FlatParameters, x: Tensor) -> None:
        self._params, self._x = params, x

    def is_expensive(self) -> bool:
        """Whether `matrix()` takes as long as many gradients."""
        return False

    def error(self) -> float:
        """The relative error of what has been computed."""
        return self._params.epsilon

    def product(self, vector: Tensor) -> Tensor:
        raise NotImplementedError

    def matrix(self) -> Tensor:
        return self._stack(lambda units: self.product(units[0]), chunk=1)

    def _stack(self, multiply: Callable[[Tensor], Tensor], chunk: int) -> Tensor:
        size = len(self._x)
        matrix = self._x.new_empty(size, size)
        for first in range(0, size, chunk):
            matrix[first : first + chunk] = multiply(unit_vectors(self._x, size, first, chunk))
        return matrix


class DifferenceHessian(Hessian):
    """Differences of gradients, good to about half of the digits."""

    def __init__(self, params: FlatParameters, x: Tensor, closure: Closure, at: Evaluation) -> None:
        super().__init__(params, x)
        self._closure, self._gradient, self._loss = closure, at.gradient, abs(float(at.loss))

    def is_expensive(self) -> bool:
        return True

    def error(self) -> float:
        return math.sqrt(self._params.epsilon)

    def product(self, vector: Tensor) -> Tensor:
        length = norm(vector)
        return self._slope(vector / length)[0] * length if length else torch.zeros_like(vector)

    def matrix(self) -> Tensor:
        reaches = []

        def row(units: Tensor) -> Tensor:
            slope, reach = self._slope(units[0])
            reaches.append(reach)
            return slope

        matrix = self._stack(row, chunk=1)
        # Each entry was measured twice. Rounding weighs less where the loss was bent further.
        bend = matrix.diagonal().abs().sqrt() * matrix.new_tensor(reaches)
        return torch.where(bend[:, None] >= bend, matrix, matrix.mT)

    def _slope(self, unit: Tensor) -> tuple[Tensor, float]:
        """The gradient's derivative along a unit vector, and the distance it was taken over."""
        # Large enough, in each entry that it moves, to outweigh the rounding of x.
        least = self.error() * dot(self._x.abs(), unit.abs())
        reach = least + self.error() * float(unit.abs().sum())
        slope = self._quotient(unit, reach)
        # That took the units of x to be about one. If they are far smaller, the loss bent too far.
        bend = abs(dot(slope, unit)) * reach * reach
        if reach > _SPARE * least and not bend <= self.error() * self._loss:
            fitting = math.sqrt(self._params.epsilon * self._loss / bend) if bend > 0 else 0.0
            reach = least or reach * max(fitting, _SHORTEST)
            slope = self._quotient(unit, reach)
        return slope, reach

    def _quotient(self, unit: Tensor, reach: float) -> Tensor:
        if self._params.bounds is None:
            ahead = self._one_sided(unit, reach)  # x may lie at the edge of the domain
            return ahead if is_finite(ahead) else -self._one_sided(-unit, reach)
        lower, upper = self._params.bounds
        up, down = upper - self._x, self._x - lower
        ahead, behind = torch.where(unit > 0, up, down), torch.where(unit > 0, down, up)
        forward = (ahead >= reach * unit.abs()) | (ahead >= behind)
        total = torch.zeros_like(unit)
        for sign, moved, room in ((1, forward, ahead), (-1, ~forward, behind)):
            if (moved := moved & (room > 0) & (unit != 0)).any():
                fits = min(reach, float((room / unit.abs())[moved].min()))
                total += sign * self._one_sided(sign * unit * moved, fits)
        return total

    def _one_sided(self, direction: Tensor, reach: float) -> Tensor:
        x = self._x + reach * direction
        self._params.place(x if self._params.bounds is None else x.clamp(*self._params.bounds))
        return (self._closure.attempt().gradient - self._gradient) / reach


class AutogradHessian(Hessian):
    """Double backward, with differences standing in where it fails or is not finite.

    A closure that works in chunks is run again for each product, one chunk's graph at a time.
    """

    row_cost = 0.25  # rows in a batch share their passes over the data

    def __init__(self, params: FlatParameters, x: Tensor, closure: Closure, at: Evaluation) -> None:
        super().__init__(params, x)
        assert at.traced is not None
        self._closure, self._traced, self._chunked = closure, at.traced, at.chunked
        self._backup = DifferenceHessian(params, x, closure, at)
        self._trusted: bool | None = None if at.doubtful else True

    @functools.cached_property
    def _entries(self) -> int:
        return graph_entries(self._traced)

    def is_expensive(self) -> bool:
        return self._chunked or self._entries * len(self._x) >= EXPENSIVE_ENTRIES

    def error(self) -> float:
        return self._backup.error() if self._trusted is False else super().error()

    def product(self, vector: Tensor) -> Tensor:
        result = self._attempt(lambda traced: self._backward(traced, vector))
        return self._backup.product(vector) if result is None else result

    def matrix(self) -> Tensor:
        result = self._attempt(self._batched_matrix)
        return self._backup.matrix() if result is None else result

    def _attempt(self, compute: Callable[[Tensor], Tensor]) -> Tensor | None:
        if self._trusted is None:
            self._trusted = True
            self._trusted = self._matches_differences()
        if self._trusted:
            # torch has no one error for a missing derivative.
            with contextlib.suppress(RuntimeError):
                summed = self._closure.sum_over_passes
                if is_finite(result := summed(compute) if self._chunked else compute(self._traced)):
                    return result
        self._trusted = False
        return None

    def _matches_differences(self) -> bool:
        probe = random_signs(self._x)
        exact = self._attempt(lambda traced: self._backward(traced, probe))
        if exact is None:
            return False
        rough = self._backup.product(probe)
        self._params.place(self._x)
        return not norm(exact - rough) > _MISMATCH * norm(rough)

    def _backward(self, traced: Tensor, vector: Tensor) -> Tensor:
        if not traced.requires_grad:  # the loss is linear
            return torch.zeros_like(vector)
        pieces = torch.autograd.grad(
            traced, self._params.tensors, vector, retain_graph=True, allow_unused=True
        )
        return self._params.join(pieces)

    def _batched_matrix(self, traced: Tensor) -> Tensor:
        backward = functools.partial(self._backward, traced)
        entries = graph_entries(traced) if self._chunked else self._entries
        chunk = CHUNK_BYTES // (max(entries, len(self._x)) * self._x.element_size())
        return self._stack(lambda units: each(backward, units, self._params.epsilon), max(chunk, 1))
