"""The Jacobian of a network's residuals from a few backward passes, in place of one a residual.

Where a weight multiplies a batch, its gradient is a sum over the batch's rows: the row of the input
times the row of the cotangent, the gradient that reaches the product. If every row serves a single
residual, that sum falls apart into the rows of the Jacobian. The autograd graph shows where the
weights are used, also in the derivatives that a physics-informed loss takes of its network.

Which residual a row serves is measured. Backward passes are seeded with a code for each residual,
and the code is read off the row's cotangent. Codes are signed powers of two, which floating-point
arithmetic carries exactly, so a row that serves several residuals gives itself away.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_sps.foundation.closures import graph_nodes
from torch_sps.objective.parameters import FlatParameters

#: A pass tells apart this many residuals: two signs, times sixteen powers of two.
_CODES = 32
#: The most groups into which residuals that share rows are divided. Each takes a few passes.
_MOST_GROUPS = 48
_CHUNK_ENTRIES = 2**22


class _Use(NamedTuple):
    """One place in the graph where a parameter meets a batch."""

    param: int
    node: Any
    #: The other factor, with a row a sample. None for a bias.
    batch: Tensor | None
    #: Whether the samples are the columns of the node's result.
    by_column: bool = False
    #: Whether the parameter's first dimension is that of the result's features.
    outputs_first: bool = True


class _Share(NamedTuple):
    """What one use adds to the Jacobian: row `owners[s]` gains left[s] ⊗ right[s]."""

    param: int
    owners: Tensor
    left: Tensor
    right: Tensor


class Layers:
    """The Jacobian's columns for the parameters that act only as weights and biases."""

    def __init__(self, params: FlatParameters, shares: list[_Share], covered: set[int]) -> None:
        self._sizes, self._shares = params.sizes, shares
        flags = torch.tensor(
            [index not in covered for index in range(len(params.sizes))], device="cpu"
        )
        #: The columns that are left to other methods.
        self.others = flags.repeat_interleave(torch.tensor(params.sizes, device="cpu")).nonzero()[
            :, 0
        ]

    def rows(self, first: int, last: int, like: Tensor) -> Tensor:
        """Those rows of the Jacobian, with zeros in the columns `others`."""
        jacobian = like.new_zeros(last - first, sum(self._sizes))
        blocks = jacobian.split(self._sizes, 1)
        for share in self._shares:
            chosen = ((share.owners >= first) & (share.owners < last)).nonzero()[:, 0]
            block = blocks[share.param].unflatten(1, (share.left.shape[1], -1))
            for part in chosen.split(max(_CHUNK_ENTRIES // block[0].numel(), 1)):
                owners = share.owners[part] - first
                left, right = share.left[part, :, None].to(like), share.right[part, None].to(like)
                if len(owners) and bool((owners.diff() == 1).all()):
                    block.narrow(0, int(owners[0]), len(owners)).addcmul_(left, right)
                else:
                    block.index_add_(0, owners, left * right)
        return jacobian


def find_layers(residuals: Tensor, blocks: Sequence[int], params: FlatParameters) -> Layers | None:
    """The layers behind flat residuals that were joined from blocks of these sizes, if any."""
    uses = _find_uses(residuals, params)
    if not uses:
        return None
    shares: list[_Share] = []
    everything = torch.arange(len(residuals), device=residuals.device)
    waiting, tried = [everything], 0
    while waiting:
        members, tried = waiting.pop(), tried + 1
        found = _trace(residuals, members, uses)
        if isinstance(found, list):
            shares += found
        elif members is everything and len(blocks) > 1:
            waiting += [part for part in everything.split(list(blocks)) if len(part)]
        elif parts := _divide(residuals, members, found, uses):
            waiting += parts
        else:
            return None
        if tried + len(waiting) > _MOST_GROUPS:
            return None
    return Layers(params, shares, {use.param for use in uses})


def _divide(residuals: Tensor, members: Tensor, rows: int, uses: list[_Use]) -> list[Tensor]:
    """Groups for residuals that share a batch's rows: several outputs, or several equations."""
    each, rest = divmod(len(members), rows)
    candidates = [list(members.split(rows))] if len(members) > rows else []
    if each and rest:
        candidates.append([*members[rest:].split(rows), members[:rest]])
    if each > 1:
        candidates.append([members[first::each] for first in range(each)])
    if 1 < len(members) <= 8:
        candidates.append(list(members.split(1)))
    fitting = (parts for parts in candidates if isinstance(_trace(residuals, parts[0], uses), list))
    return next(fitting, [])


def _trace(residuals: Tensor, members: Tensor, uses: list[_Use]) -> list[_Share] | int:
    """These residuals' shares, or the size of a batch in which a row serves several of them."""
    generator = torch.Generator().manual_seed(0)
    # Uneven, so that two residuals cannot cancel in a row.
    uneven = 1 + torch.rand(len(members), generator=generator, device="cpu").to(residuals)
    numbers = torch.arange(len(members), device=members.device)
    places = [_CODES**k for k in range(math.ceil(math.log(len(members), _CODES)))]
    codes = _code_table(residuals)
    seeds = [uneven, *(uneven * codes[numbers // place % _CODES] for place in places)]
    edges = [GradientEdge(use.node, 0) for use in uses]
    passes = [
        torch.autograd.grad(
            residuals,
            edges,
            torch.zeros_like(residuals).index_copy_(0, members, seed),
            retain_graph=True,
            allow_unused=True,
        )
        for seed in seeds
    ]
    shares = []
    for use, cotangents in zip(uses, zip(*passes, strict=True), strict=True):
        if cotangents[0] is None:
            continue
        plain, *coded = (c.T if use.by_column else c.reshape(-1, c.shape[-1]) for c in cotangents)
        live = plain.any(1).nonzero()[:, 0]
        number = _decode(plain[live], [c[live] for c in coded], places)
        if number is None or bool((number >= len(members)).any()):
            return len(plain)
        outputs = plain[live] / uneven[number, None]
        inputs = outputs.new_ones(len(live), 1) if use.batch is None else use.batch[live]
        factors = (outputs, inputs) if use.outputs_first else (inputs, outputs)
        shares.append(_Share(use.param, members[number], *factors))
    return shares


def _code_table(like: Tensor) -> Tensor:
    return like.new_tensor([sign * 2.0**power for power in range(_CODES // 2) for sign in (1, -1)])


def _decode(plain: Tensor, coded: list[Tensor], places: list[int]) -> Tensor | None:
    """For each row, the number whose digits' codes turn `plain` into `coded`."""
    size, largest = plain.abs().max(1, keepdim=True)
    precision, codes = torch.finfo(plain.dtype), _code_table(plain)
    number = torch.zeros_like(largest)
    for place, scaled in zip(places, coded, strict=True):
        ratio = scaled.gather(1, largest) / plain.gather(1, largest)
        digit = (ratio - codes).abs().argmin(1, keepdim=True)
        error = (scaled / codes[digit] - plain).abs()
        if not bool((error <= 4 * precision.eps * size + precision.tiny / precision.eps).all()):
            return None
        number += place * digit
    return number[:, 0]


def _find_uses(residuals: Tensor, params: FlatParameters) -> list[_Use]:
    """Every use of those parameters that are used in no other way."""
    index_of = {id(param): index for index, param in enumerate(params.tensors)}
    # A hook may change a parameter's gradient, which the layers' own would pass by.
    uses, irregular = [], {i for i, param in enumerate(params.tensors) if param._backward_hooks}
    for node in graph_nodes([residuals]):
        if _is_transpose(node):
            continue
        for position, (source, _) in enumerate(node.next_functions):
            transposed = False
            while _is_transpose(source):
                source, transposed = source.next_functions[0][0], not transposed
            index = index_of.get(id(getattr(source, "variable", None)))
            if index is None:
                continue
            use = _read_use(node, position, index, source.variable, transposed)
            if use is None:
                irregular.add(index)
            else:
                uses.append(use)
    return [use for use in uses if use.param not in irregular]


def _is_transpose(node: Any) -> bool:
    name = node and node.name()
    if name == "PermuteBackward0":
        return tuple(node._saved_dims) == (1, 0)
    return name == "TBackward0"


def _read_use(node: Any, position: int, index: int, param: Tensor, transposed: bool) -> _Use | None:
    name = node.name()
    if name not in ("MmBackward0", "AddmmBackward0", "AddBackward0") or param.is_complex():
        return None
    if any(getattr(node, factor, 1) != 1 for factor in ("_saved_alpha", "_saved_beta")):
        return None
    if name == "AddBackward0" or (name == "AddmmBackward0" and position == 0):
        result = node._input_metadata[0]
        is_bias = len(result.shape) > 1 and result.dtype == param.dtype and not transposed
        is_bias = is_bias and param.shape in ((result.shape[-1],), (1, result.shape[-1]))
        return _Use(index, node, None) if is_bias else None
    if position == len(node.next_functions) - 1:  # batch @ weight
        batch = node._saved_self if name == "MmBackward0" else node._saved_mat1
        return _Use(index, node, batch.detach(), outputs_first=transposed)
    return _Use(index, node, node._saved_mat2.detach().T, True, outputs_first=not transposed)
