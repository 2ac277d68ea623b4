"""Budgets on sharded parameters: ranks exchange histograms and slices' scores, never weights."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sps.prox.nonconvex import selection
from torch_sps.prox.nonconvex.budgets import ZeroBudget
from torch_sps.regularizers import shards


class ScoreView:
    """How one parameter's scores are held: split among the ranks as it is, or whole on each."""

    def __init__(self, op: ZeroBudget, index: int, param: Any) -> None:
        self.param, self.span = param, op._spanned(index, param.ndim)
        self.shape = torch.Size(1 if d in self.span else n for d, n in enumerate(param.shape))
        self.count = self.shape.numel()
        dims = shards.split_dims(param)
        self.is_split = bool(dims) and op._local_along(dims, param.ndim)
        self._is_gathered = bool(dims) and not self.is_split

    def scores(self, sizes: Tensor) -> Tensor:
        """The norm of each slice, from the sizes of this rank's entries."""
        if self.span:
            squares = sizes.square_().sum(self.span, keepdim=True)
            sizes = shards.reduce(squares, self.param, "sum", self.span).sqrt_().abs_()
        if not self._is_gathered:
            return sizes
        from torch.distributed.tensor import DTensor

        strides = torch.empty(self.shape, device="meta").stride()
        spread = DTensor.from_local(
            sizes.contiguous(), *self._layout(), shape=self.shape, stride=strides
        )
        return spread.full_tensor().to(sizes.device)  # under CPU offload, not the mesh's

    def local(self, values: Tensor) -> Tensor:
        """Values laid out as the scores are, for this rank's entries."""
        if not self._is_gathered:
            return values
        from torch.distributed.tensor import distribute_tensor

        spread = distribute_tensor(values, *self._layout(), src_data_rank=None)
        return shards.local(spread).to(values.device)

    def _layout(self) -> tuple[Any, list[Any]]:
        from torch.distributed.tensor import Replicate

        places = self.param.placements
        summed = [not place.is_replicate() and place.dim in self.span for place in places]
        pairs = zip(places, summed, strict=True)
        return self.param.device_mesh, [Replicate() if same else place for place, same in pairs]


class Counts(selection.Whole):
    """Adds up counts over the ranks that split the scores, and counts replicas once."""

    def __init__(self, views: Sequence[ScoreView]) -> None:
        self._params = [view.param if view.is_split else None for view in views]
        self.is_local = not any(view.is_split for view in views)

    def total(self, counts: Sequence[Tensor]) -> Tensor:
        alike: defaultdict[Any, list[int]] = defaultdict(list)  # one collective for each layout
        for index, param in enumerate(self._params):
            alike[None if param is None else (param.device_mesh, param.placements)].append(index)
        add = super().total
        return add(
            [
                shards.reduce(add([counts[i] for i in indices]), self._params[indices[0]], "sum")
                for indices in alike.values()
            ]
        )

    def place(self, index: int, count: Tensor) -> Tensor:
        param = self._params[index]
        if param is None:
            return super().place(index, count)
        mesh, own = param.device_mesh, 0
        axes = [axis for axis, place in enumerate(param.placements) if not place.is_replicate()]
        for axis in axes:
            own = own * mesh.size(axis) + mesh.get_local_rank(axis)
        counts = count.new_zeros(math.prod(map(mesh.size, axes)))
        counts[own] = count
        counts = shards.reduce(counts, param, "sum")
        return torch.stack([counts[:own].sum(), count, counts.sum()])
