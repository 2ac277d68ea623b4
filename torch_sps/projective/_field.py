"""The closure as the operator B on flat vectors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.foundation.closures import Closure, evaluate, is_outside_domain
from torch_sps.projective._space import Space
from torch_sps.regularizers import shards


class Field:
    """B is the gradient, negated for a player who maximizes. It is zero if there is no closure."""

    def __init__(
        self,
        space: Space,
        signs: Tensor | None,
        closure: Closure | None,
        params: Sequence[Tensor],
        has_inner_backward: bool,
    ) -> None:
        self._space, self._signs, self._closure, self._params = space, signs, closure, params
        self._is_inner = has_inner_backward
        #: What the closure returned when it was last called.
        self.loss: Any = None

    def at(self, x: Tensor) -> Tensor:
        """B(x), which is NaN where the loss is not defined. It leaves x in the parameters."""
        if self._closure is None:
            return torch.zeros_like(x)
        self._space.move_to(x)
        try:
            self.loss, is_defined = evaluate(self._closure, self._params, self._is_inner)
        except Exception as error:
            if not is_outside_domain(error):
                raise
            is_defined = False
        return self.read(is_defined)

    def read(self, is_defined: bool) -> Tensor:
        """B from the gradients as they are."""
        space = self._space
        if not is_defined:
            return space.zeros(space.n).fill_(torch.nan)
        gradients = [shards.local_gradient(slot.param) for slot in space.slots]
        field = space.gather(
            [
                space.zeros(block.shape.numel()) if gradient is None else gradient.detach()
                for block, gradient in zip(space.primal, gradients, strict=True)
            ]
        )
        field = field if field.dtype is space.dtype else field.to(space.dtype)
        return field if self._signs is None else field.mul_(self._signs)
