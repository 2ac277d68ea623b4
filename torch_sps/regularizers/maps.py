"""The affine maps x ↦ G x + offset under which a regularizer can act."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sps.foundation.checkpoint import state_dtype
from torch_sps.foundation.precision import full_precision

#: A function of the group's tensors, or a matrix that multiplies their entries end to end.
Source = Callable[..., Tensor] | Tensor


class AffineMap:
    """A map of a regularizer group's tensors, in their state's precision and on their device.

    Every method returns new tensors, which carry no graph.
    """

    #: The shape of the map's values, and so of the regularizer's dual.
    shape: torch.Size
    #: G, dense or CSR, if the user gave a matrix. Its columns are the tensors' entries end to end.
    matrix: Tensor | None = None

    def __init__(self, like: Sequence[Tensor]) -> None:
        self._forms = [(param.shape, state_dtype(param)) for param in like]
        self.dtype, self.device = state_dtype(like[0]), like[0].device

    def __call__(self, parts: Sequence[Tensor]) -> Tensor:
        """G x + offset."""
        return self.linear(parts)

    def linear(self, parts: Sequence[Tensor]) -> Tensor:
        """G x, with no digits lost to the offset."""
        raise NotImplementedError

    def adjoint(self, u: Tensor) -> list[Tensor]:
        """Gᵀ u, with one part for each of the group's tensors."""
        raise NotImplementedError

    @property
    def offset(self) -> Tensor:
        """The value at zero."""
        return self(self._zeros())

    def _zeros(self) -> list[Tensor]:
        return [torch.zeros(shape, dtype=dtype, device=self.device) for shape, dtype in self._forms]


class _Matrix(AffineMap):
    def __init__(self, matrix: Tensor, like: Sequence[Tensor]) -> None:
        super().__init__(like)
        self._sizes, self.shape = [param.numel() for param in like], matrix.shape[:1]
        if matrix.shape[1] != sum(self._sizes):
            raise ValueError(
                f'The "map" has {matrix.shape[1]} columns, but its tensors have {sum(self._sizes)} '
                "entries. To multiply a matrix from the left, pass `lambda x: G @ x`."
            )
        self._given = matrix.to(self.device, self.dtype)
        self.matrix = self._forward = _by_rows(self._given)

    @functools.cached_property
    def _backward(self) -> Tensor:
        with torch.inference_mode(False):
            return _by_rows(self._given.t())

    def linear(self, parts: Sequence[Tensor]) -> Tensor:
        x = parts[0].reshape(-1) if len(parts) == 1 else torch.cat([p.reshape(-1) for p in parts])
        with full_precision(self.device.type):
            return torch.mv(self._forward, x.detach().to(self.dtype))

    def adjoint(self, u: Tensor) -> list[Tensor]:
        with full_precision(self.device.type):
            pieces = torch.mv(self._backward, u).split(self._sizes)
        return [p.view(shape).to(to) for p, (shape, to) in zip(pieces, self._forms, strict=True)]


class _Function(AffineMap):
    """Keeps the graph of the latest call. Its Jacobian is the same at every point."""

    def __init__(self, function: Callable[..., Tensor], like: Sequence[Tensor]) -> None:
        super().__init__(like)
        self._function = function
        self._transposed: tuple[list[Tensor], Tensor] | None = None
        self.shape = self.offset.shape

    def __call__(self, parts: Sequence[Tensor]) -> Tensor:
        with self._recording():
            inputs = [(p.clone() if p.is_inference() else p.detach()) for p in parts]
            output = self._function(*(part.requires_grad_() for part in inputs))
            if not isinstance(output, Tensor) or not output.is_floating_point():
                raise TypeError(
                    f'A "map" must return one real tensor; got {_kind(output)}. Join several with '
                    "torch.stack or torch.cat, and a complex one with torch.view_as_real."
                )
            self._inputs, self._output, self._transposed = inputs, output.to(self.dtype), None
        return self._output.detach().clone()

    def linear(self, parts: Sequence[Tensor]) -> Tensor:
        # G x is the adjoint of the adjoint.
        with self._recording():
            if self._transposed is None:
                u = torch.zeros_like(self._output, requires_grad=True)
                self._transposed = _pull([self._output], self._inputs, [u], create_graph=True), u
            pulled, u = self._transposed
            return _pull(pulled, [u], parts)[0].clone()

    def adjoint(self, u: Tensor) -> list[Tensor]:
        with self._recording():  # autograd may hand back u itself, or an expanded view of it
            pulled = _pull([self._output], self._inputs, [u])
        return [part.clone(memory_format=torch.contiguous_format) for part in pulled]

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        with torch.inference_mode(False), torch.enable_grad(), full_precision(self.device.type):
            yield


def build(source: Source, like: Sequence[Tensor]) -> AffineMap:
    return _Matrix(source, like) if isinstance(source, Tensor) else _Function(source, like)


@contextlib.contextmanager
def quiet_sparse() -> Iterator[None]:
    """Silences what torch says on making a sparse tensor, which a user can do nothing about."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        # torch 2.11 says so even to a call that passes `check_invariants`.
        warnings.filterwarnings("ignore", "Sparse invariant checks are implicitly disabled")
        yield


def from_scipy(matrix: Any) -> Tensor:
    """A COO copy of a SciPy sparse matrix."""
    coo = matrix.tocoo()
    indices = torch.from_numpy(np.stack([coo.row, coo.col]))
    with quiet_sparse():
        return torch.sparse_coo_tensor(indices, coo.data.copy(), coo.shape, check_invariants=True)


def read_source(given: Any) -> Source:
    """A function as it is, or a matrix from torch, NumPy or SciPy as a dense or COO tensor."""
    if callable(given):
        return given
    if hasattr(given, "tocoo"):
        given = from_scipy(given)
    elif isinstance(given, np.ndarray | list):
        given = torch.from_numpy(np.array(given))
    if not isinstance(given, Tensor) or given.dim() != 2 or given.is_complex():
        raise TypeError(f'"map" must be a function or a real matrix; got {_kind(given)}.')
    matrix = given.detach()
    matrix = matrix if matrix.layout is torch.strided else matrix.to_sparse_coo().coalesce()
    if not (matrix.values() if matrix.is_sparse else matrix).isfinite().all():
        raise ValueError('The "map" has entries that are not finite.')
    return matrix


def checked_shape(source: Source, chosen: Sequence[Tensor], held: Sequence[Tensor]) -> torch.Size:
    """The shape of the map's values. Raises unless it is affine, and in `chosen` alone."""
    if any(hasattr(param, "device_mesh") for param in chosen):
        raise ValueError('A "map" cannot act on sharded parameters. Use DDP for these.')
    try:
        mapping = build(source, chosen)
    except (RuntimeError, IndexError, TypeError) as error:
        shapes = ", ".join(f"{tuple(param.shape)} in {state_dtype(param)}" for param in chosen)
        raise ValueError(
            f'The "map" takes the group\'s tensors in order, here {shapes}, but it failed: {error}'
        ) from error
    if isinstance(mapping, _Function):
        _refuse_captured(mapping, held)
        _refuse_unless_affine(mapping)
    return mapping.shape


def _refuse_captured(mapping: _Function, held: Sequence[Tensor]) -> None:
    output, trained = mapping._output, [param for param in held if param.requires_grad]
    if output.requires_grad and trained:
        ones = torch.ones_like(output)
        reached = torch.autograd.grad(output, trained, ones, retain_graph=True, allow_unused=True)
        if any(grad is not None for grad in reached):
            raise ValueError(
                'The "map" reads a parameter that is not among its arguments. List it in the '
                'group\'s "params", and take it as an argument.'
            )


def _refuse_unless_affine(mapping: AffineMap) -> None:
    """Holds the values to the Jacobian at zero, near and far: a kink or a clamp may be anywhere."""
    generator = torch.Generator().manual_seed(0)  # the user's random stream stays untouched
    offset, eps = mapping.offset, max(torch.finfo(dtype).eps for _, dtype in mapping._forms)

    def draw(like: Tensor, size: float) -> Tensor:
        return torch.randn(like.shape, generator=generator, device="cpu").to(like) * size

    for size in (1e-3, 1.0, 1e4, 1e8) if offset.numel() else ():
        points = [[draw(part, size) for part in mapping._zeros()] for _ in range(2)]
        mapping(mapping._zeros())
        moves = [mapping.linear(point) for point in points]
        scale = torch.maximum(*map(torch.abs, moves))
        points += [[-part for part in point] for point in points]
        moves += [-move for move in moves]
        allowed = eps ** (1 / 3) * scale + 256 * eps * (scale.max() + offset.abs())
        for point, move in zip(points, moves, strict=True):
            if not ((mapping(point) - offset - move).abs() <= allowed).all():
                raise ValueError(
                    'The "map" is not affine, not finite, or hides a step from autograd. Write it '
                    "with linear torch operations, and move the rest into the operator or the loss."
                )


def _pull(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor], **options: bool
) -> list[Tensor]:
    pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    outputs, weights = zip(*pairs, strict=True)
    options |= {"retain_graph": True, "materialize_grads": True}
    try:
        return list(torch.autograd.grad(outputs, inputs, weights, **options))
    except RuntimeError as error:
        if "modified by an inplace operation" not in str(error):
            raise
        raise ValueError(
            'A tensor that a "map" reads was changed in place. A map must stay the same for as '
            "long as its optimizer lives: build a new optimizer for the new one."
        ) from error


def _by_rows(matrix: Tensor) -> Tensor:
    with quiet_sparse():
        return matrix.coalesce().to_sparse_csr() if matrix.is_sparse else matrix


def _kind(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)} in {value.dtype}"
    return type(value).__name__
