import math
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from support.drslr_reference import robust_objective, small_data, small_optimum, solve_with_cvxpy
from torch.testing import assert_close

from torch_sps import ProjectiveSplitting
from torch_sps.problems import DRSLR
from torch_sps.problems._cone import EllipticCone

X, Y = small_data()


def randomized(features=X, **options):
    problem = DRSLR(features, Y, **options)
    for param in problem.parameters():
        param.data.uniform_(-1, 1)
    return problem


def solved(problem, iterations=1200):
    optimizer = ProjectiveSplitting(problem.param_groups(), regularizers=problem.regularizers())
    while not optimizer.converged and optimizer.state[problem.beta]["step"] < iterations:
        optimizer.step(problem.set_grad)
    optimizer.finalize()
    return problem


def test_loss_is_the_formula():
    problem = randomized(delta=0.2, kappa=0.7)
    lam, beta, gamma = (param.detach().numpy() for param in problem.parameters())
    t = X @ beta
    expected = -0.5 * lam[0] + np.mean(np.log(2 * np.cosh(t)) + gamma * (Y * t - 0.7 * lam))
    assert problem.loss().item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("rows", [None, [5, 0, 5, 59]])
@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("adversary", [False, True])
@pytest.mark.parametrize("features", [X, scipy.sparse.csr_matrix(X)], ids=["dense", "sparse"])
def test_set_grad_matches_autograd(features, adversary, precondition, rows):
    problem = randomized(features, kappa=0.7, adversary=adversary, precondition=precondition)
    batch, params = problem.batch(rows), list(problem.parameters())
    problem.set_grad(batch)
    expected = torch.autograd.grad(problem.loss(batch), params)
    assert_close([param.grad for param in params], list(expected), rtol=0, atol=1e-13)


@pytest.mark.parametrize(("delta", "kappa"), [(0.01, 1), (0.05, 0.1), (1, 0.1), (0, 0.1), (0.1, 0)])
def test_coefficients_hold_the_best_feasible_lam(delta, kappa):
    problem = randomized(delta=delta, kappa=kappa, precondition=True)
    lam, beta = (value.numpy() for value in problem.coefficients())
    least = 2 * np.linalg.norm(beta)
    candidates = np.maximum([least, *(Y * (X @ beta) / (kappa or 1))], least)
    best = min(robust_objective(X, Y, other, beta, delta, kappa) for other in candidates)
    assert lam >= least * (1 - 1e-15)
    assert robust_objective(X, Y, lam, beta, delta, kappa) == pytest.approx(best, rel=1e-12)
    assert problem.objective() == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("options", [{}, {"delta": 0.1, "l1": 0.05}, {"kappa": 0.3}])
def test_the_solution_and_the_bound_meet_at_the_optimum(options, precondition):
    optimum, _, beta = small_optimum(**options)
    problem = solved(DRSLR(X, Y, precondition=precondition, **options))
    assert problem.objective() == pytest.approx(optimum, rel=1e-5)
    assert optimum * (1 - 1e-4) <= problem.lower_bound() <= optimum + 1e-7
    assert np.allclose(problem.coefficients()[1], beta, atol=2e-3)
    assert (problem.beta == 0).tolist() == (abs(beta) < 1e-6).tolist()


@pytest.mark.parametrize("adversary", [False, True])
def test_the_bound_holds_at_any_point(adversary):
    optimum, _, beta = small_optimum()
    problem = DRSLR(X, Y, adversary=adversary)
    bounds = []
    for noise in np.geomspace(1e-3, 30, 30):
        problem.beta.data = torch.tensor(beta) + noise * torch.randn(6)
        if adversary:
            problem.gamma.data = noise * torch.randn(60).double() - 1
        bounds.append(problem.lower_bound())
    assert 0.5 * optimum < max(bounds) <= optimum + 1e-7


@pytest.mark.parametrize("options", [{"l1": 10}, {"kappa": 0}, {"delta": 1}])
def test_the_bound_proves_a_solution_of_zero_without_the_adversary(options):
    assert DRSLR(X, Y, adversary=False, **options).lower_bound() == pytest.approx(math.log(2))


def test_preconditioning_solves_badly_scaled_data():
    features = X * np.geomspace(1e3, 1e-2, 6)
    problem = solved(DRSLR(features, Y, precondition=True))
    assert problem.objective() == pytest.approx(solve_with_cvxpy(features, Y)[0], rel=1e-5)


def test_the_papers_setting_has_the_solution_zero():
    problem = solved(DRSLR(X, Y, delta=1))
    assert not problem.beta.any()
    assert problem.objective() == pytest.approx(math.log(2))


@pytest.mark.parametrize("precondition", [False, True])
def test_lipschitz_bounds_the_jacobian_closely(precondition):
    problem = DRSLR(3 * X, Y, kappa=0.5, precondition=precondition)
    params, root = list(problem.parameters()), torch.tensor([1.0] * 7 + [6**0.5] * 60)
    slope = torch.cat(torch.autograd.grad(problem.loss(), params, create_graph=True))
    rows = [torch.autograd.grad(entry, params, retain_graph=True) for entry in slope]
    jacobian = root[:, None] * torch.stack([torch.cat(row) for row in rows]) * root
    jacobian[7:] *= -1
    assert 0.99 <= problem.lipschitz() / torch.linalg.matrix_norm(jacobian, 2) <= 1.3


def test_lipschitz_grows_for_batches_of_rare_features():
    # Each row has a column of its own, so a batch of b rows has the curvature 1/b.
    problem = DRSLR(scipy.sparse.eye(60), Y, adversary=False)
    assert [problem.lipschitz(batch_size=b) for b in (5, 60, 99)] == pytest.approx(
        [1 / 5, 1 / 60, 1 / 60]
    )


@pytest.mark.parametrize("head", [-50.0, -1.0, 0.0, 1e-9, 0.5, 500.0])
def test_elliptic_cone_matches_cvxpy(head):
    axes = torch.logspace(-2, 1, 5).double()
    x = torch.cat([torch.tensor([head]), torch.randn(5)]).double()
    u = cp.Variable(6)
    cone = [cp.norm(cp.multiply(axes.numpy(), u[1:])) <= u[0]]
    cp.Problem(cp.Minimize(cp.norm(u - x.numpy())), cone).solve(solver=cp.CLARABEL)
    projected = EllipticCone(axes)(x, 1.0)
    assert np.allclose(projected, u.value, atol=1e-3)
    assert (axes * projected[1:]).norm() <= projected[0] * (1 + 1e-14)
    assert abs((x - projected) @ projected) < 1e-12 * (x @ x)


def test_predictions():
    problem = randomized(precondition=True)
    scores = X @ problem.coefficients()[1].numpy()
    assert np.allclose(problem.predict_proba(X), 1 / (1 + np.exp(-2 * scores)))
    assert problem.predict(scipy.sparse.csr_matrix(X)).tolist() == np.sign(scores).tolist()
    with pytest.raises(ValueError, match="6 features, but these samples 5"):
        problem.predict(X[:, :5])


def test_data_too_large_to_be_dense():
    size = 200_000
    problem = DRSLR(scipy.sparse.eye(size), np.arange(size) % 2, l1=0, precondition=True)
    assert problem.objective() == pytest.approx(math.log(2))
    assert 0 < solved(problem, iterations=2).lower_bound() <= math.log(2)


def test_bad_input():
    for name, value in [("delta", -1), ("kappa", math.inf), ("l1", math.nan)]:
        with pytest.raises(ValueError, match=f"{name} must be finite"):
            DRSLR(X, Y, **{name: value})
    with pytest.raises(ValueError, match="row numbers"):
        DRSLR(X, Y).batch(Y > 0)
    with pytest.raises(ValueError, match="Rescale"):
        DRSLR(X * 1e200, Y, precondition=True)


@pytest.mark.parametrize("precondition", [False, True])
def test_a_checkpoint_serves_without_its_training_data(precondition):
    trained = DRSLR(X * np.geomspace(1, 100, 6), Y, kappa=0.5, adversary=False, precondition=True)
    trained.beta.data.normal_(), trained.lam.data.fill_(3.0)
    served = DRSLR(X[:9], Y[:9], adversary=False, precondition=precondition)
    served.load_state_dict(saved := trained.state_dict())
    torch.testing.assert_close(served.predict_proba(X), trained.predict_proba(X))
    assert served.lam.item() == 6
    trained.load_state_dict({key: saved[key].clone() for key in ("lam", "beta")})  # as once saved
    torch.testing.assert_close(served.predict_proba(X), trained.predict_proba(X))


def test_a_data_frames_columns_must_stay_in_order():
    table = pd.DataFrame({"size": X[:, 0], "is_new": X[:, 1] > 0})
    problem = DRSLR(table, pd.Series(Y))
    problem.beta.data[1] = 1.0
    assert (problem.predict(table) > 0).tolist() == table["is_new"].tolist()
    with pytest.raises(ValueError, match="in that order"):
        problem.predict(table[["is_new", "size"]])


def test_a_radius_that_swamps_a_rare_class_warns():
    rare = np.arange(60) < 2
    with pytest.warns(RuntimeWarning, match=r"3\.3% of the samples"):
        DRSLR(X, rare)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        DRSLR(X, rare, delta=1e-3), DRSLR(X, Y, delta=1.0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_long_sparse_sums_do_not_saturate_in_half_precision(dtype):
    labels = np.arange(8000) > 2000
    problem = DRSLR(
        scipy.sparse.csr_matrix(np.ones((8000, 1))), labels, adversary=False, dtype=dtype
    )
    problem.lam.data.fill_(1.0)
    problem.set_grad()
    assert problem.beta.grad.item() == pytest.approx(-0.5, abs=0.005)
