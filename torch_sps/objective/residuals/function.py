"""The residuals as a function of the table of parameters, and the cheapest way to its Jacobian."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_sps.foundation.closures import is_outside_domain
from torch_sps.linalg.vectors import Operator, is_finite, random_signs

from .closure import ResidualClosure
from .layers import Layers, find_layers
from .losses import SQUARES, Loss
from .passes import Passes
from .space import Space

#: With no more passes than this to save, a network's layers are not looked for.
_FEW_PASSES = 32
_CHUNK_ENTRIES = 2**23


class Residuals(Protocol):
    """Derivatives refer to the point and the fits that `expand` was last given."""

    def evaluate(self, x: Tensor, fits: Tensor) -> Tensor:
        """The residuals at a trial point: not a number where the closure fails."""

    def expand(self, x: Tensor, fits: Tensor) -> Tensor:
        """The residuals at x."""

    def epsilon(self) -> float:
        """The relative rounding error of the parameters or the residuals, whichever is worse."""

    def cost(self) -> int:
        """About how many passes through the graph `columns` or `gram` takes."""

    def columns(self) -> Tensor:
        """Jᵀ, as (fits, n, m)."""

    def hessian(self) -> Tensor:
        """Half the Hessian of the sum of squares. Not a number if autograd cannot give it."""

    def gram(self) -> Tensor:
        """JᵀJ of a single fit, without ever holding J."""

    def jvp(self, vector: Tensor) -> Tensor:
        """Jv."""

    def vjp(self, weights: Tensor) -> Tensor:
        """Jᵀu."""


@dataclasses.dataclass
class _Graph:
    x: Tensor
    fits: Tensor
    #: x as the parameters hold it.
    flat: Tensor
    values: Tensor
    passes: Passes
    find_layers: Callable[[], Layers | None]

    @functools.cached_property
    def layers(self) -> Layers | None:
        plain = min(self.x.numel(), self.values.numel())
        layers = self.find_layers() if plain > _FEW_PASSES else None
        return layers if layers is not None and len(layers.others) < plain else None


class ClosureResiduals:
    """The residuals that a closure computes on this process, for the length of one step."""

    _graph: _Graph

    def __init__(self, closure: Callable[..., Any], space: Space, loss: Loss = SQUARES) -> None:
        self._closure, self._space = ResidualClosure(closure, space, loss), space
        self._widths: list[int] = []
        #: That of the closure's results.
        self.dtype = space.params.dtype

    def evaluate(self, x: Tensor, fits: Tensor) -> Tensor:
        self._space.place(x, fits)
        try:
            return self._chosen(self._run(fits), fits)
        except Exception as error:
            if not is_outside_domain(error):
                raise
        if len(fits) == 1:
            return x.new_full((1, sum(self._widths)), math.nan)
        # The error does not say whose it is. Fits that are left out stay where the step began.
        halves = [self.evaluate(*half) for half in zip(x.chunk(2), fits.chunk(2), strict=True)]
        nowhere = x.new_full((1, sum(self._widths)), math.nan)  # the first success sets the widths
        return torch.cat([h if h.shape[1] else nowhere.expand(len(h), -1) for h in halves])

    def expand(self, x: Tensor, fits: Tensor) -> Tensor:
        flat, params = self._space.place(x, fits), self._space.params
        with torch.enable_grad():
            residuals = self._record(x, fits).flatten()
        params.place(flat)
        if not residuals.requires_grad:
            raise ValueError(
                "The closure's residuals have no graph. Compute them from the parameters inside "
                "the closure, without detach(), no_grad() or NumPy."
            )
        values, passes = self._chosen(residuals, fits), Passes(residuals, params)
        single, widths = self._space.count == 1, self._widths

        def layers() -> Layers | None:
            params.place(flat)
            return find_layers(residuals, widths, params) if single else None

        self._graph = _Graph(x, fits, flat, values, passes, layers)
        return values

    def epsilon(self) -> float:
        return max(self._space.params.epsilon, torch.finfo(self.dtype).eps)

    def cost(self) -> int:
        graph = self._graph
        if graph.layers is not None:
            return len(graph.layers.others)
        return min(graph.x.shape[1], graph.values.shape[1])

    def columns(self) -> Tensor:
        graph = self._graph
        n, m = graph.x.shape[1], graph.values.shape[1]
        if m == 0:  # a rank without data
            return graph.x.new_zeros(1, n, 0)
        if graph.layers is not None:
            columns = graph.layers.rows(0, m, graph.x).T[None]
            columns[:, graph.layers.others] = self._forward(graph.layers.others)
        elif m < n or (m <= 2 * n and self._passes().jvp is None):  # a difference takes two calls
            columns = self._reverse()
        else:
            columns = self._forward(torch.arange(n, device="cpu"))
        self._mend(columns, lambda column: column)
        return columns

    def gram(self) -> Tensor:
        graph = self._graph
        n, m = graph.x.shape[1], graph.values.shape[1]
        gram, layers = graph.x.new_zeros(n, n), graph.layers
        if layers is not None:
            chunk = max(_CHUNK_ENTRIES // n, 1)
            for first in range(0, m, chunk):
                rows = layers.rows(first, min(first + chunk, m), gram)
                gram.addmm_(rows.T, rows)
        for j in torch.arange(n, device="cpu") if layers is None else layers.others:
            gram[j] = gram[:, j] = self.vjp(self.jvp(self._units(j[None], graph.x)[0]))[0]
        return gram[None]

    def hessian(self) -> Tensor:
        x, fits = self._graph.x, self._graph.fits
        n = x.shape[1]
        try:
            product = self._passes().curvature()
            images = self._apply(
                product, torch.arange(n, device="cpu"), self._space.start, self._space.flat
            )
            return torch.cat([self._space.table(part)[:, fits] for part in images]).transpose(0, 1)
        except RuntimeError:
            return x.new_full((len(x), n, n), math.nan)

    def jvp(self, vector: Tensor) -> Tensor:
        if (jvp := self._passes().jvp) is not None:
            with contextlib.suppress(RuntimeError):  # an operation lacks its second derivative
                image = self._chosen(jvp(self._space.flat(vector)), self._graph.fits)
                if is_finite(image) or not self._is_broken(image).any():
                    return image
        return self._difference(vector)

    def vjp(self, weights: Tensor) -> Tensor:
        fits = self._graph.fits
        seeds = weights
        if not self._closure.selects and len(fits) < self._space.count:
            seeds = weights.new_zeros(self._space.count, weights.shape[1]).index_copy_(
                0, fits, weights
            )
        image = self._space.table(self._passes().vjp(seeds.flatten()))[fits]
        if not is_finite(image) and is_finite(weights):
            self._mend(image, lambda column: (column * weights).sum(1))
        return image

    def _is_broken(self, derivatives: Tensor) -> Tensor:
        """Autograd gives 0·∞ at the edge of a power or a root, and NaN from an unused branch."""
        return ~derivatives.isfinite() & self._graph.values.sum(1, keepdim=True).isfinite()

    def _mend(self, derivatives: Tensor, of_column: Operator) -> None:
        """Replace what is broken in each parameter's part by a function of J's differences."""
        broken = self._is_broken(derivatives.sum(2) if derivatives.dim() > 2 else derivatives)
        for j in broken.any(0).nonzero()[:, 0]:
            rough = of_column(self._difference(self._units(j[None], self._graph.x)[0]))
            derivatives[broken[:, j], j] = rough[broken[:, j]]

    def check_independence(self, columns: Tensor) -> None:
        """Refuse a closure in which one fit's residuals depend on another's parameters."""
        weights = random_signs(self._graph.values)
        error = (self.vjp(weights) - (weights[:, None] @ columns.mT)[:, 0]).abs()
        sizes = columns.norm(dim=2)
        # A column that is all cancellation is noise, so one must also matter among the fits.
        allowed = self.epsilon() ** 0.25 * (sizes + sizes.nan_to_num(0, 0).mean(0))
        if bool((error.nan_to_num(0, 0) > allowed).any()):
            raise ValueError(
                "With independent=True, row i of the residuals may depend only on row i of the "
                "parameters, but here the fits are coupled. Look for a sum, mean or broadcast over "
                "the first dimension, or leave independent=True out and solve one joint fit."
            )

    def close(self) -> None:
        """Let go of the graph, and put the parameters back as they were."""
        vars(self).pop("_graph", None)
        self._space.params.place(self._space.params.start)

    def _record(self, x: Tensor, fits: Tensor) -> Tensor:
        """`_run`, with NaN for the fits at which a closure that can leave them out fails."""
        try:
            return self._run(fits)
        except Exception as error:
            if not (self._closure.selects and is_outside_domain(error)):
                raise
            values = self.evaluate(x, fits)
            if not values.shape[1] or not (sound := values.sum(1).isfinite()).any():
                raise
        self._space.place(x, fits)
        return values.to(self.dtype).index_put((sound,), self._run(fits[sound]))

    def _run(self, fits: Tensor) -> Tensor:
        blocks = self._closure(fits)
        widths = [block.shape[1] for block in blocks]
        if self._widths and widths != self._widths:
            raise RuntimeError(
                f"The closure returned {self._widths} residuals, and then {widths}. Their number "
                "must not depend on the parameters: multiply by a mask in place of indexing by it."
            )
        # A view of a parameter would change with it, so that much has to be copied.
        held = {param.untyped_storage().data_ptr() for param in self._space.params.tensors}
        is_own = len(blocks) == 1 and blocks[0].untyped_storage().data_ptr() not in held
        residuals = blocks[0] if is_own else torch.cat(blocks, 1)
        self._widths, self.dtype = widths, residuals.dtype
        return residuals

    def _chosen(self, flat: Tensor, fits: Tensor, vectors: int | None = None) -> Tensor:
        """The rows of these fits, from what the closure or a pass gives."""
        count = len(fits) if self._closure.selects else self._space.count
        rows = flat.detach().reshape(*filter(None, [vectors]), count, sum(self._widths))
        rows = rows if len(fits) == count else rows.index_select(-2, fits)
        return rows.to(self._space.device, self._space.dtype)

    def _passes(self) -> Passes:
        self._space.params.place(self._graph.flat)
        return self._graph.passes

    @staticmethod
    def _units(entries: Tensor, like: Tensor) -> Tensor:
        """For each entry, a table with ones in that column. All fits share a pass."""
        units = like.new_zeros(len(entries), *like.shape)
        units[torch.arange(len(entries), device="cpu"), :, entries] = 1
        return units

    def _apply(
        self, product: Operator, entries: Tensor, like: Tensor, flatten: Operator
    ) -> Iterator[Tensor]:
        passes = self._passes()
        for part in entries.split(passes.chunk):
            yield passes.each(product, flatten(self._units(part, like)))

    def _forward(self, entries: Tensor) -> Tensor:
        """Those columns of J, a pass for each."""
        graph = self._graph
        columns = graph.x.new_empty(len(graph.x), len(entries), graph.values.shape[1])
        if len(entries) and (jvp := self._passes().jvp) is not None:
            with contextlib.suppress(RuntimeError):  # an operation lacks its second derivative
                done = 0
                for part in self._apply(jvp, entries, self._space.start, self._space.flat):
                    rows = self._chosen(part, graph.fits, len(part))
                    columns[:, done : done + len(part)] = rows.transpose(0, 1)
                    done += len(part)
                return columns
        for place, j in enumerate(entries):
            columns[:, place] = self._difference(self._units(j[None], graph.x)[0])
        return columns

    def _reverse(self) -> Tensor:
        """Jᵀ, with a pass for each residual."""
        values, fits = self._graph.values, self._graph.fits
        m = values.shape[1]
        like = values if self._closure.selects else values[:1].expand(self._space.count, m)
        parts = self._apply(
            self._passes().vjp, torch.arange(m, device="cpu"), like, lambda u: u.flatten(1)
        )
        return torch.cat([self._space.table(part)[:, fits] for part in parts]).permute(1, 2, 0)

    def _difference(self, vector: Tensor) -> Tensor:
        """Jv by a central difference, which is one-sided at a bound or the edge of the domain."""
        x, fits, values = self._graph.x, self._graph.fits, self._graph.values
        size = (vector.abs() / torch.where(x == 0, 1.0, x.abs())).amax(1, keepdim=True)
        offset = (self.epsilon() ** (1 / 3) * vector / size).nan_to_num(0.0)
        change, distance = torch.zeros_like(values), torch.zeros_like(size)
        for sign in (1, -1):
            end = self._space.admit(x + sign * offset, fits)
            there = self.evaluate(end, fits)
            finite = there.sum(1, keepdim=True).isfinite()
            change += torch.where(finite, sign * (there - values), 0.0)
            distance += finite * sign * ((end - x) * vector).sum(1, keepdim=True)
        return change * (vector.square().sum(1, keepdim=True) / distance).nan_to_num(0.0, 0.0)
