"""An inverse Hessian that learns from gradients, by the BFGS update."""

import math

import torch
from torch import Tensor

from .direct import MATRIX_BYTES
from .vectors import Operator, dot, norm


class SecantInverse:
    """Keeps the moves s and the changes y of the gradient, and no matrix.

    The two loops of L-BFGS are triangular solves with the products sᵢ·yⱼ (Byrd, Nocedal and
    Schnabel). With no `first` inverse to update, it is the multiple of I that fits the last pairs.
    """

    def __init__(self, first: Operator | None, like: Tensor, most: int) -> None:
        capacity = min(most, max(MATRIX_BYTES // (2 * len(like) * like.element_size()), 5))
        self._first, self._factor = first, 1.0
        self._moves, self._changes = like.new_empty(2, capacity, len(like))
        self._products = like.new_zeros(capacity, capacity)
        self._count = 0

    def is_informed(self) -> bool:
        """Whether the length of a step means anything yet."""
        return self._first is not None or self._count > 0

    def learn(self, move: Tensor, change: Tensor) -> None:
        """Make the inverse map `change` to `move`, unless it would no longer be definite."""
        curvature = dot(move, change)
        if not torch.finfo(move.dtype).tiny < curvature < torch.finfo(move.dtype).max:
            return
        if self._count == len(self._moves):
            self._forget_older_half()
        last, weight = self._count, curvature**-0.5  # so that every pair has s·y = 1
        torch.mul(move, weight, out=self._moves[last])
        torch.mul(change, weight, out=self._changes[last])
        self._count += 1
        self._products[: last + 1, last] = self._moves[: last + 1] @ self._changes[last]
        # The longer of the two usual estimates: the updates mend too long a step far sooner than
        # too short a one. It swings from pair to pair, so it is averaged with those before.
        fitting = norm(move) / curvature * norm(move)
        self._factor = math.sqrt(self._factor) * math.sqrt(fitting) if last else fitting

    def __call__(self, vector: Tensor) -> Tensor:
        count, solve = self._count, torch.linalg.solve_triangular
        moves, changes = self._moves[:count], self._changes[:count]
        products = self._products[:count, :count].contiguous()
        along = solve(products, (moves @ vector)[:, None], upper=True)[:, 0]
        rest = vector - along @ changes
        rest = self._factor * rest if self._first is None else self._first(rest)
        back = solve(products.mT, (along - changes @ rest)[:, None], upper=False)[:, 0]
        return rest + back @ moves

    def _forget_older_half(self) -> None:
        kept = self._count = self._count // 2
        if kept:
            self._moves[:kept], self._changes[:kept] = self._moves[-kept:], self._changes[-kept:]
            self._products[:kept, :kept] = self._products[-kept:, -kept:]
