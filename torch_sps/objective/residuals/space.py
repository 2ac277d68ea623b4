"""The parameters as a table with a row for each fit, and the values that they may take."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.objective.parameters import FlatParameters


def count_fits(params: Sequence[Tensor]) -> int:
    """The number of independent fits: the first dimension, which all parameters must share."""
    counts = {param.shape[:1] for param in params}
    if len(counts) > 1 or () in counts:
        raise ValueError(
            "With independent=True the first dimension of every parameter numbers the fits, but "
            f"their shapes are {[tuple(param.shape) for param in params]}. Give each fit its own "
            "copy of a shared parameter, or leave independent=True out and solve one joint fit."
        )
    return len(params[0])


class Space:
    """Converts between the flat vector and the table. `fits` always means an index of rows."""

    def __init__(
        self, params: FlatParameters, independent: bool, bounds: tuple[Tensor, Tensor] | None = None
    ) -> None:
        self.params, self.independent = params, independent
        self.count = count_fits(params.tensors) if independent else 1
        self.device = params.start.device
        #: That of the table. JᵀJ has half the digits of J, so float32 would leave too few.
        self.dtype = torch.float32 if self.device.type == "mps" else torch.float64
        self.every_fit = torch.arange(self.count, device=self.device)
        self._widths = [size // self.count for size in params.sizes]
        self.bounds = bounds and (self.table(bounds[0]), self.table(bounds[1]))
        #: The entries that a hook or equal bounds keep as they are.
        self.fixed = self.table(params.masked()) != 0
        self.fixed |= self.bounds is not None and self.bounds[0] == self.bounds[1]
        self.start = self.admit(self.table(params.start), self.every_fit)

    def table(self, flat: Tensor) -> Tensor:
        """(…, fits · n) as (…, fits, n)."""
        pieces = flat.split(self.params.sizes, -1) if self.count > 1 else [flat]
        return torch.cat([p.unflatten(-1, (self.count, -1)) for p in pieces], -1).to(self.dtype)

    def flat(self, table: Tensor) -> Tensor:
        """The inverse of `table`."""
        pieces = table.split(self._widths, -1) if self.count > 1 else [table]
        return torch.cat([piece.flatten(-2) for piece in pieces], -1).to(self.params.dtype)

    def place(self, x: Tensor, fits: Tensor) -> Tensor:
        """Put these fits' rows in the parameters, and return the flat vector that they hold."""
        flat = self.flat(x if len(fits) == self.count else self.start.index_copy(0, fits, x))
        self.params.place(flat)
        return flat

    def clamp(self, x: Tensor, fits: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(self.bounds[0][fits], self.bounds[1][fits])

    def admit(self, x: Tensor, fits: Tensor) -> Tensor:
        """The nearest point within the bounds that the parameters can hold."""
        x, dtypes = self.clamp(x, fits), [p.dtype.to_real() for p in self.params.tensors]
        if set(dtypes) == {self.dtype}:
            return x
        pieces = zip(x.split(self._widths, -1), dtypes, strict=True)
        return torch.cat([piece.to(dtype).to(self.dtype) for piece, dtype in pieces], -1)

    def held(self, x: Tensor, gradient: Tensor, fits: Tensor) -> Tensor:
        """Which entries are fixed, or lie on a bound that the loss presses them against."""
        if self.bounds is None:
            return self.fixed[fits]
        lower, upper = self.bounds[0][fits], self.bounds[1][fits]
        return ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)) | self.fixed[fits]
