"""The operators that are not convex, against brute force."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from support.operators import randn

from torch_sps import prox
from torch_sps.prox.nonconvex import selection


def mcp(u, weight, gamma):
    return np.where(u <= gamma * weight, weight * u - u**2 / (2 * gamma), gamma * weight**2 / 2)


def scad(u, weight, gamma):
    middle = (2 * gamma * weight * u - u**2 - weight**2) / (2 * (gamma - 1))
    flat = weight**2 * (gamma + 1) / 2
    return np.where(u <= weight, weight * u, np.where(u <= gamma * weight, middle, flat))


PENALTIES = [
    (prox.L0(0.7), lambda u: 0.7 * (u != 0)),
    (prox.MCP(0.7, 3.0), lambda u: mcp(u, 0.7, 3.0)),
    (prox.MCP(1.5, 0.5), lambda u: mcp(u, 1.5, 0.5)),
    (prox.SCAD(0.7, 3.0), lambda u: scad(u, 0.7, 3.0)),
    (prox.SCAD(1.2, 1.5), lambda u: scad(u, 1.2, 1.5)),
    (prox.SCAD(0.7, 3.0)._at_strength(0.4), lambda u: 0.4 * scad(u, 0.7, 3.0)),
    (prox.MCP(0.7, 3.0)._at_strength(2.5), lambda u: 2.5 * mcp(u, 0.7, 3.0)),
    (prox.MCP()._at_strength(0), lambda u: 0 * u),
]
BUDGETS = [prox.Sparsity(0.5), prox.Sparsity(0.5, dim=1), prox.NofM(2, 4), prox.Rank(2)]


@pytest.mark.parametrize(("op", "penalty"), PENALTIES)
def test_no_point_of_a_grid_beats_the_prox_at_any_tau(op, penalty):
    grid, x = np.arange(-1200, 1201) / 120, np.arange(-200, 201) / 20
    taus = [0.01, 0.5, 1.0, 1.99, 2.0, 2.5, 3.0, 3.5, 4.0, 7.0, 30.0]  # with every change of regime
    together = op(torch.tensor(x).expand(len(taus), -1), torch.tensor(np.array(taus))[:, None])
    for tau, row in zip(taus, together, strict=True):
        u = op(torch.tensor(x), tau).numpy()
        best = (penalty(abs(grid)) + (grid - x[:, None]) ** 2 / (2 * tau)).min(1)
        assert (penalty(abs(u)) + (u - x) ** 2 / (2 * tau) <= best + 1e-12).all()
        np.testing.assert_allclose(row, u, atol=1e-12)
    assert op.value(torch.tensor(x)).item() == pytest.approx(penalty(abs(x)).sum())


def test_of_two_minimizers_the_prox_takes_zero():
    for op, tau, tie in ((prox.L0(2), 1, 2), (prox.MCP(1, 1), 4, 2), (prox.SCAD(1, 3), 9, 6)):
        assert op(torch.tensor([tie, tie + 0.5]), tau).tolist() == [0, tie + 0.5]


def zero_rows(mask):
    return (~mask.any(1)).sum()


@pytest.mark.parametrize(
    ("op", "allowed"),
    [
        (prox.Sparsity(0.6), lambda mask: (~mask).sum() >= 5),
        (prox.Sparsity(0.0), lambda mask: True),
        (prox.Sparsity(1.0), lambda mask: not mask.any()),
        (prox.Sparsity(0.5, dim=1), lambda mask: zero_rows(mask) >= 1),
        (prox.Sparsity(0.7, dim=0), lambda mask: zero_rows(mask.T) >= 3),
        (prox.NofM(2, 4), lambda mask: (mask.sum(1) <= 2).all()),
        (prox.NofM(1, 2), lambda mask: (mask.reshape(4, 2).sum(1) <= 1).all()),
        (prox.NofM(1, 2, dim=0), lambda mask: (mask.sum(0) <= 1).all()),
    ],
)
def test_no_allowed_support_is_nearer_than_the_projection(op, allowed):
    masks = np.array(list(itertools.product([False, True], repeat=8))).reshape(-1, 2, 4)
    masks = masks[[bool(allowed(mask)) for mask in masks]]
    for x in (randn(2, 4), randn(4, 2).T, randn(2, 4).sign(), randn(2, 4).round()):
        u = op(x, 1.0)
        assert allowed(u.numpy() != 0)
        assert op.value(u) == 0
        assert op.value(x) == (0 if allowed(x.numpy() != 0) else math.inf)
        best = ((x.numpy() * ~masks) ** 2).sum((1, 2)).min()
        assert (u - x).square().sum().item() == pytest.approx(best)


def test_rank_leaves_the_error_of_the_smallest_eigenvalues():
    for x in (randn(5, 2, 3), torch.eye(5, dtype=torch.float64)):
        u, matrix = prox.Rank(2)(x, 1.0), x.flatten(1).numpy()
        assert torch.linalg.matrix_rank(u.flatten(1)) == 2
        best = np.linalg.eigvalsh(matrix @ matrix.T)[:3].sum()
        assert (u - x).square().sum().item() == pytest.approx(best)
        assert torch.equal(prox.Rank(9)(x, 1.0), x)


def test_counts_are_exact_and_the_first_of_equals_goes():
    assert prox.Sparsity(0.07)(torch.ones(100), 1.0).tolist() == [0] * 7 + [1] * 93
    assert prox.NofM(2, 4)(torch.ones(4), 1.0).tolist() == [0, 0, 1, 1]
    parts = prox.Sparsity(0.5)._project_parts([torch.ones(2), torch.ones(4)])
    assert [part.tolist() for part in parts] == [[0, 0], [0, 1, 1, 1]]


def test_strength_is_the_share_of_a_budget():
    x = randn(8, 8)
    for strength, share in ((0, 0), (0.5, 0.5), (3, 1)):
        for op in (prox.Sparsity(0.5), prox.Sparsity(0.5, dim=0), prox.NofM(2, 4)):
            assert (op._at_strength(strength)(x, 1.0) == 0).sum() == 32 * share
        assert torch.linalg.matrix_rank(prox.Rank(2)._at_strength(strength)(x, 1)) == 8 - 6 * share


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["spread", "close", "tied", "wild"])
def test_selection_agrees_with_a_stable_sort(kind, dtype, monkeypatch):
    monkeypatch.setattr("torch_sps.prox.numerics._CPU_BATCH", 5000)
    flat = torch.randn(30_000, dtype=dtype)
    flat = {"close": 1 + 1e-5 * flat, "tied": flat.round(), "wild": (40 * flat).exp()}.get(
        kind, flat
    )
    flat[:3] = torch.tensor([math.nan, math.inf, 0.0])
    first, empty, last = flat.abs().split([12_000, 0, 18_000])
    scores = [first, empty, last.view(90, 200).T]
    values, order = torch.cat([score.flatten() for score in scores]).sort(stable=True)
    for k in (1, 9_000, 27_000, 29_999):
        threshold, masks = selection.lowest(scores, k)
        chosen = torch.cat([mask.flatten() for mask in masks]).nonzero()[:, 0]
        assert threshold == values[k - 1]
        assert torch.equal(chosen, order[:k].sort().values)


@pytest.mark.parametrize("op", [*BUDGETS, prox.L0(), prox.MCP(), prox.SCAD()], ids=repr)
def test_the_contract_of_every_operator(op):
    x = 2 * randn()
    before, result = x.clone(), op(x, 0.5)
    assert not op.is_convex
    assert torch.equal(x, before)
    assert torch.equal(pickle.loads(pickle.dumps(op))(x, 0.5), result)
    assert torch.equal(op(x.bfloat16(), 0.5), op(x.bfloat16().float(), 0.5).bfloat16())
    assert op(torch.empty(0, 4), 0.5).shape == (0, 4)
    x[0, 2] = math.nan
    assert op(x, 0.5)[0, 2].isnan()
    assert op.value(x).isnan()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: prox.get("sparsity", fraction=90), "0.9 for 90 %"),
        (lambda: prox.get("n_of_m", n=4, m=2), "at least n"),
        (lambda: prox.get("rank", rank=0.5), "whole number"),
        (lambda: prox.get("l0", weight=-1), "negative"),
        (lambda: prox.get("mcp", gamma=0), "positive"),
        (lambda: prox.get("scad", gamma=1), "above 1"),
        (lambda: prox.NofM(2, 4).check_shape((8, 4, 3, 3)), "multiple of 4"),
        (lambda: prox.Rank(1).check_shape((8,)), "needs a matrix"),
        (lambda: prox.Rank(1)._check_joint([(4, 4), (4, 4)]), 'Drop "joint"'),
        (lambda: prox.Sparsity(0.5, dim=1)._check_joint([(4, 4), (4,)]), "out of range"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
