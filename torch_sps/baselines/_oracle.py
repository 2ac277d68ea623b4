"""Calls to the user's closure at trial points, and the way back from them."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torch_sps.baselines._space import Space, Vector
from torch_sps.foundation.closures import NO_GRADIENT, Closure, evaluate
from torch_sps.regularizers.layout import Layout, Slot
from torch_sps.regularizers.shards import move_to


class Oracle:
    """The gradients of one step. On exit, parameters that were not settled are as they began."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        #: What the closure returned last, and False if that is known not to be finite.
        self.loss: Any = None
        self.loss_is_defined = True
        self._with_gradient: set[Slot] = set()
        self._origin: dict[Slot, Tensor] = {}

    def __enter__(self) -> "Oracle":
        return self

    def __exit__(self, *_: object) -> None:
        if self._origin:
            move_to(self._origin)

    def start(self, space: Space) -> Vector:
        """The iterate, which is also where the parameters return to."""
        q = space.point()
        self._origin = dict(zip(space.slots, q, strict=False))
        return q

    def call(self, closure: Closure | None) -> None:
        """Leave the gradient at the parameters in `.grad`. With no closure it is there already."""
        slots = self.layout.slots
        if closure is not None:
            self.loss, self.loss_is_defined = evaluate(closure, self.layout.params)
            if all(slot.param.grad is None for slot in slots):
                raise RuntimeError(NO_GRADIENT)
        self._with_gradient.update(slot for slot in slots if slot.param.grad is not None)

    def field_at(self, closure: Closure, space: Space, q: Vector) -> Vector:
        """𝓑q, from a call of the closure at q's z."""
        move_to(dict(zip(space.slots, q, strict=False)))
        self.call(closure)
        return space.field(q)

    def used(self) -> list[Slot]:
        """The parameters that have had a gradient, and those that joint operators tie to them."""
        return self.layout.with_ties(self._with_gradient)

    def settle(self, values: Iterable[tuple[Slot, Tensor]]) -> None:
        """Have these parameters end at new values."""
        self._origin.update(values)
