"""Programs whose zeros lie anywhere, at sizes where a dense matrix would not do."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from support.scripts import load_script
from torch.testing import assert_close

from torch_sps import AdaN, prox
from torch_sps.foundation import memory
from torch_sps.linalg import elimination

Program = load_script("benchmarks/endings/ending_programs.py").Program


def flows(side, is_quadratic, upper):
    """Flows on a grid whose edges are numbered at random, under one budget for them all."""
    rng, line = np.random.default_rng(side), scipy.sparse.diags([1.0, -1], [0, 1], (side - 1, side))
    eye = scipy.sparse.identity(side)
    edges = scipy.sparse.vstack([scipy.sparse.kron(eye, line), scipy.sparse.kron(line, eye)])
    A = edges.tocsr()[rng.permutation(edges.shape[0])].T
    n, supply = A.shape[1], A @ rng.random(A.shape[1])
    P = (A.T @ A if is_quadratic else scipy.sparse.csr_array((n, n))).tocsr()
    rows = scipy.sparse.vstack([A, np.ones((1, n)), scipy.sparse.identity(n)])
    low, high = np.r_[supply, 0.4 * n, np.zeros(n)], np.r_[supply, np.inf, np.full(n, upper)]
    return Program(
        "", scipy.sparse.csr_array(P), rng.random(n), scipy.sparse.csr_array(rows), low, high
    )


@pytest.mark.parametrize("is_quadratic", [False, True])
@pytest.mark.parametrize(("side", "upper"), [(15, 1.0), (40, 1.0), (15, 1e20)])
def test_a_sparse_program_is_factorized(side, upper, is_quadratic):
    optimizer, closure, x = (program := flows(side, is_quadratic, upper)).posed()
    assert optimizer.solve(closure, 6).solved and not optimizer._statistics()["solver_iterations"]
    optimum = flows(side, is_quadratic, upper if upper < 2 else np.inf).truth()[1]
    assert program.error(x.detach().numpy(), optimum) < 1e-7


@pytest.mark.parametrize(("shape", "dims"), [((3000,), [0]), ((4, 90), [1]), ((20, 30), [0, 1])])
def test_total_variation_has_cvxpys_solution_with_exact_pieces(shape, dims):
    y = torch.randn(shape, dtype=torch.float64).cumsum(-1) / 3
    x, u = torch.zeros_like(y, requires_grad=True), cp.Variable(shape)
    groups = [{"prox": prox.TotalVariation(0.7, dim)} for dim in dims] + [{"prox": prox.L1(0.2)}]
    optimizer = AdaN([x], regularizers=groups)
    assert optimizer.solve(lambda: (x - y).square().sum(), 6).solved
    penalties = 0.2 * cp.sum(cp.abs(u)) + 0.7 * sum(
        cp.sum(cp.abs(cp.diff(u, axis=d))) for d in dims
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - y.numpy()) + penalties))
    problem.solve("CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12)
    assert_close(x.detach(), torch.tensor(u.value), rtol=0, atol=1e-4)
    for jumps in (x, *(x.diff(dim=dim) for dim in dims)):
        assert ((jumps == 0) | (jumps.abs() > 1e-8)).all() and (jumps == 0).any()


def test_too_much_fill_leaves_conjugate_gradients(monkeypatch):
    y, order = torch.randn(2100, dtype=torch.float64), torch.randperm(2100)

    def solution():
        x = torch.zeros_like(y, requires_grad=True)
        optimizer = AdaN([x], regularizers=[{"prox": prox.NonNegative()}])
        assert optimizer.solve(lambda: torch.cat([x - y, x[order].diff()]).square().sum()).solved
        return x.detach()

    expected = solution()
    monkeypatch.setattr(elimination, "_MOST_WORK", 0)
    monkeypatch.setattr(elimination.Elimination, "factor", None)
    assert_close(solution(), expected)


def test_a_wide_lasso_that_is_too_ill_conditioned_for_products():
    X = torch.randn(40, 2100, dtype=torch.float64) * torch.logspace(0, 4, 40)[:, None]
    truth, w = torch.zeros(2100).double(), torch.zeros(2100).double().requires_grad_()
    truth[:3] = torch.tensor([5, 3, -2])
    optimizer = AdaN([w], regularizers=[{"prox": prox.L1(1e-3)}])
    assert optimizer.solve(lambda: (X @ (w - truth)).square().sum(), 30).solved
    assert_close(w.detach(), truth, rtol=0, atol=1e-4)
    assert optimizer._patterns.rank


@pytest.mark.parametrize("coupled", [prox.L1(1.0), prox.Nuclear(1.0)])
def test_a_factor_that_cannot_fit_is_refused(coupled, monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda device: 1e4)
    x, order = torch.ones(20, 20, dtype=torch.float64, requires_grad=True), torch.randperm(400)
    optimizer = AdaN([x], regularizers=[{"prox": coupled}], solver="cholesky")
    with pytest.raises(MemoryError, match='Use solver="auto"'):
        optimizer.step(lambda: x.flatten()[order].diff().square().sum())
    assert (x == 1).all()
