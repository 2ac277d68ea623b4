"""The zeros, flat pieces and rank of the x_i, as sets that a point can be projected onto."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sps.foundation.precision import singular_values, svd
from torch_sps.prox import Prox
from torch_sps.prox.numerics import as_rows
from torch_sps.solution._joint import Placed


class Pattern:
    """The subspace of vectors with given zeros and given flat pieces.

    `pieces` holds, for each entry, the index of one entry that stands for its piece. It stays on
    the CPU, where sums over pieces are deterministic.
    """

    def __init__(self, zeros: Tensor, pieces: Tensor | None) -> None:
        self.zeros, self.pieces = zeros, pieces
        self._pinned = zeros
        if pieces is not None:
            self._sizes = pieces.bincount()[pieces]
            self._pinned = (pieces.bincount(zeros.cpu().double())[pieces] > 0).to(zeros.device)

    def project(self, x: Tensor) -> Tensor:
        """The nearest vector in the subspace. One that is in it already keeps every bit."""
        if self.pieces is not None:
            wide = x.cpu().double()
            base = wide[self.pieces]
            x = (base + self.pieces.bincount(wide - base)[self.pieces] / self._sizes).to(x)
        return x.masked_fill(self._pinned, 0)

    def without(self, freed: Tensor) -> "Pattern":
        """The pattern that asks nothing of the `freed` entries."""
        if self.pieces is None:
            return Pattern(self.zeros & ~freed, None)
        entries = torch.arange(len(freed), device="cpu")
        # A freed entry may have stood for its piece, so the pieces elect again.
        kept = ~freed.cpu()
        elected = entries.scatter_reduce(0, self.pieces[kept], entries[kept], "amax")
        return Pattern(self.zeros & ~freed, torch.where(kept, elected[self.pieces], entries))


def pattern_of(terms: Sequence[Placed], constraints: Sequence[Placed], like: Tensor) -> Pattern:
    """Every zero and flat piece that the terms made, but for zeros that a box rules out."""
    zeros = torch.zeros_like(like, dtype=torch.bool)
    for term in terms:
        if term.op._structure == "zeros":
            term.write(zeros, term.read(zeros) | (term.x == 0).to(like.device))
    for term in constraints:
        if term.is_elementwise and not getattr(term.op, "_holds_zero", False):
            allowed = term.project(torch.zeros_like(term.x)) == 0
            term.write(zeros, term.read(zeros) & allowed.to(like.device))
    flat = [term for term in terms if term.op._structure == "flats"]
    return Pattern(zeros, _pieces(flat, len(like)) if flat else None)


def _pieces(terms: Sequence[Placed], size: int) -> Tensor:
    """Connected components of "equal neighbours in some x_i", by hooking and pointer jumping."""
    roots = torch.arange(size, device="cpu")
    links = []
    for term in terms:
        dims = term.op.coupled_dims(term.x.ndim)
        entries, values = as_rows(term.read(roots), dims)[0], as_rows(term.x.cpu(), dims)[0]
        equal = values[:, 1:] == values[:, :-1]
        links.append(torch.stack([entries[:, :-1][equal], entries[:, 1:][equal]]))
    ends = torch.cat(links, dim=1)
    while ends.numel():
        roots.scatter_reduce_(0, ends.amax(0), ends.amin(0), "amin")
        while not torch.equal(jumped := roots[roots], roots):
            roots = jumped
        ends = roots[ends]
        ends = ends[:, ends[0] != ends[1]]
    return roots


class _RankAtMost(Prox):
    is_constraint = True

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def __call__(self, x: Tensor, tau: float | Tensor) -> Tensor:
        left, values, right = svd(x.flatten(1))
        kept = slice(self.rank)
        return ((left[:, kept] * values[kept]) @ right[kept]).view(x.shape)


def rank_limits(terms: Sequence[Placed]) -> list[Placed]:
    """A constraint for each x_i that its operator made singular."""
    limits = []
    for term in terms:
        if term.op._structure == "rank":
            values = singular_values(term.x.flatten(1).cpu().double())
            rank = int((values > 4 * torch.finfo(term.x.dtype).eps * values.norm()).sum())
            if rank < len(values):
                limits.append(Placed(_RankAtMost(rank), term.x.cpu().double(), term.spans))
    return limits
