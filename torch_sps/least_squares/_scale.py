"""The scale D in the damping λ‖Dp‖², which says what counts as a long step. It has no units."""

import torch
from torch import Tensor

from torch_sps.objective.residuals import Space

#: No entry is damped by more than this many times the norm of its column.
MOST_SCALE = 1e8


def remember_sizes(sizes: Tensor, x: Tensor, norms: Tensor, loss: Tensor) -> Tensor:
    """How large each parameter has lately been, so that passing through zero does not slow it.

    One that starts at zero gets the size at which it would matter as much as any other.
    """
    sizes = torch.maximum(sizes / 2, x.abs())
    effect = torch.maximum((norms * sizes).amax(1), loss.sqrt())[:, None]
    return torch.where(sizes > 0, sizes, (effect / norms).nan_to_num(0, 0))


def is_network(space: Space) -> bool:
    """Whether this is one fit of many parameters, some of them in matrices."""
    has_matrix = any(param.dim() > 1 for param in space.params.tensors)
    return has_matrix and space.count == 1 and space.start.shape[1] > 32


def choose_scale(space: Space, norms: Tensor, sizes: Tensor) -> Tensor:
    """Damp equal relative changes alike, or in a network equal changes within a tensor.

    The columns' norms alone (Moré's scale) let a parameter with little effect leap to where it has
    none. The size of a single weight, on the other hand, means nothing.
    """
    if is_network(space):
        parts = norms.split(space.params.sizes, 1)
        return torch.cat([part.square().mean().sqrt().expand_as(part) for part in parts], 1)
    relative = ((norms * sizes).amax(1, keepdim=True) / sizes).nan_to_num(0)
    return relative.clamp(norms, MOST_SCALE * norms)


def first_damping(space: Space, norms: Tensor, scale: Tensor) -> Tensor:
    """The λ that adds at most a tenth to JᵀJ's diagonal, or in a network about a thousandth."""
    if is_network(space):
        return norms.new_full((1,), 1e-3)
    return 0.1 * (norms / scale).nan_to_num(1.0).amin(1).clamp(min=1 / MOST_SCALE).square()
