"""Any number of parameter tensors, seen as one vector."""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype


def check_parameter(param: Tensor, name: str) -> None:
    """Refuse a parameter that cannot be part of a real vector on this process."""
    if hasattr(param, "device_mesh"):
        raise ValueError(
            f"The Newton methods need whole parameters, but {name} is a DTensor. Keep a copy of "
            "the model on each rank, split the data, and pass process_group=."
        )
    if param.is_complex() or param.layout != torch.strided:
        raise ValueError(
            f"The Newton methods need dense real parameters, but {name} is {param.dtype} with "
            f"layout {param.layout}. Optimize a dense real tensor and build this one from it in "
            "the closure."
        )


class FlatParameters:
    """The parameters that require a gradient, each once, in order, in float32 at least."""

    def __init__(self, params: Iterable[Tensor]) -> None:
        self.tensors = list(dict.fromkeys(p for p in params if p.requires_grad and p.numel()))
        if not self.tensors:
            raise ValueError("No parameter requires a gradient. Call requires_grad_() on one.")
        if len({(p.device, p.data_ptr()) for p in self.tensors}) < len(self.tensors):
            raise ValueError(
                "Two parameters share their memory. Tie weights by using one Parameter twice."
            )
        self.sizes = [p.numel() for p in self.tensors]
        self.dtype = functools.reduce(torch.promote_types, map(state_dtype, self.tensors))
        #: The relative rounding error of the least precise parameter.
        self.epsilon = max(torch.finfo(p.dtype).eps for p in self.tensors)
        self.start = self.join([p.detach() for p in self.tensors])
        self._held = self.start

    def join(self, pieces: Sequence[Tensor | None]) -> Tensor:
        """One vector from a tensor per parameter, where None counts as zero."""
        device = self.tensors[0].device
        return torch.cat(
            [
                torch.zeros(size, dtype=self.dtype, device=device)
                if piece is None
                else (piece.to_dense() if piece.is_sparse else piece)
                .reshape(size)
                .to(device, self.dtype)
                for piece, size in zip(pieces, self.sizes, strict=True)
            ]
        )

    def rounded(self, x: Tensor) -> Tensor:
        """The nearest vector that the parameters can hold."""
        if all(p.dtype == self.dtype for p in self.tensors):
            return x
        pieces = zip(self.tensors, x.split(self.sizes), strict=True)
        return self.join([piece.to(p.dtype) for p, piece in pieces])

    def place(self, x: Tensor) -> None:
        """Put x in the parameters, unseen by autograd.

        A graph recorded at one point is then good again once that point is put back, so it can
        serve every trial of a step.
        """
        if x is self._held:
            return
        self._held = x
        for param, piece in zip(self.tensors, x.split(self.sizes), strict=True):
            param.data.copy_(piece.view(param.shape))
        torch.clear_autocast_cache()  # it holds casts of the old values

    def commit(self, x: Tensor) -> None:
        """Leave x in the parameters, and let autograd know that they have changed."""
        self.place(x)
        torch.autograd.graph.increment_version(self.tensors)
