"""Moves weights that start outside their constraints onto them.

From far outside a set, its dual builds up on the way, and carries z through to the other side.
Where no gradient brings it back, as in an embedding's unused rows, it stays there.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from torch_sps.regularizers import measures, resolvents, shards
from torch_sps.regularizers.layout import Term, terms_on
from torch_sps.regularizers.undo import undone_on_error
from torch_sps.sps._engine import Engine


def from_inside_the_sets(
    engine: Engine, groups: Sequence[dict[str, Any]]
) -> contextlib.AbstractContextManager[None]:
    """Surrounds a step. A group with a `dual_scale` keeps its start, as published."""
    new = {slot for slot in engine.slots if not slot.state["step"]}
    new = {s for s in new if groups[s.group]["first_lr"] and groups[s.group]["dual_scale"] is None}
    if not new:
        return contextlib.nullcontext()
    terms = [t for t in terms_on(engine.slots) if t.op.is_constraint and new.issuperset(t.slots)]
    return _projected(terms, may_fail=bool(engine.python_terms))


@contextlib.contextmanager
def _projected(terms: list[Term], may_fail: bool) -> Iterator[None]:
    # A step that fails has written no state.
    moved = {slot for term in terms for slot in term.slots}
    with undone_on_error(moved if may_fail else (), with_state=False):
        for term in terms:
            _project(term)
        yield


def _project(term: Term) -> None:
    parts = resolvents.resolve_at(term, list(map(measures.current, term.slots)), 1.0)
    for slot, part in zip(term.slots, parts, strict=True):
        shards.local(slot.param).copy_(part)
