"""The order in which the operators act, which decides what is exact after a step."""

from collections.abc import Iterable

from torch_sps import prox
from torch_sps.prox import Prox
from torch_sps.prox.builtin import is_built_in
from torch_sps.regularizers.layout import Term

_BALLS = (prox.L2Ball, prox.L1Ball, prox.Sphere)


def in_order(terms: Iterable[Term]) -> list[Term]:
    """Penalties, then constraints as the user listed them, so that the last one holds exactly.

    A budget goes before the final constraints that keep its zeros, and then both hold. A mask
    goes just before it, so that the budget counts the mask's zeros.
    """
    terms = list(terms)
    sets = [term for term in terms if term.base.is_constraint and not _is_budget(term)]
    spoilers = [term.source for term in sets if not keeps_zeros(term.base)]

    def stage(term: Term) -> tuple[int, ...]:
        op = term.base
        if _is_budget(term):
            return (3, keeps_zeros(op), True)
        if op.is_constraint:
            if term.source <= max(spoilers, default=-1):
                return (2,)
            return (3, True, False) if type(op) is prox.Mask else (4,)
        if not is_built_in(op):  # it may be a projection that does not say so
            return (1,)
        return (0, keeps_zeros(op), not term.couples)

    return sorted(terms, key=stage)


def keeps_zeros(op: Prox) -> bool:
    """Whether the operator can leave the zeros that come to it, and still be exact."""
    if not is_built_in(op) or op._structure in ("rank", "flats"):
        return False
    if op.is_constraint and not isinstance(op, prox.Budget):
        return isinstance(op, _BALLS) or getattr(op, "_holds_zero", False)
    return True


def _is_budget(term: Term) -> bool:
    return isinstance(term.base, prox.Budget)
