"""Finds by trial which ties can be cut, and which of the model's integers must follow.

A trace does not show the sizes that `forward` takes from an attribute or a literal.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from torch import nn

from torch_sps.pruning import _surgery
from torch_sps.pruning._ties import Reasons, Tie, layer_of

#: Whether the model gives the same outputs with all of these ties cut.
Trial = Callable[[Sequence[Tie]], bool]

_MOST_COUNTERS = 4  # every subset of them may be tried
_FAILED = "cutting its channels changes the outputs, as when `forward` fixes a size or an order"


def passing(model: nn.Module, ties: Sequence[Tie], trial: Trial) -> tuple[list[Tie], Reasons]:
    """The ties that pass together, each with its counters, and the layers of the others."""
    kinds = defaultdict(list)  # the same place in every block is tried at once
    for tie in ties:
        home = _home(tie)
        names = (name.removeprefix(home) for name in (*tie.layers, *_candidates(model, tie)))
        kinds[type(model.get_submodule(home)), tuple(names)].append(tie)
    passed = _search(model, list(kinds.values()), trial, [])
    found = {tie.key: tie for tie in passed}
    failed = [layer for tie in ties if tie.key not in found for layer in tie.layers]
    in_order = [found[tie.key] for tie in ties if tie.key in found]
    return in_order, dict.fromkeys(failed, _FAILED)


def _search(model: nn.Module, kinds: list[list[Tie]], trial: Trial, passed: list[Tie]) -> list[Tie]:
    """`passed`, and those of these kinds that pass beside them. It halves whatever fails."""
    if not kinds:
        return passed
    choices = zip(*(_variants(model, tie) for kind in kinds for tie in kind), strict=False)
    for ties in choices if len(kinds) == 1 else itertools.islice(choices, 1):
        if trial([*passed, *ties]):
            return [*passed, *ties]
    if len(kinds) == 1:
        kinds = [[tie] for tie in kinds[0]] if len(kinds[0]) > 1 else []
        # All fail alike, as a rule. If the first does, the others are spared their variants.
        if not kinds or _search(model, kinds[:1], trial, passed) == passed:
            return passed
    half = len(kinds) // 2
    return _search(model, kinds[half:], trial, _search(model, kinds[:half], trial, passed))


def _variants(model: nn.Module, tie: Tie) -> Iterator[Tie]:
    """The tie with each choice of counters: first the numbers of heads, and then the fewest."""
    names = _candidates(model, tie)
    heads = tuple(name for name in names if _counts_heads(tie, name))
    subsets = (s for n in range(len(names) + 1) for s in itertools.combinations(names, n))
    for counters in sorted(subsets, key=lambda subset: not set(heads) <= set(subset)):
        yield tie._replace(counters=counters)


def _candidates(model: nn.Module, tie: Tie) -> list[str]:
    """The integers around the tie's layers that equal one of its widths."""
    home = _home(tie)
    widths = {tie.size} | {int((piece.channels >= 0).sum()) for piece in tie.pieces}
    paths = (layer_of(piece.name).split(".") for piece in tie.pieces)
    around = dict.fromkeys(".".join(path[:n]) for path in paths for n in range(len(path) + 1))
    names = [
        name
        for place in around
        if len(place) >= len(home) and not _surgery.is_known(layer := model.get_submodule(place))
        for attribute, value in vars(layer).items()
        if type(value) is int and value > 0 and (name := f"{place}.{attribute}".lstrip("."))
        if value in widths or (_counts_heads(tie, name) and value % tie.size == 0)
    ]
    return sorted(names, key=lambda name: not _counts_heads(tie, name))[:_MOST_COUNTERS]


def _counts_heads(tie: Tie, name: str) -> bool:
    return tie.is_of_heads and "heads" in name.rpartition(".")[2]


def _home(tie: Tie) -> str:
    """The smallest module that holds all of the tie's tensors."""
    levels = zip(*(piece.name.split(".")[:-1] for piece in tie.pieces), strict=False)
    return ".".join(names[0] for names in itertools.takewhile(lambda x: len(set(x)) == 1, levels))
