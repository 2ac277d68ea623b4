"""Each operator, with a map and without, built in and as a user's function, against CVXPY."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import torch
from support.convex_programs import finish
from support.operators import CASES, SHAPE, flat, solve

from torch_sps import AdaN, prox
from torch_sps.proximal_newton._jacobians import by_formula

rng = np.random.default_rng(1)
A = rng.normal(size=(20, 16)) * np.logspace(-1, 1, 16) / 3
B, G, OFFSET = rng.normal(size=20) * 2, rng.normal(size=(16, 16)) / 2, rng.normal(size=16)
USERS = ["l1", "l2 dim", "nuclear", "total_variation", "simplex", "psd_cone", "box"]


@functools.cache
def optimum(name, mapped):
    x = cp.Variable(SHAPE)
    term = CASES[name][1](cp.reshape(G @ flat(x) + OFFSET, SHAPE, order="C") if mapped else x)
    penalty, constraints = (0, term) if isinstance(term, list) else (term, [])
    return solve(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ flat(x) - B) / 2 + penalty), constraints)
    )


def check(name, given, mapped, dtype=torch.float64, accuracy=1e-7, **options):
    x = torch.zeros(SHAPE, dtype=dtype, requires_grad=True)
    a, b, g, offset = (torch.tensor(values, dtype=dtype) for values in (A, B, G, OFFSET))
    image = (lambda x: (g @ x.flatten() + offset).view(SHAPE)) if mapped else (lambda x: x)
    op = CASES[name][0]
    group = {"prox": given, **({"map": image} if mapped else {})}
    optimizer = AdaN([x], regularizers=[group], **options)
    status = finish(optimizer, lambda: (a @ x.flatten() - b).square().sum() / 2)
    assert status in ("tolerance", "rounding")
    z = image(x.detach()).double()
    value = np.square(A @ x.detach().double().flatten().numpy() - B).sum() / 2
    if op.is_constraint:
        assert (op(z, 1.0) - z).abs().max() <= accuracy / 10
    else:
        value += float(op.value(z))
    assert value == pytest.approx(optimum(name, mapped), rel=accuracy)


@pytest.mark.parametrize("mapped", [False, True], ids=["direct", "mapped"])
@pytest.mark.parametrize("name", CASES)
def test_a_built_in_operator(name, mapped):
    check(name, CASES[name][0], mapped)


@pytest.mark.parametrize("mapped", [False, True], ids=["direct", "mapped"])
@pytest.mark.parametrize("name", USERS)
def test_a_function_with_no_value_and_no_derivative(name, mapped):
    op = CASES[name][0]
    check(name, lambda x, tau: torch.from_numpy(op(x, tau).numpy()), mapped)


@pytest.mark.parametrize("name", USERS)
def test_float32(name):
    check(name, CASES[name][0], mapped=name == "l1", dtype=torch.float32, accuracy=1e-5)


@pytest.mark.parametrize("name", USERS)
def test_without_a_dense_hessian(name):
    check(name, CASES[name][0], mapped=name == "l2 dim", solver="cg")


def test_a_function_that_holds_float32_tensors():
    turn = torch.eye(4)
    check("l1", lambda x, tau: prox.L1(0.7)(turn @ x, tau), False, torch.float32, accuracy=1e-5)


def test_a_subclass_is_not_taken_for_its_parent():
    class Doubled(prox.L1):
        def __call__(self, x, tau):
            return super().__call__(x, 2 * tau)

    check("l1", Doubled(0.35), mapped=False)


COUPLED = [name for name, (op, _) in CASES.items() if op.coupled_dims(2)]
FORMULAS = [
    (n, SHAPE) for n in COUPLED if n not in ("group_lasso overlap", "half_space", "affine_set")
]
FORMULAS += [(n, s) for n in ("nuclear", "nuclear_ball", "spectral_ball") for s in ((3, 5), (5, 3))]


@pytest.mark.parametrize(("name", "shape"), FORMULAS)
def test_the_derivative_of_a_prox_is_what_differences_give(name, shape):
    op, tau = CASES[name][0], torch.tensor(0.7, dtype=torch.float64)
    v = torch.randn(shape, dtype=torch.float64)
    found = by_formula(op, v, op(v, tau), tau)
    units = torch.eye(v.numel(), dtype=torch.float64)
    matrix = found.product(units) if found.product else found.diagonal.diag()
    for labels, factors, weights in found.corrections:
        matrix += (labels[:, None] == labels) * torch.outer(factors * weights[labels], factors)
    moved = torch.stack([op(v + 1e-7 * unit.view(shape), tau) - op(v, tau) for unit in units])
    torch.testing.assert_close(matrix, units - moved.flatten(1) / 1e-7, atol=1e-5, rtol=0)
