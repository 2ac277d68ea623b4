"""Labels, which say of each element of a tensor which channel it belongs to.

Every index along every axis of a model's tensors starts as a channel of its own, with a number. A
label is such a number, or −1 for none. Labels broadcast to the tensor that they describe.
"""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor

NONE = -1


class Channels:
    """The numbered indices of some tensors, and what has been found out about them."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        axes = [
            (n, a, size) for n, t in tensors.items() for a, size in enumerate(t.shape) if size > 1
        ]
        starts = list(itertools.accumulate((size for *_, size in axes), initial=0))
        #: By tensor and axis, the numbers of its indices.
        self.numbers = {
            axis[:2]: slice(s, s + axis[2]) for axis, s in zip(axes, starts, strict=False)
        }
        self.count = starts[-1]
        self._links = [np.zeros(0, dtype=np.int64)]
        self._reasons: list[tuple[np.ndarray, str]] = []
        self.is_pinned = np.zeros(self.count, dtype=bool)

    def of_tensor(self, name: str, shape: torch.Size) -> tuple[Tensor, ...]:
        """Labels for each axis that is longer than one."""
        ranges = [(axis, self.numbers.get((name, axis))) for axis in range(len(shape))]
        return tuple(
            along(
                torch.arange(own.start, own.stop, dtype=torch.int32, device="cpu"), axis, len(shape)
            )
            for axis, own in ranges
            if own
        )

    def link(self, one: Tensor, other: Tensor) -> None:
        """Labels that meet when the two are broadcast are of one channel."""
        one, other = torch.broadcast_tensors(one, other)
        pairs = (one.long() * self.count + other)[(one != NONE) & (other != NONE)]
        self._links.append(np.unique(pairs.numpy()))

    def mix(self, labels: Tensor, dims: Iterable[int], reason: str) -> Tensor:
        """Labels that differ along `dims` become one channel. Returns them with those dims as 1."""
        if not (dims := [dim for dim in dims if labels.shape[dim] > 1]):
            return labels
        self.link(labels, mixed := labels.amax(dims, keepdim=True))
        self._reasons.append((numbers_in(labels), reason))
        return mixed

    def pin(self, labels: Tensor, reason: str) -> None:
        """These channels must stay."""
        self._reasons.append((numbers := numbers_in(labels), reason))
        self.is_pinned[numbers] = True

    def joined(self) -> tuple[np.ndarray, dict[int, str]]:
        """Each number's channel, and by channel the first reason why it was pinned or mixed."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        ends = np.divmod(np.concatenate(self._links), max(self.count, 1))
        graph = coo_array((np.ones(len(ends[0])), ends), shape=(self.count, self.count))
        channel = connected_components(graph, directed=False)[1]
        reasons: dict[int, str] = {}
        for numbers, reason in reversed(self._reasons):
            reasons.update(dict.fromkeys(channel[numbers].tolist(), reason))
        return channel, reasons


def along(vector: Tensor, axis: int, ndim: int) -> Tensor:
    return vector.reshape([-1 if dim == axis % ndim else 1 for dim in range(ndim)])


def compact(labels: Tensor) -> Tensor:
    """The same labels, with a size of 1 along each dim in which they do not change."""
    for dim in range(labels.ndim):
        if labels.stride(dim) == 0:
            labels = labels.narrow(dim, 0, 1)
    for dim in range(labels.ndim):
        if labels.shape[dim] > 1:
            top = labels.amax(dim, keepdim=True)
            if ((labels == top) | (labels == NONE)).all():  # padding has no say
                labels = top
    return labels


def varying(labels: Tensor) -> list[int]:
    return [dim for dim, size in enumerate(labels.shape) if size > 1]


def numbers_in(labels: Tensor) -> np.ndarray:
    return labels[labels != NONE].numpy()
