"""An affine map of a term's expected value, such as the gap between two groups' means."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torch_sps.lagrangian._estimate import Sample
from torch_sps.regularizers import maps


@dataclasses.dataclass
class Map:
    matrix: np.ndarray
    offset: np.ndarray  # in the shape of the map's values
    #: The latest value of each input, and the count behind it.
    latest: np.ndarray
    counts: np.ndarray
    #: For each output, the inputs that it has not seen since it last moved.
    awaited: np.ndarray

    @classmethod
    def of(cls, source: maps.Source, like: Tensor) -> "Map":
        shape = maps.checked_shape(source, [like], [])
        mapping = maps.build(source, [like])
        offset = mapping.offset
        picks = torch.eye(shape.numel(), dtype=offset.dtype, device=offset.device)
        rows = torch.stack([mapping.adjoint(pick.view(shape))[0].flatten() for pick in picks])
        matrix, size = rows.cpu().double().numpy(), like.numel()
        return cls(
            matrix, offset.cpu().double().numpy(), np.zeros(size), np.ones(size), matrix != 0
        )

    def image(self, sample: Sample) -> Sample:
        """The outputs whose inputs have all come, in this batch or since the output last moved."""
        present = sample.counts > 0
        self.latest[present], self.counts[present] = sample.values[present], sample.counts[present]
        self.awaited &= ~present
        ready = ~self.awaited.any(1)
        self.awaited[ready] = self.matrix[ready] != 0
        variances = np.square(self.matrix) @ (1 / self.counts)
        counts = ready / np.where(variances > 0, variances, 1)
        values = self.matrix @ self.latest + self.offset.ravel()
        return Sample(values, counts, None, self.offset.shape)
