"""The linear solvers against LAPACK, and the choices of `auto`."""

import pytest
import torch
from support.newton_problems import logistic, solve, variable
from torch.testing import assert_close

from torch_sps import AdaN, Newton
from torch_sps.linalg import direct, krylov
from torch_sps.newton import _system as system


def with_eigenvalues(values):
    basis, _ = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64))
    return basis * values @ basis.T


@pytest.mark.parametrize("size", [1, 7, 33, 101])
def test_strassen_inverts_through_every_level(monkeypatch, size):
    monkeypatch.setattr(direct, "INVERSE_LEAF", 4)
    monkeypatch.setattr(direct, "PRODUCT_LEAF", 8)
    matrix = with_eigenvalues(torch.logspace(-3, 0, size))
    assert_close(direct.strassen_inverse(matrix, torch.zeros(size)), torch.linalg.inv(matrix))
    assert direct.strassen_inverse(matrix - 2e-3 * torch.eye(size), torch.zeros(size)) is None


def test_strassen_solves_an_ill_conditioned_system():
    matrix = with_eigenvalues(torch.logspace(-8, 0, 150))
    x = torch.randn(150, dtype=torch.float64)
    assert_close(direct.strassen_solve(matrix, matrix @ x), x, rtol=0, atol=1e-5)


def test_ssor_inverts_its_formula():
    matrix, vector = with_eigenvalues(torch.arange(1.0, 7)), torch.randn(6, dtype=torch.float64)
    splitting = matrix.tril() / matrix.diagonal() @ matrix.triu()
    assert_close(krylov.ssor(matrix)(vector), torch.linalg.solve(splitting, vector))


@pytest.mark.parametrize("method", [krylov.conjugate_gradients, krylov.minres])
@pytest.mark.parametrize("lowest", [0.1, -0.1])
def test_krylov_solvers_report_their_residual_and_negative_curvature(method, lowest):
    matrix = with_eigenvalues(torch.linspace(lowest, 5, 20))
    rhs = torch.randn(20, dtype=torch.float64)
    precondition = krylov.jacobi(matrix.diagonal())
    found = method(matrix.mv, rhs, precondition, lambda residual, x: residual < 1e-6, 100)
    assert found.definite == (lowest > 0)
    assert found.residual == pytest.approx((matrix @ found.x - rhs).norm().item(), abs=1e-12)
    assert found.residual < 1e-6 or (method is krylov.conjugate_gradients and lowest < 0)


def iterations(matrix, **options):
    x = variable(torch.ones(len(matrix)))
    optimizer = Newton([x], **options)
    optimizer.step(lambda: x @ matrix @ x / 2)
    return optimizer._statistics()["solver_iterations"], (matrix @ x).norm().item()


@pytest.mark.parametrize("solver", ["cg", "minres"])
@pytest.mark.parametrize(("name", "size"), [("jacobi", 60), ("ssor", 60), ("jacobi", 400)])
def test_preconditioners_save_iterations(solver, name, size):
    scale = torch.logspace(-1, 1, size, dtype=torch.float64)
    matrix = scale[:, None] * with_eigenvalues(torch.linspace(1, 2, size)) * scale
    plain, _ = iterations(matrix, solver=solver, tolerance_solver=1e-6)
    helped, residual = iterations(matrix, solver=solver, tolerance_solver=1e-6, preconditioner=name)
    assert helped < plain / 3 and residual <= 1e-6


def test_a_solve_is_only_as_exact_as_the_step_needs_unless_told():
    matrix = with_eigenvalues(torch.logspace(-2, 0, 50))
    loose, _ = iterations(matrix, solver="cg")
    tight, residual = iterations(matrix, solver="cg", tolerance_solver=1e-8)
    assert loose < tight / 3 and residual <= 1e-8


def test_auto_changes_over_once_products_have_cost_as_much_as_the_matrix():
    easy, hard = (with_eigenvalues(torch.logspace(low, 0, 400)) for low in (-0.5, -8))
    count, residual = iterations(easy, tolerance_solver=1e-9)
    assert count < 30 and 1e-12 < residual <= 1e-9
    count, residual = iterations(hard, tolerance_solver=1e-9)
    assert 100 <= count <= 110 and residual < 1e-12
    assert iterations(easy[:50, :50])[0] == 0


def test_auto_never_builds_a_hessian_that_will_not_fit(monkeypatch):
    monkeypatch.setattr(system, "MATRIX_BYTES", 8 * 5 * 5 - 1)
    loss, x = logistic(), variable([0.0] * 5)

    def hvp(v):
        return torch.autograd.functional.vhp(loss, x.detach(), v)[1]

    solve(AdaN([x], hvp=hvp, hessian=lambda: pytest.fail("built")), lambda: loss(x))


def test_a_million_parameters_are_solved_without_a_matrix_or_refused():
    x = variable(torch.ones(10**6), torch.float32)
    with pytest.raises(MemoryError, match='solver="auto"'):
        Newton([x], solver="cholesky").step(lambda: x @ x)
    Newton([x]).step(lambda: x @ x)
    assert x.abs().max() < 1e-2
