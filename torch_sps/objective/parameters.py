"""Any number of parameter tensors, seen as one vector."""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_sps.linalg.vectors import random_normal


def check_parameter(param: Tensor, name: str) -> None:
    """Refuse a parameter that cannot be part of a real vector on this process."""
    if hasattr(param, "device_mesh"):
        raise ValueError(
            f"The Newton methods need whole parameters, but {name} is a DTensor. Keep a copy of "
            "the model on each rank, split the data, and pass process_group=."
        )
    if param.layout != torch.strided:
        raise ValueError(
            f"The Newton methods need dense parameters, but {name} has layout {param.layout}. "
            "Optimize a dense tensor and build this one from it in the closure."
        )


class FlatParameters:
    """The parameters that require a gradient, each once, in order, in float32 at least.

    A complex entry counts as its real part followed by its imaginary part.
    """

    def __init__(self, params: Iterable[Tensor]) -> None:
        self.tensors = list(dict.fromkeys(p for p in params if p.requires_grad and p.numel()))
        if len({(p.device, p.data_ptr()) for p in self.tensors}) < len(self.tensors):
            raise ValueError(
                "Two parameters share their memory. Tie weights by using one Parameter twice."
            )
        self.sizes = [p.numel() * (2 if p.is_complex() else 1) for p in self.tensors]
        dtypes = (p.dtype.to_real() for p in self.tensors)
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        #: The relative rounding error of the least precise parameter.
        self.epsilon = max(torch.finfo(p.dtype).eps for p in self.tensors)
        self.start = self.join([p.detach() for p in self.tensors])
        self._held = self.start
        #: Lower and upper limits, outside which no difference of gradients may be taken.
        self.bounds: tuple[Tensor, Tensor] | None = None

    def join(self, pieces: Sequence[Tensor | None]) -> Tensor:
        """One vector from a tensor per parameter, where None counts as zero."""
        device = self.tensors[0].device
        return torch.cat(
            [
                torch.zeros(size, dtype=self.dtype, device=device)
                if piece is None
                else _real(piece).reshape(size).to(device, self.dtype)
                for piece, size in zip(pieces, self.sizes, strict=True)
            ]
        )

    def views(self, x: Tensor) -> list[Tensor]:
        """A vector as one tensor per parameter, in that parameter's shape."""
        return [
            torch.view_as_complex(piece.reshape(*p.shape, 2).clone())  # it needs an even offset
            if p.is_complex()
            else piece.view(p.shape)
            for p, piece in zip(self.tensors, x.split(self.sizes), strict=True)
        ]

    def split(self, x: Tensor) -> list[Tensor]:
        """The inverse of `join`: `views` in each parameter's own dtype, on its device."""
        return [piece.to(p) for p, piece in zip(self.tensors, self.views(x), strict=True)]

    def rounded(self, x: Tensor) -> Tensor:
        """The nearest vector that the parameters can hold."""
        if all(p.dtype.to_real() == self.dtype for p in self.tensors):
            return x
        return self.join(self.split(x))

    def masked(self) -> Tensor:
        """The entries whose gradient a hook sets to zero, which is how users freeze a few."""
        if not any(param._backward_hooks for param in self.tensors):
            return torch.zeros_like(self.start, dtype=torch.bool)
        probes = self.split(random_normal(self.start))
        return self.join(torch.autograd.grad(self.tensors, self.tensors, probes)) == 0

    def place(self, x: Tensor) -> None:
        """Put x in the parameters, unseen by autograd.

        A graph recorded at one point is then good again once that point is put back, so it can
        serve every trial of a step.
        """
        if x is self._held:
            return
        self._held = x
        for param, piece in zip(self.tensors, self.views(x), strict=True):
            param.data.copy_(piece)
        torch.clear_autocast_cache()  # it holds casts of the old values

    def commit(self, x: Tensor) -> None:
        """Leave x in the parameters, and let autograd know that they have changed."""
        self.place(x)
        torch.autograd.graph.increment_version(self.tensors)


def _real(piece: Tensor) -> Tensor:
    piece = piece.to_dense() if piece.is_sparse else piece
    # The derivative of view_as_real fails where the piece starts at an odd place in the vector.
    return torch.stack([piece.real, piece.imag], dim=-1) if piece.is_complex() else piece
