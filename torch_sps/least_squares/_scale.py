"""The scale D in the damping λ‖Dp‖², which says what counts as a long step. It has no units."""

import torch
from torch import Tensor

from torch_sps.linalg.scaling import are_alike
from torch_sps.linalg.vectors import median

from ._jacobians import Jacobian

#: No entry is damped by more than this many times the norm of its column.
MOST_SCALE = 1e8
#: The share of JᵀJ's diagonal that the first λ adds: at most, and in like units typically.
_FIRST, _FIRST_IF_ALIKE = 0.1, 1e-3


def remember_sizes(sizes: Tensor, x: Tensor, norms: Tensor, loss: Tensor) -> Tensor:
    """How large each parameter has lately been, so that passing through zero does not slow it.

    One that starts at zero gets the size at which it would matter as much as any other.
    """
    sizes = torch.maximum(sizes / 2, x.abs())
    effect = torch.maximum((norms * sizes).amax(1), loss.sqrt())[:, None]
    return torch.where(sizes > 0, sizes, (effect / norms).nan_to_num(0, 0))


def have_like_units(jacobian: Jacobian, sizes: Tensor) -> Tensor:
    """Whether no single parameter's size means anything, as for the weights of a network.

    Then the sizes say nothing of the units, and the data leave many undetermined.
    """
    alike = are_alike(jacobian.norms, sizes)
    return alike & jacobian.is_redundant() if alike.any() else alike


def choose_scale(norms: Tensor, sizes: Tensor, alike: Tensor) -> Tensor:
    """Damp equal relative changes alike, or in like units no change less than the typical one.

    The columns' norms alone (Moré's scale) let a parameter with little effect leap to where it has
    none.
    """
    relative = ((norms * sizes).amax(1, keepdim=True) / sizes).nan_to_num(0)
    relative = relative.clamp(norms, MOST_SCALE * norms)
    return norms.maximum(median(norms)).where(alike[:, None], relative) if alike.any() else relative


def first_damping(norms: Tensor, scale: Tensor, alike: Tensor) -> Tensor:
    least = (norms / scale).nan_to_num(1.0).amin(1).clamp(min=1 / MOST_SCALE)
    return (_FIRST * least.square()).masked_fill(alike, _FIRST_IF_ALIKE)
