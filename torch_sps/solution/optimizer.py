"""What all splitting optimizers share: the solution, residuals, and the frame of a step."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import Module

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.closures import bookkeeping
from torch_sps.foundation.endings import warn
from torch_sps.foundation.interrupts import uninterrupted
from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Layout, Slot, Term, mapped_on
from torch_sps.regularizers.optimizer import RegularizedOptimizer
from torch_sps.regularizers.resolvents import Step
from torch_sps.regularizers.shards import move_to, overwrite
from torch_sps.solution._point import solution_point
from torch_sps.solution.imitation import imitate

# In a checkpoint taken inside `solution()`: the state key of a parameter's training value.
_SET_ASIDE = "set_aside"


@dataclass
class _Swap:
    #: Inside `solution()`: the training values of the parameters.
    set_aside: dict[Tensor, Tensor] | None = None
    #: Until the next step: the training values that a checkpoint put back.
    restored: dict[Tensor, Tensor] = field(default_factory=dict)


class SplittingOptimizer(RegularizedOptimizer):
    """Seeks z with 0 ∈ A_1(z) + … + A_n(z) + B(z), keeping a dual w_i for each regularizer.

    A subclass supplies `step()` and `_own_steps()`. Its groups have the option `"maximize"`.
    `state[param]["step"]` counts the steps that a parameter took part in.
    """

    _swap: _Swap

    @contextlib.contextmanager
    def solution(self) -> Iterator[None]:
        """Put the sparse, feasible point in the parameters, and restore them exactly on exit.

        Under SPS and its relatives the training iterate is neither, so evaluate and export in here.
        Under `ProxAdamW`, and at the end of a Newton run, there is usually nothing left to change.

        A `state_dict()` taken in here carries the training values of the parameters, and loading it
        after the model's weights puts them back. Warns if several constraints on one tensor could
        not all be met; see `violation()`. With sharded parameters, every rank must enter.
        """
        with self._at_solution():
            self._hand_over()
            yield

    def finalize(self) -> None:
        """Leave the point of `solution()` in the parameters. Training can go on from there."""
        self._refuse_inside_solution("finalize()")
        with uninterrupted(), self._showing_solution(), bookkeeping():
            point = self._solution_point()
            self._review_solution(point)
            move_to(point)
            self._adopt_parameters()
        _warn_if_infeasible(point)
        self._hand_over()

    def sparsify(
        self, averaged: Module | Iterable[Tensor], model: Module | Iterable[Tensor]
    ) -> None:
        """Give averaged weights (EMA, SWA) the zeros of `solution()`, and make them feasible.

        An average is dense wherever a weight was not always zero. Renew BatchNorm's statistics
        afterwards, as after any averaging.

        Args:
            averaged: The averaged model, or its tensors. They are changed in place.
            model: The model that this optimizer trains, or its parameters, in the same order.
        """
        layout = self._layout()
        copies = {layout.slot_of[p]: c for p, c in _paired(model, averaged) if p in layout.slot_of}
        slots = layout.with_ties(copies)
        if not copies or any(slot not in copies for slot in slots):
            raise ValueError(
                "sparsify(averaged, model) needs the trained model second, with every tensor of "
                "a joint regularizer."
            )

        def value(slot: Slot) -> Tensor:
            return shards.local(copies[slot]).to(slot.param.device, state_dtype(slot.param))

        with bookkeeping():
            solved = self._solution_point() if self._swap.set_aside is None else {}

            def pattern(term: Term) -> list[Tensor]:
                parts = (solved.get(slot, measures.current(slot)) for slot in term.slots)
                return [part.to(state_dtype(part)) for part in parts]

            overwrite({copies[slot]: new for slot, new in imitate(slots, value, pattern).items()})

    def residual(self, kind: Literal["R", "G"] = "R") -> float:
        """How far the iterate is from a solution, reading the current `.grad` as B(z).

            R = Σ‖z − x_i‖² + ‖B(z) + Σ y_i‖²
            G = Σ‖z − x_i‖² + Σ‖y_i − w_i‖² + ‖B(z) + Σ w_i‖²

        Both are zero only at a solution. A minibatch gradient adds its noise to them. After
        `step(closure)`, `.grad` belongs to a trial point, so compute the gradient again first.
        """
        if kind not in ("R", "G"):
            raise ValueError(f'kind must be "R" or "G"; got {kind!r}.')
        layout = self._layout()
        if not layout.mapped and all(slot.param.grad is None for slot in layout.slots):
            raise RuntimeError("residual() reads .grad, but there is none. Call backward() first.")
        with bookkeeping():
            slots = layout.with_ties(
                slot
                for slot in layout.slots
                if slot.param.grad is not None
                or ((slot.state["step"] or slot.mapped) and slot.param.requires_grad)
            )
            self._allocate(slots)
            fields = {slot: self._field(slot) for slot in slots}
            z = self._z if self._swap.set_aside is None else measures.current
            map_taus = {term: self._map_step(term) for term in mapped_on(slots)}
            taus = self._resolvent_steps(slots)
            return measures.residual(kind, fields, taus, map_taus, z, self._force)

    @property
    def multipliers(self) -> list[list[Tensor]]:
        """For each regularizer group, a copy of its dual variables, in the gradient's units.

        There is one tensor for each of the group's parameters, or a single one under a `"map"`. At
        a solution the gradient and the duals add up to zero, so a dual is positive at an upper
        bound. With sharded parameters each rank has its own part.
        """
        layout = self._layout()
        with bookkeeping():
            self._allocate(layout.slots)
            return [
                [
                    (self._force(slot, key) if term.map is None else slot.state[key]).clone()
                    for term in terms
                    for slot, key in zip(term.slots, term.keys, strict=False)
                ]
                for terms in layout.terms_of
            ]

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's whole state, valid after any call to `step()` and inside `solution()`."""
        set_aside = self._swap.set_aside or {}
        for param, value in set_aside.items():
            self.state[param][_SET_ASIDE] = value
        try:
            return super().state_dict()
        finally:
            for param in set_aside:
                self.state[param].pop(_SET_ASIDE, None)

    # What subclasses supply, beside the hooks of `RegularizedOptimizer`.

    def _own_steps(self, slots: Sequence[Slot]) -> Mapping[Slot, Step]:
        """τ·s for each slot, before the entries that an operator couples share the largest."""
        raise NotImplementedError

    def _map_step(self, term: Term) -> Step:
        """τ for a term with a map, in the map's range."""
        raise NotImplementedError

    def _review_solution(self, point: Mapping[Slot, Tensor]) -> None:
        """See the point of `solution()` or `finalize()` before the parameters take it."""

    def _hand_over(self) -> None:
        """Warn of whatever the model lacks that the user is about to take."""

    def _force(self, slot: Slot, key: str) -> Tensor:
        """The dual w_i, in the gradient's units."""
        return resolvents.dual(slot, key)

    def _z(self, slot: Slot) -> Tensor:
        """This rank's part of the iterate, in the state's precision. It is not a copy."""
        return measures.current(slot)

    def _showing_solution(self) -> contextlib.AbstractContextManager[None]:
        """Surrounds the writes by which `solution()` and `finalize()` change the parameters."""
        return contextlib.nullcontext()

    # What subclasses use.

    def _begin_step(self) -> Layout:
        self._refuse_inside_solution("step()")
        if self._swap.restored:
            self._check_restored()
        return super()._begin_step()

    def _end_step(self, slots: Iterable[Slot]) -> None:
        for slot in slots:
            slot.state["step"] += 1
        for group in self.param_groups:
            group["finalized"] = False

    def _field(self, slot: Slot) -> Tensor:
        """A new tensor with B at the parameters: `.grad`, negated for a player who maximizes."""
        grad = shards.local_gradient(slot.param)
        return measures.direction(slot, grad, self.param_groups[slot.group]["maximize"])

    def _resolvent_steps(self, slots: Sequence[Slot]) -> dict[Slot, Step]:
        return resolvents.share_steps(self._own_steps(slots).items())

    # Internals.

    def _transients(self) -> dict[str, Any]:
        return {**super()._transients(), "_swap": _Swap()}

    @contextlib.contextmanager
    def _at_solution(self) -> Iterator[None]:
        """`solution()` for a look at a run in progress, which need not meet its budget yet."""
        if self._swap.set_aside is not None:
            yield
            return
        undo = contextlib.ExitStack()
        try:
            with uninterrupted():
                undo.enter_context(self._showing_solution())
                with bookkeeping():
                    point = self._solution_point()
                    self._review_solution(point)
                    self._swap.set_aside = {s.param: s.param.detach().clone() for s in point}
                undo.callback(self._leave_solution)
                self._mark_groups(in_solution=bool(point))
                move_to(point)
            _warn_if_infeasible(point)
            del point
            yield
        finally:
            try:
                with uninterrupted():
                    undo.close()
            finally:
                undo.close()  # Ctrl-C may have come just before it was held back

    def _leave_solution(self) -> None:
        set_aside, self._swap.set_aside = self._swap.set_aside, None
        self._mark_groups(in_solution=False)
        overwrite(set_aside or {})

    def _refuse_inside_solution(self, call: str) -> None:
        if self._swap.set_aside is not None:
            raise RuntimeError(
                f"{call} was called inside `with optimizer.solution()`, whose exit would undo it. "
                "Leave the block first."
            )

    def _mark_groups(self, **marks: bool) -> None:
        for group in self.param_groups:
            group.update(marks)

    def _adopt_parameters(self) -> None:
        """Take the solution that the parameters hold as the iterate."""
        self._swap.restored = {}
        self._mark_groups(finalized=True, in_solution=False)
        self._restart_from_parameters()

    def _rebuild_layout(self) -> Layout:
        layout = super()._rebuild_layout()
        if self._swap.set_aside is None and self.param_groups[0]["in_solution"]:
            self._adopt_parameters()  # copied inside solution(), without the training values
        return layout

    def _solution_point(self) -> dict[Slot, Tensor]:
        layout = self._layout()
        slots = layout.with_ties(
            slot for slot in layout.slots if slot.param.requires_grad or slot.state["step"]
        )
        # Where there are no duals to read, the parameters need only be made feasible.
        trained = layout.with_ties(
            slot
            for slot in slots
            if slot.state["step"] and not self.param_groups[slot.group]["finalized"]
        )
        self._allocate(layout.with_ties(slot for slot in slots if slot.state["step"]))
        return solution_point(slots, self._resolvent_steps(trained), self._z)

    def _read_checkpoint(self, saved: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        self._refuse_inside_solution("load_state_dict()")
        states = super()._read_checkpoint(saved)
        if not all(isinstance(key, int) for key in saved["state"]):
            # torch.distributed.checkpoint keys by name, and may bring these to one rank alone.
            for state in states.values():
                state.pop(_SET_ASIDE, None)
        return states

    def _check_state(self, param: Tensor, state: dict[str, Any]) -> str | None:
        if _SET_ASIDE in state and getattr(state[_SET_ASIDE], "shape", None) != param.shape:
            return f"has a training value that is not a tensor of shape {list(param.shape)}"
        return super()._check_state(param, state)

    def _after_load(self) -> None:
        super()._after_load()
        states = ((p, held) for p, held in self.state.items() if isinstance(p, Tensor))
        values = {p: held.pop(_SET_ASIDE) for p, held in states if _SET_ASIDE in held}
        self._swap.restored = values
        if values:
            overwrite(values)
            self._mark_groups(in_solution=False)
        elif self.param_groups[0]["in_solution"]:
            _warn_inexact(
                "its training weights were not read (torch.distributed.checkpoint skips them)",
                "save outside solution()",
            )

    def _check_restored(self) -> None:
        restored, self._swap.restored = self._swap.restored, {}
        pairs = (map(shards.local, pair) for pair in restored.items())
        if not all(torch.equal(param, value.to(param)) for param, value in pairs):
            _warn_inexact(
                "the training weights that it restored have since been overwritten",
                "load the model first and the optimizer second",
            )


def _paired(*models: Module | Iterable[Tensor]) -> Iterable[tuple[Tensor, Tensor]]:
    ours, theirs = (list(m.parameters() if isinstance(m, Module) else m) for m in models)
    if [tensor.shape for tensor in ours] != [tensor.shape for tensor in theirs]:
        raise ValueError("sparsify() needs two models whose tensors match, in shape and in order.")
    return zip(ours, theirs, strict=True)


def _warn_if_infeasible(slots: Iterable[Slot]) -> None:
    with bookkeeping():
        left = measures.unmet_violation(slots)
    if left:
        warn(
            f"The solution is still {left:.1e} away from one of its constraints. Train for "
            "longer, or check that the constraints have a point in common."
        )


def _warn_inexact(cause: str, remedy: str) -> None:
    warn(
        f"The checkpoint was saved inside solution(), and {cause}. Training goes on from the "
        f"model's weights. To resume exactly, {remedy}."
    )
