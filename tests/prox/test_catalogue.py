"""Each operator against CVXPY, and the properties that every prox has."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support.operators import CASES, CONSTRAINTS, OPERATORS, PENALTIES, SHAPE, randn, solve

from torch_sps import prox

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def inputs(op):
    boundary = op(3 * randn(), 1.0)
    mixture = torch.stack([op(randn(), 1.0) for _ in range(6)]).mean(0)
    return {
        "random": randn(),
        "large": 10 * randn(),
        "small": 0.02 * randn(),
        "interior": mixture,
        "boundary": boundary,
        "tied": torch.randint(-2, 3, SHAPE).double(),
        "constant": torch.full(SHAPE, -0.7, dtype=torch.float64),
        "first entry apart": torch.eye(16, dtype=torch.float64)[0].view(SHAPE) * 9 + 0.1,
        "zero": torch.zeros(SHAPE, dtype=torch.float64),
    }


def test_the_table_covers_the_catalogue():
    built_in = {getattr(prox, name) for name in prox.__all__ if name[0].isupper()} - {prox.Prox}
    convex = {kind for kind in built_in if kind.is_convex}  # the others meet brute force
    assert {type(op) for op in OPERATORS.values()} == convex


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_cvxpy(name):
    op, definition = CASES[name]
    u, point, step = cp.Variable(SHAPE), cp.Parameter(SHAPE), cp.Parameter(nonneg=True)
    penalty, constraints = (0, definition(u)) if op.is_constraint else (definition(u), [])
    problem = cp.Problem(cp.Minimize(step * penalty + cp.sum_squares(u - point) / 2), constraints)
    for kind, x in inputs(op).items():
        for tau in (0.3, 1.0, 2.5) if not op.is_constraint else (0.3,):
            point.value, step.value = x.numpy(), tau
            least = solve(problem)
            result = op(x, tau)
            # An interior-point method gives the minimizer to only the root of its gap.
            assert result.numpy() == pytest.approx(u.value, abs=3e-4), (kind, tau)
            u.value = result.numpy()
            assert problem.objective.value <= least + 1e-8 * (1 + abs(least)), (kind, tau)
            assert all(np.max(c.violation()) < 1e-12 for c in constraints), kind


@pytest.mark.parametrize("name", PENALTIES)
def test_value_and_its_gradient_match_the_definition(name):
    op, definition = CASES[name]
    x = randn().requires_grad_()
    assert op.value(x).shape == ()
    assert op.value(x).item() == pytest.approx(definition(cp.Constant(x.detach().numpy())).value)
    if name != "zero":
        assert torch.autograd.gradcheck(op.value, x)
        zero = torch.zeros_like(x, requires_grad=True)
        assert torch.autograd.grad(op.value(zero), zero)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_value_of_a_constraint_forgives_rounding_only(name, dtype):
    op = OPERATORS[name]
    for scale in (1e-3, 1.0, 1e3):
        assert op.value(op((scale * randn()).to(dtype), 1.0)) == 0
    x = max((3 * randn() for _ in range(9)), key=lambda x: (op(x, 1.0) - x).norm())
    inside = op(x, 1.0)
    outside = inside + 1000 * torch.finfo(dtype).eps * (x - inside)
    assert op.value(outside.to(dtype)) == math.inf


@st.composite
def points(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    x = torch.randn(SHAPE, generator=generator, dtype=torch.float64)
    tied = draw(st.booleans())
    return draw(st.sampled_from([1.0, 0.0, 0.01, 0.5, 100.0])) * (x.round() if tied else x)


@pytest.mark.parametrize("name", OPERATORS)
@given(x=points(), y=points(), tau=st.floats(1e-3, 1e2))
def test_firmly_non_expansive(name, x, y, tau):
    moved = OPERATORS[name](x, tau) - OPERATORS[name](y, tau)
    rounding = 1e-12 * (1 + x.square().sum() + y.square().sum())
    assert moved.square().sum() <= (moved * (x - y)).sum() + rounding


@pytest.mark.parametrize("name", CONSTRAINTS)
@given(x=points())
def test_projections_are_idempotent_and_ignore_tau(name, x):
    op = OPERATORS[name]
    once = op(x, 1.0)
    assert torch.equal(op(x, 0.01), once)
    torch.testing.assert_close(op(once, 1.0), once, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_points_inside_keep_every_bit(name, dtype):
    op = OPERATORS[name]
    for _ in range(5):
        x = torch.stack([op(3 * randn(), 1.0) for _ in range(30)]).mean(0)
        x = ((x + x.T) / 2 if name == "psd_cone" else x).to(dtype)
        assert torch.equal(op(x, 0.3), x)


@pytest.mark.parametrize(
    ("op", "x", "expected"),
    [
        (prox.SecondOrderCone(0.5), [0.0, 1.0], [0.4, 0.2]),
        (prox.SecondOrderCone(0.5), [-1.0, 1.0], [0.0, 0.0]),
        (prox.SecondOrderCone(), [-1.0], [0.0]),
        (prox.L1(0.1), [0.1, -0.05], [0.0, 0.0]),
        (prox.L2(0.0), [0.0, 0.0], [0.0, 0.0]),
        (prox.L2Ball(0.0), [0.0, 0.0], [0.0, 0.0]),
        (prox.L1Ball(0.0), [1.0, -2.0], [0.0, 0.0]),
        (prox.Simplex(0.0), [1.0, -2.0], [0.0, 0.0]),
        (prox.LInf(0.0), [1.0, -2.0], [1.0, -2.0]),
        (prox.Simplex(), [1e30, 0.0, -math.inf], [1.0, 0.0, 0.0]),
        (prox.L1Ball(), [-1e30, 1.0], [-1.0, 0.0]),
        (prox.L2Ball(), [3e30, 4e30], [0.6, 0.8]),
        (prox.L2Ball(1e-30), [3e-30, 4e-30], [6e-31, 8e-31]),
        (prox.Box(-1e300, 1e300), [-3e38, 3e38], [-3e38, 3e38]),
        (prox.Huber(1e9, 1.0), [1.0], [1e-9]),
        (prox.TotalVariation(1e30), [1.0, 2.0, 6.0], [3.0, 3.0, 3.0]),
        (prox.HalfSpace([3.0], 3.0), [1e12], [1.0]),
        (prox.AffineSet([[1, 1], [2, 2], [0, 0]], [1, 2, 0]), [0.0, 0.0], [0.5, 0.5]),
        (prox.AffineSet([[1e9, 0], [0, 1e-9]], [1e9, 2e-9]), [0.0, 0.0], [1.0, 2.0]),
    ],
)
def test_closed_forms_at_the_extremes(op, x, expected):
    torch.testing.assert_close(op(torch.tensor(x), 1.0), torch.tensor(expected), rtol=1e-6, atol=0)


def test_overlapping_groups_have_exact_zeros():
    windows = [list(range(start, start + 4)) for start in range(0, 37, 2)]
    x = 0.1 * randn(40)
    x[:6] += 3
    result = prox.GroupLasso(0.5, groups=windows)(x, 1.0)
    assert result[:6].all()
    assert not result[6:].any()
    on_the_threshold = prox.GroupLasso(groups=[[0], [0, 1], [1, 2]])(torch.tensor([1.0, 1, 3]), 1.0)
    assert on_the_threshold.tolist() == [0, 0, 2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("weight", [0.2, 0.3, 0.5])
def test_nested_groups_shrink_from_the_innermost_out(weight, scale):
    groups = [list(range(start, 100)) for start in range(100)]
    x = expected = randn(100)
    for group in reversed(groups):
        expected = prox.GroupLasso(weight, groups=[group])(expected, 1.0)
    result = prox.GroupLasso(weight, groups=groups)(scale * x, scale) / scale
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-10)
    assert not result[expected == 0].any()


def test_layers_are_few_and_disjoint_and_sum_to_the_penalty():
    windows = [list(range(start, start + 3)) for start in torch.randperm(30).tolist()]
    op, x = prox.GroupLasso(0.5, groups=windows), randn(33)
    layers = op._layers()
    assert len(layers) == 3
    assert all(layer._layers() == (layer,) for layer in layers)
    assert sum(layer.value(x) for layer in layers).item() == pytest.approx(op.value(x).item())
    assert prox.GroupLasso(groups=[[3, 0], [1]])._labels(5).tolist() == [0, 1, -1, 0, -1]


@pytest.mark.parametrize("op", [prox.Nuclear(2.0), prox.NuclearBall(), prox.SpectralBall()])
def test_a_kernel_is_read_as_outputs_by_everything_else(op):
    kernel = randn(5, 3, 2, 2).to(memory_format=torch.channels_last)
    torch.testing.assert_close(op(kernel, 1.0), op(kernel.reshape(5, 12), 1.0).view(5, 3, 2, 2))


@pytest.mark.parametrize("kind", [prox.L2, prox.LInf, prox.L1Ball, prox.L2Ball, prox.Simplex])
def test_several_dims_make_one_slice(kind):
    x = randn(3, 4, 5)
    expected = torch.stack([kind(2.0)(piece, 0.7) for piece in x.unbind(1)], dim=1)
    torch.testing.assert_close(kind(2.0, dim=(-1, 0))(x, 0.7), expected)
    assert kind(2.0, dim=(-1, 0)).coupled_dims(3) == (0, 2)


@pytest.mark.parametrize(
    "op",
    [prox.SpectralBall(), prox.NuclearBall(50.0), prox.PSDCone(), prox.Simplex(), prox.L2Ball()],
)
def test_large_float32_projections_count_as_feasible(op):
    assert op.value(op(torch.randn(300, 300), 1.0)) == 0
