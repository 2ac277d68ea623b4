"""Follows channels through a running model, one of torch's own operations at a time.

It knows kinds of operations, and no models. What reaches an unknown operation is pinned.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from torch_sps.pruning._labels import NONE, Channels, along, compact, numbers_in, varying

_RESHAPES = {"view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze"}
_COPIES = {"clone", "_to_copy", "detach", "alias"}
_MOVES = {"cat", "stack", "roll", "flip", "repeat", "index", "index_select", "gather", "embedding"}
_MOVES |= {"constant_pad_nd", "unsafe_split", "pixel_shuffle", "pixel_unshuffle", "channel_shuffle"}
# Elementwise, though torch does not tag them so.
_ELEMENTWISE = {"copy", "masked_fill", "hardswish", "hardsigmoid", "hardtanh", "leaky_relu", "elu"}
_ELEMENTWISE |= {"celu", "gelu", "silu", "mish", "softplus", "threshold", "log_sigmoid_forward"}
_ELEMENTWISE |= {"softshrink", "hardshrink", "rrelu_with_noise", "_prelu_kernel"}
_REDUCTIONS = {"sum", "mean", "amax", "amin", "max", "min", "var", "std", "var_mean", "logsumexp"}
_REDUCTIONS |= {"linalg_vector_norm", "_softmax", "_safe_softmax", "_log_softmax", "cumsum"}
_SCATTERS = {"index_add", "index_reduce", "scatter_add", "scatter_reduce"}
_SPATIAL = re.compile(r"(?:pool|upsample_[a-z_]+|_pad)(\d)d")
_COMPUTED = "a computed weight, such as a parametrized one, reads or writes its channels"
_READS_NO_VALUE = re.compile(r"^new_|_like$|^sym_|^is_")


class Mark(NamedTuple):
    """What is known of one tensor."""

    #: One, but a view of a parameter has one for each of the parameter's axes.
    labels: tuple[Tensor, ...]
    #: The parameter that it is a view of.
    owner: str | None = None
    #: Whether it comes from a layer's output, and not from parameters and buffers alone.
    is_active: bool = False
    #: The weight and bias whose output it is, unchanged.
    producers: tuple[str, ...] = ()


class Tracer(TorchDispatchMode):
    """Within it, a model made of `tensors` may run any number of times."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.channels = Channels(tensors)
        count = self.channels.count
        #: By number: whether it is an input of a layer, an output of one, or part of a head.
        self.is_read, self.is_written, self.is_attended = np.zeros((3, count), dtype=bool)
        #: The range of the values that each input of a layer has had.
        self._lowest, self._highest = np.full(count, np.inf), np.full(count, -np.inf)
        #: The parameters whose size has no say in whether a channel is there.
        self.slopes: set[str] = set()
        self.normalized: set[str] = set()
        self.exposed: set[str] = set()
        self._parameters = {
            name for name, t in tensors.items() if isinstance(t, torch.nn.Parameter)
        }
        self._marks = WeakIdKeyDictionary()
        for name, tensor in tensors.items():
            self._marks[tensor] = Mark(self.channels.of_tensor(name, tensor.shape), name)

    def pin(self, tensors: Iterable[Tensor], reason: str) -> None:
        for mark in filter(None, map(self._marks.get, tensors)):
            for labels in mark.labels:
                self.channels.pin(labels, reason)

    def inputs(self, name: str, axis: int) -> Tensor:
        """In two rows, the least and the greatest value that each input of a weight has had."""
        own = self.channels.numbers[name, axis]
        return torch.from_numpy(np.stack([self._lowest[own], self._highest[own]]))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), "CompositeImplicitAutograd"):
            with self:  # in inference mode, `linear` and its like come here whole
                return op.decompose(*args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        shapes = {id(tensor): tensor.shape for tensor in tensors}  # which `squeeze_` changes
        result = op(*args, **kwargs)
        name = op.overloadpacket.__name__.removesuffix("_")
        if any(t in self._marks for t in tensors) and not _READS_NO_VALUE.search(name):
            named = dict(zip((a.name for a in op._schema.arguments), args, strict=False)) | kwargs
            outputs = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
            try:
                marks = self._follow(op, name, named, tensors, shapes, outputs)
            except (RuntimeError, LookupError):  # a form of it that its kind does not foresee
                self.pin(tensors, f"its channels reach `{name}`")
                return result
            for output, mark in zip(outputs, marks, strict=False):
                if mark and mark.labels and output.numel():
                    self._marks[output] = mark
        return result

    def _follow(
        self,
        op: Any,
        name: str,
        named: dict[str, Any],
        tensors: list[Tensor],
        shapes: Mapping[int, torch.Size],
        outputs: list[Tensor],
    ) -> Iterable[Mark | None]:
        """The marks of an operation's outputs."""
        first, is_view = tensors[0], op.is_view or torch.Tag.inplace_view in op.tags
        if name in _COPIES or (name == "as_strided" and shapes[id(first)] == outputs[0].shape):
            return [self._marks.get(first)]
        if name in _RESHAPES:
            return self._rearrange(
                [first], shapes, lambda x: x[id(first)].reshape(outputs[0].shape)
            )
        if name in _MOVES or (is_view and name != "as_strided"):
            return self._move(op, name, named, tensors, shapes)
        producers = (p for t in tensors if t in self._marks for p in self._marks[t].producers)
        (self.normalized if "batch_norm" in name else self.exposed).update(producers)
        reason, ndim = f"`{name}` mixes its channels", first.ndim
        if name == "_prelu_kernel":
            self.slopes.update(filter(None, [self._owner(named["weight"])]))
        if torch.Tag.pointwise in op.tags or name in _ELEMENTWISE:
            return [self._combine(map(self._plain, tensors), outputs[0].ndim)]
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            return [self._product(tensors[-2], tensors[-1], first if "add" in name else None)]
        if name == "convolution" and (mark := self._convolution(named)):
            return [mark]
        if "batch_norm" in name:
            x = self._mixed(first, [0, *range(2, ndim)], reason)
            return [self._combine([x, *(self._by_channel(t, ndim) for t in tensors[1:])], ndim)]
        if name in _SCATTERS:
            return [self._combine([self._mixed(t, [named["dim"]], reason) for t in tensors], ndim)]
        if name == "glu":
            halves = self._rearrange(
                [first], shapes, lambda x: x[id(first)].chunk(2, named.get("dim", -1))
            )
            return [self._combine(halves, ndim)]
        if name == "native_layer_norm":
            x = self._mixed(first, range(-len(named["normalized_shape"]), 0), reason)
            return [self._combine([x, *map(self._plain, tensors[1:])], ndim)]
        if found := _SPATIAL.search(name):
            return [self._mixed(first, range(-int(found[1]), 0), reason)]
        if name in _REDUCTIONS:
            return self._reduce(first, named.get("dim"), outputs, reason)
        self.pin(tensors, _COMPUTED if name == "convolution" else f"its channels reach `{name}`")
        return []

    # Operations that only move elements do the same to the labels.

    def _move(
        self,
        op: Any,
        name: str,
        named: dict[str, Any],
        tensors: list[Tensor],
        shapes: Mapping[int, torch.Size],
    ) -> Iterable[Mark | None]:
        data = tensors if name in ("cat", "stack") else tensors[:1]
        self.pin(tensors[len(data) :], "its channels choose an index")
        if name == "cat":  # of tokens or of samples, which must then have the same channels
            parts = [m for t in data if t.numel() and (m := self._plain(t))]
            if parts and all(
                m.labels[0].shape[named.get("dim", 0)] == 1 < m.labels[0].numel() for m in parts
            ):
                self.exposed.update(name for part in parts for name in part.producers)
                return [self._combine(parts, parts[0].labels[0].ndim)]
        if name == "constant_pad_nd":
            named = {**named, "value": NONE}
        if torch.Tag.inplace_view in op.tags:
            op = getattr(torch.ops.aten, name)

        def on(labels: Mapping[int, Tensor]) -> Any:
            return op(**tree_map_only(Tensor, lambda t: labels.get(id(t), t), named))

        return self._rearrange(data, shapes, on, stays_a_weight=name not in _MOVES)

    def _rearrange(
        self,
        data: list[Tensor],
        shapes: Mapping[int, torch.Size],
        operation: Callable[[Mapping[int, Tensor]], Any],
        stays_a_weight: bool = True,
    ) -> Iterable[Mark | None]:
        marks = {id(t): self._marks.get(t) if stays_a_weight else self._plain(t) for t in data}
        known = [mark for mark in marks.values() if mark]
        if not known:
            return []
        none, moved = torch.tensor(NONE, dtype=torch.int32, device="cpu"), []
        for axis in range(len(known[0].labels)):
            given = {k: (m.labels[axis] if m else none).expand(shapes[k]) for k, m in marks.items()}
            moved.append([compact(x) if x.numel() else x for x in tree_leaves(operation(given))])
        whole = known[0] if len(data) == 1 else Mark((), None, any(m.is_active for m in known))
        if len(data) > 1:
            whole = whole._replace(producers=tuple(p for mark in known for p in mark.producers))
        return [whole._replace(labels=labels) for labels in zip(*moved, strict=True)]

    # Operations that compute.

    def _plain(self, tensor: Tensor | None) -> Mark | None:
        """A tensor as something other than a layer's weight, of which the last axis may be cut."""
        mark = None if tensor is None else self._marks.get(tensor)
        if not mark or not mark.labels:
            return None
        for labels in mark.labels[:-1]:
            self.channels.pin(labels, _COMPUTED)
        return mark._replace(labels=mark.labels[-1:], owner=None)

    def _owner(self, tensor: Tensor | None) -> str | None:
        return self._marks[tensor].owner if tensor is not None and tensor in self._marks else None

    def _by_channel(self, vector: Tensor | None, ndim: int) -> Mark | None:
        mark = self._plain(vector)
        return mark and mark._replace(labels=(along(mark.labels[0], 1, ndim),))

    def _mixed(self, tensor: Tensor, dims: Iterable[int], reason: str) -> Mark | None:
        mark = self._plain(tensor)
        return mark and Mark(
            (self.channels.mix(mark.labels[0], dims, reason),), None, mark.is_active
        )

    def _combine(self, operands: Iterable[Mark | None], ndim: int) -> Mark | None:
        """Elements that meet are of one channel.

        Where channels are split over several dims, as into heads, the first is the one to cut.
        An operand that is the same all along it serves every channel alike, and stays.
        """
        if not (marks := list(filter(None, operands))):
            return None
        labels = [m.labels[0][(None,) * (ndim - m.labels[0].ndim)] for m in marks]
        leaders = [x for x, mark in zip(labels, marks, strict=True) if mark.is_active] or labels
        lead = min((dim for x in leaders for dim in varying(x)), default=None)
        result = None
        for x in labels:
            if x.numel() > 1 if lead is None else x.shape[lead] == 1:
                self.channels.pin(x, "its channels are shared by all those of another layer")
            elif result is None:
                result = x
            else:
                self.channels.link(result, x)
                result = torch.maximum(result, x)
        assert result is not None
        return Mark((compact(result),), None, any(mark.is_active for mark in marks))

    def _reduce(self, x: Tensor, dim: Any, outputs: list[Tensor], reason: str) -> list[Mark | None]:
        dims = tuple(range(x.ndim) if dim in (None, []) else [dim] if isinstance(dim, int) else dim)
        mark = self._mixed(x, dims if x.ndim else (), reason)
        if mark and outputs[0].ndim < x.ndim:
            mark = mark._replace(labels=(mark.labels[0].squeeze(dims),))
        return [mark if output.is_floating_point() else None for output in outputs]

    def _product(self, left: Tensor, right: Tensor, bias: Tensor | None) -> Mark | None:
        is_weight = [self._owner(tensor) in self._parameters for tensor in (left, right)]
        if is_weight == [False, True]:
            mark = self._layer(left, right, bias, reads=-1, axes=(-2, -1), writes=-1)
        elif is_weight == [True, False]:
            mark = self._layer(right, left, bias, reads=-2, axes=(-1, -2), writes=-2)
        else:
            sides = [(self._plain(left), -1), (self._plain(right), -2)]
            reason = _COMPUTED
            if all(own and own.is_active for own, _ in sides):  # which makes one channel of a head
                reason = "a product of matrices mixes its channels"
                for own, dim in sides:
                    if own and own.labels[0].shape[dim] > 1:
                        self.is_attended[numbers_in(own.labels[0])] = True
            factors = self._mixed(left, [-1], reason), self._mixed(right, [-2], reason)
            return self._combine([*factors, self._plain(bias)], left.ndim)
        return self._with_bias(mark, self._plain(bias), left.ndim)

    def _convolution(self, named: Mapping[str, Any]) -> Mark | None:
        x, weight, bias, groups = (named[key] for key in ("input", "weight", "bias", "groups"))
        if not self._owner(weight):
            return None
        if groups == 1:
            mark = self._layer(x, weight, bias, 1, (0, 1) if named["transposed"] else (1, 0), 1)
        elif groups == x.shape[1] == len(weight) and weight.shape[1] == 1:  # depthwise
            own = Mark((along(self._axes(weight, [0])[0], 1, x.ndim),))
            given = self._mixed(x, [0, *range(2, x.ndim)], "`convolution` mixes its channels")
            mark = self._combine([given, own], x.ndim) or own
            mark = mark._replace(producers=self._names(weight, bias))
        else:
            self.pin([x, weight], "a grouped convolution reads or writes its channels")
            if named["transposed"]:
                return None
            mark = Mark((along(self._axes(weight, [0])[0], 1, x.ndim),), None, True)
        return self._with_bias(mark, self._by_channel(bias, x.ndim), x.ndim)

    def _layer(
        self,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        reads: int,
        axes: tuple[int, int],
        writes: int,
    ) -> Mark:
        """A weight whose `axes` are its inputs and outputs reads one dim of x, and writes one."""
        inputs, outputs = self._axes(weight, axes)
        if len(inputs) > 1:
            numbers = inputs.numpy()
            self.is_read[numbers] = True
            rows = x.movedim(reads, 0).reshape(len(inputs), -1)
            if rows.numel():
                np.minimum.at(self._lowest, numbers, rows.amin(1).numpy())
                np.maximum.at(self._highest, numbers, rows.amax(1).numpy())
        if given := self._plain(x):
            self.channels.link(given.labels[0], along(inputs, reads, x.ndim))
        self.is_written[numbers_in(outputs)] = True
        return Mark((along(outputs, writes, x.ndim),), None, True, self._names(weight, bias))

    def _axes(self, weight: Tensor, axes: Iterable[int]) -> list[Tensor]:
        """The labels along some axes of a weight. Its other axes must stay."""
        found = dict.fromkeys(
            (a % weight.ndim for a in axes), torch.full((1,), NONE, dtype=torch.int32, device="cpu")
        )
        for labels in self._marks[weight].labels:
            if len(dims := varying(labels)) == 1 and dims[0] in found and len(found[dims[0]]) == 1:
                found[dims[0]] = labels.flatten()
            else:
                self.channels.pin(labels, "its weight is rearranged before it is used")
        return list(found.values())

    def _with_bias(self, mark: Mark, bias: Mark | None, ndim: int) -> Mark:
        return mark._replace(labels=(self._combine([mark, bias], ndim) or mark).labels)

    def _names(self, *tensors: Tensor | None) -> tuple[str, ...]:
        return tuple(filter(None, map(self._owner, tensors)))
