"""What a run remembers from one step to the next: plain numbers, and joint vectors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps.projective._space import Block, Space
from torch_sps.regularizers import shards


@dataclass
class Control:
    """The numbers. None comes from the loss's value, so the ranks of a parallel run agree."""

    iteration: int = 0
    #: The iteration at which the problem or the point last changed.
    opened_at: int = 0
    #: `Run.form`, which begins with the positions of the parameters that take part.
    form: Sequence[Any] = ()
    #: Whether the closure calls `backward()` for a purpose of its own.
    has_inner_backward: bool = False

    # The steps; see `Steps`.
    lipschitz: float = 1.0
    coupling: float = 1.0
    balance: float = 1.0
    first_balance: float = 1.0
    #: The largest Lipschitz estimate and coupling that trials have shown since the last review.
    seen_lipschitz: float = 0.0
    seen_coupling: float = 0.0
    #: When the metric is next measured, and the estimate that it last left.
    metric_due: int = 0
    metric_lipschitz: float = 1.0
    #: When the steps were last reviewed, and when `Memory.mark` was set.
    reviewed_at: int = 0
    marked_at: int = 0

    # The extrapolation; see `extrapolate`.
    has_trial: bool = False
    is_extrapolated: bool = False
    #: How many differences have been stored since they were last forgotten; −1 before any trial.
    stored: int = -1
    gram: Any = field(default_factory=list)
    stride: float = 1.0
    #: The squared norms of the residual: at the last trial, and as foreseen.
    last_square: float = math.inf
    expected_square: float = 0.0

    # The ending; see `Ending`.
    #: The residual's norm over that at the opening, as a product of ratios that were each taken in
    #: one metric. Then its least value, and the one at which to check again.
    level: float = 1.0
    best_level: float = math.inf
    check_due: float = math.inf
    #: When the record was last told of the level, and when to ask next why that has not halved.
    noted_at: int = 0
    inquiry_due: int = 0
    #: Whether a stalled run is on its way back to its best point.
    is_closing: bool = False
    #: Whether a feasible point is known, and the parameters' norm when a ray was last followed.
    is_feasible: bool = False
    tested_extent: float = 0.0

    @classmethod
    def of(cls, saved: Mapping[str, Any]) -> "Control":
        """Format 2 had another word for the Lipschitz estimate, and fields for a judge."""
        saved = {name.replace("stiffness", "lipschitz"): value for name, value in saved.items()}
        return cls(**{name: saved[name] for name in saved.keys() & vars(cls()).keys()})

    def forget_trials(self) -> None:
        self.stored, self.is_extrapolated, self.stride = -1, False, 1.0

    def reopen(self) -> None:
        """The problem or the point has changed: keep the steps, and start the records afresh."""
        self.forget_trials()
        self.is_closing = self.is_feasible = False
        self.level, self.best_level, self.check_due = 1.0, math.inf, math.inf
        self.noted_at = self.opened_at = self.iteration

    def notes(self) -> dict[str, Any]:
        return {**vars(self), "gram": np.asarray(self.gram).tolist()}


_FORMAT_1 = (
    *("iteration", "status", "residual", "largest_gradient", "best_residual", "best_iteration"),
    *("last_rho", "next_rho", "largest_rho", "warming", "extent", "anchored", "run_length"),
    *("run_mark", "epoch_start", "epoch_best", "last_epoch_best", "streak", "other_rate"),
)


def from_format_1(groups: list[dict[str, Any]], states: Iterable[Any]) -> dict[str, Any]:
    """Take the status and ρ out of the groups. The duals stay, and the momentum is dropped."""
    first = groups[0]
    control = {"status": first.get("status", "running"), "lipschitz": 1 / first.get("last_rho", 1)}
    for group in groups:
        for key in _FORMAT_1:
            group.pop(key, None)
    for state in states:
        if isinstance(state, dict):
            for key in [key for key in state if str(key).endswith(("velocity", "last_trial"))]:
                del state[key]
    return control


_SINGLE_ROWS = 10
# The differences that the extrapolation keeps. Each costs two joint vectors, read at every step.
_FEWEST, _MOST, _ROOM = 5, 20, 2**18


class Memory:
    """The vectors, as the rows of one matrix whose columns the optimizer's state holds as views."""

    def __init__(self, space: Space, extrapolates: bool) -> None:
        self._space, self._is_in_state = space, False
        entries = sum(
            block.slot.param.numel() if block.is_sharded else block.shape.numel()
            for block in space.blocks
        )
        self.depth = min(max(_ROOM // max(entries, 1), _FEWEST), _MOST) if extrapolates else 0
        with torch.inference_mode(False):
            self._rows = rows = space.zeros(_SINGLE_ROWS + 2 * self.depth, space.n + space.m)
            columns = rows.split([block.shape.numel() for block in space.blocks], dim=1)
            self._views = {
                block: view.view(len(rows), *block.shape)
                for block, view in zip(space.blocks, columns, strict=True)
            }
        #: The loss's curvature followed by the maps' rows, the maps' columns, and the largest
        #: that each entry of x has been.
        self.metric, self.columns, self.peak = rows[:3]
        arrays = space.array(rows)
        #: The iterate (z, w), the last trial (x, y), and that trial's residual.
        self.point, self.trial, self.residual = arrays[3:6]
        self.z, self.w = self.point[: space.n], self.point[space.n :]
        #: The residual that the extrapolation foresees, and the iterate that it passed over.
        self.expected, self.fallback = arrays[6:8]
        #: An earlier trial, and the best iterate.
        self.mark, self.best = arrays[8:_SINGLE_ROWS]
        #: The differences of successive trials, and of their residuals.
        self.moves = arrays[_SINGLE_ROWS : _SINGLE_ROWS + self.depth]
        self.changes = arrays[_SINGLE_ROWS + self.depth :]

    def read_state(self) -> bool:
        """Take over what the state holds, if that is complete."""
        held = {block: block.slot.state.get(_key(block)) for block in self._views}
        if not all(_fits(held[block], view) for block, view in self._views.items()):
            return False
        for block, view in self._views.items():
            view.copy_(shards.local(held[block]))
        return True

    def start_afresh(self) -> None:
        """Begin from the duals in the state, and nothing else."""
        space = self._space
        self._rows.zero_()
        duals = [shards.local(block.slot.state[block.key]) for block in space.dual]
        self.w[:] = space.array(space.flat(duals))

    def enter_state(self) -> None:
        if not self._is_in_state:
            for slot in self._space.slots:
                drop_memory(slot.state)
            for block, view in self._views.items():
                block.slot.state[_key(block)] = _spread(view, block) if block.is_sharded else view
            self._is_in_state = True


def is_memory(key: Any) -> bool:
    return isinstance(key, str) and key.startswith("memory")


def drop_memory(state: dict[str, Any]) -> None:
    for key in list(filter(is_memory, state)):
        del state[key]


def _key(block: Block) -> str:
    return f"memory_{block.key}" if block.key else "memory"


def _fits(held: Any, view: Tensor) -> bool:
    return isinstance(held, Tensor) and not held.is_meta and shards.local(held).shape == view.shape


def _spread(view: Tensor, block: Block) -> Tensor:
    """A stack of shards as one tensor that is sharded as the parameter is, one dim further on."""
    from torch.distributed.tensor import DTensor, Shard

    param: Any = block.slot.param
    places = [p if p.is_replicate() else Shard(p.dim + 1) for p in param.placements]
    whole = torch.empty(len(view), *param.shape, device="meta")
    return DTensor.from_local(
        view, param.device_mesh, places, shape=whole.shape, stride=whole.stride()
    )
