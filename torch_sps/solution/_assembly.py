"""The point that `solution()` hands out, built from the resolvents x_i.

z is neither sparse nor feasible. Each x_i has the exact structure of its own operator, and they
agree only in the limit, so this looks for one point near them all with every structure at once.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sps.prox import Prox, Zero
from torch_sps.prox.builtin import BuiltIn
from torch_sps.prox.numerics import length, wide_dtype, working_dtype
from torch_sps.solution._feasibility import Attempt, Found, intersect, obstacles, pull
from torch_sps.solution._joint import Placed, gather, scatter
from torch_sps.solution._structure import Pattern, pattern_of, rank_limits

Constraint = tuple[Prox, tuple[int, ...], bool]  # the first three fields of `Resolved`

# Structure may cost a move of this many times the disagreement among the x_i, plus this share of
# the point's norm.
_REACH_IN_SPREADS = 5.0
_REACH_IN_NORMS = 1e-3
_RELEASES = 4  # rounds of giving up the zeros and flat pieces that block feasibility
_RANK_BUDGET = 2e9  # rows × columns × the lesser of them, summed over the SVDs spent on rank


class Resolved(NamedTuple):
    """One operator and its x_i = prox(z + τw), in the shape that the operator sees."""

    op: Prox
    members: tuple[int, ...]  # indices into the points; one, unless joint
    joint: bool
    x: Tensor


@torch.no_grad()
def assemble(points: list[Tensor], resolved: list[Resolved]) -> list[Tensor]:
    """New tensors near the x_i that are feasible and keep their zeros, flat pieces and rank.

    Where these conflict, rank gives way first, then the zeros and flat pieces that stand in the way
    of feasibility. A point that no operator touches is copied.
    """
    results: dict[int, Tensor] = {}
    for members, entries in _components(resolved):
        tensors = [points[member] for member in members]
        ends = itertools.accumulate(tensor.numel() for tensor in tensors)
        spans = {m: slice(e - points[m].numel(), e) for m, e in zip(members, ends, strict=True)}
        terms = [Placed(r.op, r.x, tuple(spans[member] for member in r.members)) for r in entries]
        joint = _reconcile(gather(tensors), [term for term in terms if term.x.numel()])
        results.update(zip(members, scatter(joint, tensors), strict=True))
    return [results[i] if i in results else point.clone() for i, point in enumerate(points)]


@torch.no_grad()
def round_feasibly(
    points: list[Tensor], dtypes: Sequence[torch.dtype], constraints: Iterable[Constraint]
) -> list[Tensor]:
    """Cast each point to its dtype, rounding inwards where the nearest number is outside a box.

    Plain rounding keeps zeros and flat pieces, and other constraints to the new precision.
    """
    rounded = [point.to(dtype) for point, dtype in zip(points, dtypes, strict=True)]
    for op, members, joint in constraints:
        if all(rounded[member].dtype == points[member].dtype for member in members):
            continue
        x = _seen(rounded, members, joint)
        if op.coupled_dims(x.ndim):
            continue
        like = [points[member] for member in members]
        moved = list(rounded)
        for member, gap in zip(members, scatter(op(x, 1.0) - x, like), strict=True):
            moved[member] = rounded[member].nextafter((gap * math.inf).to(dtypes[member]))
        # Entries with no gap are now NaN, and a narrow box may have been stepped over.
        x = _seen(moved, members, joint)
        for member, gap in zip(members, scatter(op(x, 1.0) - x, like), strict=True):
            rounded[member] = torch.where(gap == 0, moved[member], rounded[member])
    return rounded


def _seen(points: list[Tensor], members: tuple[int, ...], joint: bool) -> Tensor:
    x = gather([points[member] for member in members]) if joint else points[members[0]]
    return x.to(working_dtype(x.dtype))


def _components(resolved: list[Resolved]) -> Iterator[tuple[list[int], list[Resolved]]]:
    """The sets of points that joint operators tie together, each with its operators in order."""
    tied = {member: frozenset([member]) for entry in resolved for member in entry.members}
    for entry in resolved:
        if len(sets := {tied[member] for member in entry.members}) > 1:
            merged = frozenset().union(*sets)
            tied.update(dict.fromkeys(merged, merged))
    entries: dict[frozenset[int], list[Resolved]] = {}
    for entry in resolved:
        entries.setdefault(tied[entry.members[0]], []).append(entry)
    return ((sorted(members), group) for members, group in entries.items())


def _preference(term: Placed) -> tuple[bool, ...]:
    """Orders the x_i as starting points: best is the one whose structure is hardest to restore."""
    op = term.op
    return (
        not isinstance(op, Zero),
        op._structure is not None,
        not op.is_constraint,
        not isinstance(op, BuiltIn),
        op._structure == "rank",
        op._structure == "flats",
    )


def _overlaid(joint: Tensor, terms: Sequence[Placed]) -> Tensor:
    """Write the x_i into `joint`, the most preferred on top, and the first among equals."""
    best_first = sorted(terms, key=_preference, reverse=True)
    for term in reversed(best_first):
        term.write(joint, term.x)
    return joint


def _may_be_projection(term: Placed) -> bool:
    """Whether a user's operator, not declared a constraint, leaves its own output in place."""
    if term.op.is_constraint or isinstance(term.op, BuiltIn):
        return False
    return _holds(term, term.x, slack=32)


def _holds(term: Placed, values: Tensor, slack: float = 4) -> bool:
    rounding = torch.finfo(values.dtype).eps * length(values)
    return length(term.project(values) - values) <= slack * rounding


def _swept(x: Tensor, constraints: Sequence[Placed]) -> Tensor:
    """Project `x` onto each set in turn, in place."""
    for term in constraints:
        term.write(x, term.project(term.read(x)))
    return x


def _reconcile(z: Tensor, terms: list[Placed]) -> Tensor:
    start = _overlaid(z, terms)
    terms = [term for term in terms if not isinstance(term.op, Zero)]
    if len(terms) <= 1:
        return start
    declared = [term for term in terms if term.op.is_constraint]
    suspected = [term for term in terms if _may_be_projection(term)]
    point, feasible = _fit(start, terms, [*suspected, *declared])
    # A suspect may be a penalty at its minimum, which must not cost a real constraint anything.
    return _fit(start, terms, declared).point if suspected and not feasible else point


def _fit(start: Tensor, terms: list[Placed], constraints: list[Placed]) -> Found:
    # Boxes go last, so that they hold exactly.
    constraints = sorted(constraints, key=lambda term: term.is_elementwise)
    pattern = pattern_of(terms, constraints, start)
    shaped = pattern.project(start)
    if pattern.pieces is not None and length(shaped - start) > _reach(start, terms):
        pattern = Pattern(pattern.zeros, None)
        shaped = pattern.project(start)

    quick = _swept(shaped, constraints)
    if not all(math.isfinite(x.sum()) for x in (quick, *(term.x for term in terms))):
        return Found(quick, True)
    ranks = rank_limits(terms)
    if torch.equal(pattern.project(quick), quick) and all(
        _holds(term, term.read(quick)) for term in (*constraints[:-1], *ranks)
    ):
        return Found(quick, True)
    attempts = _attempts(start, pattern, constraints, ranks, _reach(start, terms))
    eps = max(torch.finfo(term.x.dtype).eps for term in terms)
    return _search(quick, attempts, constraints, eps)


def _reach(start: Tensor, terms: list[Placed]) -> float:
    spread = math.hypot(*(length(term.read(start) - term.x.to(start)) for term in terms))
    return _REACH_IN_SPREADS * spread + _REACH_IN_NORMS * length(start)


def _attempts(
    start: Tensor, pattern: Pattern, constraints: list[Placed], ranks: list[Placed], reach: float
) -> Iterator[Attempt]:
    """Ask for less and less structure."""
    x = start = start.to(wide_dtype(start))
    if ranks:
        cost = sum(term.x.numel() * min(term.x.flatten(1).shape) for term in ranks)
        yield Attempt(x, pattern, [*ranks, *constraints], reach, max(20, int(_RANK_BUDGET / cost)))
    yield Attempt(x, pattern, constraints, reach)
    # A lone constraint's x_i shows that its own zeros are no obstacle.
    harmless = pattern_of(constraints if len(constraints) == 1 else [], [], x).zeros
    for _ in range(_RELEASES):
        resistance = obstacles(x, pattern, constraints).masked_fill(harmless, 0)
        if not (freed := resistance > resistance.max() / 4).any():
            break
        x, pattern = x.where(~freed, _overlaid(x.clone(), constraints)), pattern.without(freed)
        yield Attempt(x, pattern, constraints, reach)
    yield Attempt(start, Pattern(torch.zeros_like(harmless), None), constraints, 1e3 * reach)


def _search(
    quick: Tensor, attempts: Iterable[Attempt], constraints: list[Placed], eps: float
) -> Found:
    """The result of the first attempt that meets the constraints."""
    boxes = [term for term in constraints if term.is_elementwise]
    candidates = [quick]
    for attempt in attempts:
        found, keep = intersect(attempt, eps), attempt.pattern.project
        # These moves are as small as rounding, and make signs, symmetry and bounds exact.
        x = keep(_swept(found.point, constraints))
        cancelled = x.abs() <= 8 * torch.finfo(x.dtype).eps * attempt.start.abs()
        candidates.append(_swept(keep(x.masked_fill(cancelled, 0)).to(quick.dtype), boxes))
        if found.feasible:
            return Found(candidates[-1], True)
    # The sets barely meet, or not at all. Keep the structure that adds little to the violation.
    misses = [math.sqrt(pull(x, constraints)[1]) for x in candidates]
    close = (x for x, miss in zip(candidates, misses, strict=True) if miss <= 2 * min(misses))
    return Found(next(close, quick), False)
