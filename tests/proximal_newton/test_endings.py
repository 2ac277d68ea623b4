"""Domains, bounds, losses that are not convex or not smooth, and problems without a solution."""

import numpy as np
import pytest
import scipy.optimize
import torch
from support.convex_programs import finish
from torch.testing import assert_close

from torch_sps import AdaN, prox
from torch_sps.foundation.endings import (
    SOLVED,
    ConvergenceWarning,
    InfeasibleError,
    NotFiniteError,
    UnboundedError,
)


def variable(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def adan(x, *ops, **options):
    return AdaN([x], regularizers=[{"prox": op} for op in ops], **options)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("traced", [True, False], ids=["autograd", "differences"])
def test_the_closure_is_never_called_outside_the_bounds(traced, dtype):
    x = variable(-3, 2, 0.3, 5, dtype=dtype)
    lower, upper = [-1, -1, 0.3, 0.1], [0.7, 0.45, 0.3, 2]

    def closure():
        assert (x >= x.new_tensor(lower)).all() and (x <= x.new_tensor(upper)).all()
        if traced:
            return rosenbrock(x)
        x.grad = torch.tensor(scipy.optimize.rosen_der(x.detach().numpy()))
        return rosenbrock(x.detach())

    assert finish(adan(x, prox.Box(lower, upper)), closure) in SOLVED
    found, bounds = x.detach().double().numpy(), list(zip(lower, upper, strict=True))
    best = scipy.optimize.minimize(scipy.optimize.rosen, found, bounds=bounds, tol=1e-14)
    assert scipy.optimize.rosen(found) == pytest.approx(best.fun, rel=1e-6)
    assert x[1] == 0.45 and x[3] == 0.1


@pytest.mark.parametrize("start", [1 / 3, 0.0])
@pytest.mark.parametrize("highest", [3.0, 10.0, 100.0])
def test_entropy_on_the_simplex_gives_the_softmax(highest, start):
    p, cost = variable(start, start, start), torch.tensor([0, 1, highest], dtype=torch.float64)
    optimizer = adan(p, prox.Simplex())
    assert finish(optimizer, lambda: (p * p.log()).sum() + cost @ p) in SOLVED
    optimizer.finalize()
    assert_close(p.detach(), (-cost).softmax(0), atol=1e-7, rtol=0)
    assert (p > 0).all()


def test_a_closure_may_raise_outside_its_domain():
    x = torch.eye(2, dtype=torch.float64, requires_grad=True)
    S = torch.tensor([[50.0, 1.0], [1.0, 4.0]], dtype=torch.float64)

    def loss():
        return (S * x).sum() - 2 * torch.linalg.cholesky((x + x.T) / 2).diagonal().log().sum()

    assert finish(adan(x, prox.L1(2 - 2 * torch.eye(2))), loss) in SOLVED
    assert_close(x.detach(), S.diag().reciprocal().diag())


def test_a_concave_loss_ends_in_a_corner():
    x = variable(0.1, -0.2, 0.3)
    assert (
        finish(adan(x, prox.Box(-1, 2)), lambda: (x[2] - 1) ** 2 - x[:2].square().sum()) in SOLVED
    )
    assert x.tolist() == [2, -1, pytest.approx(1)]


def test_a_network_whose_units_die_reaches_a_stationary_point():
    inputs = torch.randn(50, 2, dtype=torch.float64)
    first, second = (torch.randn(shape).double().requires_grad_() for shape in ((2, 5), (5,)))

    def loss():
        return ((inputs @ first).tanh() @ second - inputs[:, 0].sin()).square().mean()

    assert finish(AdaN([first, second], regularizers=[{"prox": prox.L1(0.01)}]), loss) in SOLVED
    assert (second == 0).any() and (second != 0).any()
    for x, gradient in zip(
        (first, second), torch.autograd.grad(loss(), (first, second)), strict=True
    ):
        assert_close(prox.L1(0.01)(x - gradient, 1.0), x)


def test_a_loss_too_ill_conditioned_for_float32_is_not_called_solved():
    t = torch.linspace(0, 1, 50)
    powers, x = t[:, None] ** torch.arange(10), torch.zeros(10, requires_grad=True)
    with pytest.warns(ConvergenceWarning, match="float64"):
        status = finish(
            adan(x, prox.Box(-1e3, 1e3)), lambda: (powers @ x - (9 * t).sin()).square().sum()
        )
    assert status == "stalled"


def test_a_signal_far_from_zero_is_filtered_as_one_near_it():
    signal, answers = torch.randn(200, dtype=torch.float64).cumsum(0) / 100, []
    for offset in (0.0, 1e6):
        x = torch.zeros_like(signal, requires_grad=True)
        optimizer = AdaN([x], regularizers=[{"prox": prox.L1(5.0), "map": lambda x: x.diff(n=2)}])
        assert finish(optimizer, lambda: (x - offset - signal).square().sum()) in SOLVED  # noqa: B023
        answers.append((x - offset - signal).square().sum().item() + optimizer.penalty())
    assert answers[1] == pytest.approx(answers[0], rel=1e-5)


def test_the_top_eigenvector_is_found_on_a_ball():
    S = torch.randn(5, 5, dtype=torch.float64).cov()
    x = variable(1, 0, 0, 0, 0)
    assert finish(adan(x, prox.L2Ball()), lambda: -x @ S @ x) in SOLVED
    assert float(x.detach() @ S @ x.detach()) == pytest.approx(float(torch.linalg.eigvalsh(S)[-1]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("op", "loss"),
    [
        (prox.NonNegative(), lambda x: (x[0] - 1) ** 2 - x[1]),
        (prox.NonNegative(), lambda x: -x.square().sum()),
        (prox.L1(0.5), lambda x: x.sum()),
        (prox.L2(0.5), lambda x: x.sum()),
        (prox.SecondOrderCone(), lambda x: x[0] - 2 * x[1]),
    ],
)
def test_an_unbounded_problem_says_so(op, loss, dtype):
    x = variable(1, 1, dtype=dtype)
    with pytest.raises(UnboundedError, match="unbounded"):
        finish(adan(x, op), lambda: loss(x))


@pytest.mark.parametrize(
    ("op", "loss", "answer"),
    [
        (prox.Box(upper=1e12), lambda x: -x.sum(), 1e12),
        (prox.NonNegative(), lambda x: (1e-12 * x.square() / 2 - x).sum(), 1e12),
        (prox.L1(0.5), lambda x: torch.nn.functional.huber_loss(x, x.new_tensor([1e7])), 1e7 - 0.5),
        (prox.SquaredL2(1e-9), lambda x: -x.sum(), 1e9),
        (prox.L2Ball(1e10), lambda x: -x.sum(), 1e10),
    ],
)
def test_a_far_solution_is_not_taken_for_none(op, loss, answer):
    x = variable(1)
    assert finish(adan(x, op), lambda: loss(x)) in SOLVED
    assert x.item() == pytest.approx(answer, rel=1e-9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "ops",
    [
        (prox.NonNegative(), prox.HalfSpace([1, 1], -1.0)),
        (prox.Box(0, 1), prox.Box(2, 3)),
        (prox.L2Ball(), prox.Box(0.75)),
        (prox.Simplex(), prox.Box(upper=0.499)),
        (lambda x, tau: x.clamp(min=1), prox.L1Ball()),
    ],
)
def test_an_infeasible_problem_says_so_and_changes_nothing(ops, dtype):
    x = variable(0.3, 0.2, dtype=dtype)
    optimizer = adan(x, *ops)
    with pytest.raises(InfeasibleError, match=r"constraints .*group 0.* and .*group 1"):
        for _ in range(50):
            before = x.detach().clone()
            optimizer.step(lambda: x[0] + 2 * x[1])
    assert torch.equal(x, before) and optimizer.status == "running"


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_marginals_that_disagree_by_rounding_are_no_conflict(dtype):
    rows, columns = torch.rand(7), torch.rand(5)
    both = torch.cat([rows / rows.sum(), columns / columns.sum()]).double()
    assert both[:7].sum() != both[7:].sum()
    plan, cost = torch.zeros(7, 5, dtype=dtype, requires_grad=True), torch.rand(7, 5).to(dtype)
    sums = {"prox": prox.Box(both, both), "map": lambda p: torch.cat([p.sum(1), p.sum(0)])}
    optimizer = AdaN([plan], regularizers=[{"prox": prox.NonNegative()}, sums])
    assert finish(optimizer, lambda: (cost * plan).sum()) in SOLVED
    A = np.r_[np.kron(np.eye(7), np.ones(5)), np.kron(np.ones(7), np.eye(5))]
    best = scipy.optimize.linprog(cost.flatten().numpy(), A_eq=A[1:], b_eq=both[1:].numpy()).fun
    assert (cost * plan).sum().item() == pytest.approx(best, rel=1e-5)


def test_a_kink_in_the_loss_stalls_with_one_warning():
    x = variable(1, 3)
    optimizer = adan(x, prox.Box(-5, 5))

    def loss():
        return 10 * (x[0] - x[1] ** 2).abs() + (x + 1).square().sum()

    with pytest.warns(ConvergenceWarning, match="kink") as caught:
        assert finish(optimizer, loss) == "stalled"
        end = x.detach().clone()
        optimizer.step(loss)
    assert len(caught) == 1 and optimizer.status == "stalled" and torch.equal(x, end)


def test_a_closure_that_keeps_changing_ends_as_noise():
    x, rng = variable(0, 0), np.random.default_rng(0)
    optimizer = adan(x, prox.L1(0.01))
    with pytest.warns(ConvergenceWarning, match="changes from step to step"):
        for step in range(200):
            batch = torch.tensor(rng.normal(size=2))
            optimizer.step(lambda: (x - batch).square().sum() + step)  # noqa: B023
            if optimizer.converged:
                break
    assert optimizer.status == "noise"


def test_a_loss_that_is_never_finite_says_so():
    x = variable(-1, 2)
    with pytest.raises(NotFiniteError, match="Start"):
        adan(x, prox.Box(-2, 1)).step(lambda: x.log().sum())
    assert x.tolist() == [-1, 2]


def test_a_solution_at_zero_with_nothing_to_measure_by_is_reached():
    x = variable(1, -2)
    optimizer = AdaN([x], regularizers=[{"prox": prox.Box(upper=5), "map": torch.sum}])
    assert finish(optimizer, lambda: x.square().sum() + x.sum() ** 2) in SOLVED
    assert x.abs().max() < 1e-9


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_large_constant_in_the_loss_hides_nothing(dtype):
    x = variable(0, 0, dtype=dtype)
    assert finish(adan(x, prox.L1()), lambda: 1e9 + (x.exp() - x.new_tensor([9, 1.5]) * x).sum())
    assert x.tolist() == [pytest.approx(np.log(8), rel=1e-6), 0]


def test_a_tolerance_of_the_users_bounds_the_net_force():
    x = variable(5, 5)
    loose = adan(x, prox.L1(), tolerance_grad=0.1)
    assert finish(loose, lambda: (x.exp() - 9 * x).sum()) == "tolerance"
    assert (x.exp() - 8).norm() <= 0.1
    y = variable(5, 5)
    strict = adan(y, prox.L1(), tolerance_grad=1e-30)
    assert finish(strict, lambda: (y.exp() - 9.1 * y).sum() + y.prod() / 7) == "rounding"
