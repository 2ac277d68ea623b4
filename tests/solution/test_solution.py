"""Assembling one point from resolvents that do not yet agree."""

import math

import pytest
import torch
from support.operators import randn

from torch_sps import SPS, prox
from torch_sps.prox.builtin import BuiltIn
from torch_sps.prox.registry import resolve
from torch_sps.solution._assembly import (
    Resolved,
    assemble,
    gather,
    round_feasibly,
    scatter,
)


def violation(points, constraints):
    groups = [
        {"prox": op, "params": [points[i] for i in m], "joint": j} for op, m, j in constraints
    ]
    return SPS(points, lr=1.0, regularizers=groups).violation()


N = 12
torch.manual_seed(1)
NOISE = randn(N, N)
FACTOR = torch.cat([1 + randn(N // 2, 2).abs(), torch.zeros(N // 2, 2)])
LOW_RANK = FACTOR @ FACTOR.T + 0.2 * NOISE
IMAGE = (FACTOR @ FACTOR.T > 0) + 0.3 * NOISE
HALF_SPACE = prox.HalfSpace(randn(N, N), -30.0)

# name: (target, operators)
MIXES = {
    "l1, box": (NOISE, [prox.L1(0.5), prox.Box(-1, 1)]),
    "l1, group lasso": (NOISE, [prox.L1(0.5), prox.GroupLasso(1.8, dim=0)]),
    "l1, cone": (NOISE, [prox.SecondOrderCone(), prox.L1(0.5)]),
    "weight decay, simplex": (NOISE, [prox.SquaredL2(), prox.Zero(), prox.Simplex(5.0)]),
    "group lasso, simplices": (NOISE, [prox.GroupLasso(1.5, dim=0), prox.Simplex(dim=1)]),
    "l1, half-space": (NOISE, [prox.L1(1.0), HALF_SPACE]),
    "l1, affine set": (NOISE, [prox.L1(1.0), prox.AffineSet(randn(15, N * N), randn(15))]),
    "l1, spectral ball": (NOISE, [prox.L1(0.5), prox.SpectralBall(1.5)]),
    "l1, nuclear ball": (NOISE, [prox.L1(0.2), prox.NuclearBall(12.0)]),
    "l1, psd cone": (NOISE + NOISE.T + torch.eye(N), [prox.L1(0.6), prox.PSDCone()]),
    "l1, nuclear": (LOW_RANK, [prox.L1(0.6), prox.Nuclear(2.0)]),
    "nuclear, box": (LOW_RANK, [prox.Box(-7, 7), prox.Nuclear(2.0)]),
    "l1, monotone": (NOISE + torch.linspace(-1, 1, N), [prox.L1(0.3), prox.Monotone(dim=1)]),
    "variation, half-space": (IMAGE, [prox.TotalVariation(0.5), HALF_SPACE]),
    "variation, simplex": (IMAGE, [prox.TotalVariation(0.5), prox.Simplex(12.0)]),
    "image": (
        IMAGE,
        [prox.L1(0.1), prox.TotalVariation(0.3), prox.TotalVariation(0.3, 0), prox.Box(0, 0.6)],
    ),
    "three sets": (NOISE, [prox.L1(0.3), prox.Box(-0.4, 0.5), prox.L2Ball(3.5), HALF_SPACE]),
    "doubly stochastic": (NOISE, [prox.Simplex(dim=0), prox.Simplex(dim=1)]),
    "correlation": (NOISE + NOISE.T, [prox.PSDCone(), prox.Box(2 * torch.eye(N) - 1, 1)]),
}


def unconverged(target, ops, dtype=torch.float64):
    """z and the x_i of consensus ADMM on a noisy ‖x − target‖²/2 plus the operators."""
    z, duals = target, [torch.zeros_like(target) for _ in ops]
    for _ in range(40):
        sums = [op(z - dual, 1.0) + dual for op, dual in zip(ops, duals, strict=True)]
        z = (target + 0.01 * torch.randn_like(z) + sum(sums)) / (1 + len(ops))
        duals = [total - z for total in sums]
    return z.to(dtype), [op((z - dual).to(dtype), 1.0) for op, dual in zip(ops, duals, strict=True)]


def assembled(z, ops, xs):
    return assemble([z], [Resolved(op, (0,), False, x) for op, x in zip(ops, xs, strict=True)])[0]


def from_point(z, *ops):
    return assembled(z, ops, [op(z, 1.0) for op in ops])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", MIXES)
def test_feasible_near_the_resolvents_and_with_all_their_structure(name, dtype):
    target, ops = MIXES[name]
    z, xs = unconverged(target, ops, dtype)
    before = [x.clone() for x in (z, *xs)]
    point = assembled(z, ops, xs)
    torch.testing.assert_close([z, *xs], before, rtol=0, atol=0)
    assert torch.equal(point, assembled(z, ops, xs))

    spread = max((a - b).norm() for a in xs for b in xs)
    assert spread > 1e-3
    for op, x in zip(ops, xs, strict=True):
        assert (point - x).norm() < 3 * spread
        assert not point[x == 0].any()
        if op.is_constraint:
            assert (op(point, 1.0) - point).norm() <= 32 * torch.finfo(dtype).eps * point.norm()
        if isinstance(op, prox.Box):
            assert torch.equal(op(point, 1.0), point)
        if isinstance(op, prox.Simplex):
            assert point.min() == 0
        if isinstance(op, prox.TotalVariation | prox.Monotone):
            assert not point.diff(dim=op.dim)[x.diff(dim=op.dim) == 0].any()
        if isinstance(op, prox.Nuclear | prox.NuclearBall | prox.PSDCone):
            tolerance = 100 * torch.finfo(dtype).eps
            ranks = [torch.linalg.matrix_rank(m, rtol=tolerance) for m in (point, x)]
            assert ranks[0] <= ranks[1] < N


@pytest.mark.parametrize("name", ["l1, box", "l1, group lasso", "l1, cone"])
def test_common_mixes_take_one_pass(name, monkeypatch):
    target, ops = MIXES[name]
    z, xs = unconverged(target, ops)
    calls, original = [], BuiltIn.__call__
    monkeypatch.setattr(BuiltIn, "__call__", lambda *a: calls.append(a) or original(*a))
    point = assembled(z, ops, xs)
    assert len(calls) <= 2
    if name == "l1, box":
        assert torch.equal(point, xs[0].clamp(-1, 1))


def test_one_operator_gives_its_resolvent_and_none_gives_z():
    points, x = [randn(3), randn(2, 2), torch.empty(0)], randn(2, 2)
    resolved = [
        Resolved(prox.Zero(), (0, 1), True, randn(7)),
        Resolved(prox.Huber(), (1,), False, x),
        Resolved(prox.L1(), (2,), False, points[2]),
    ]
    expected = [resolved[0].x[:3], x, points[2]]
    torch.testing.assert_close(assemble(points, resolved), expected, rtol=0, atol=0)
    result = assemble(points, resolved[1:])
    assert torch.equal(result[0], points[0])
    assert result[0].data_ptr() != points[0].data_ptr()
    assert result[1].data_ptr() != x.data_ptr()


def test_a_joint_cone_keeps_the_zeros_of_its_members():
    beta, lam = torch.tensor([[3.0, 0.1], [4.0, -0.1]]).T, torch.tensor(1.0, dtype=torch.float64)
    sparse = torch.tensor([[3.0, 4.0], [0.0, 0.0]])
    on_cone = torch.tensor([1.0, 0.5, 0.5, 0.5, 0.5], dtype=torch.float64)
    resolved = [
        Resolved(prox.SecondOrderCone(), (1, 0), True, on_cone),
        Resolved(prox.L1(), (0,), False, sparse),
    ]
    expected = [0.6 * sparse, torch.tensor(3.0, dtype=torch.float64)]
    torch.testing.assert_close(assemble([beta, lam], resolved), expected)


def test_a_zero_bound_takes_the_cone_to_its_apex():
    xs = [torch.tensor([0.0, 0.3, 0.1]), torch.tensor([0.2, 0.1, 0.1])]
    assert not assembled(xs[1], [prox.L1(), prox.SecondOrderCone()], xs).any()


def test_only_the_zeros_that_block_feasibility_are_lost():
    z = torch.tensor([0.1, 0.2, 3.0])
    assert from_point(z, prox.L1(), prox.Box([0.5, -1, -1], 1)).tolist() == [0.5, 0, 1]

    z = torch.tensor([[0.9, 0.3, -0.9], [1.5, 1.4, 0.9]])
    point = from_point(z, prox.L1(), prox.Simplex(dim=1))
    torch.testing.assert_close(point, torch.tensor([[0.8, 0.2, 0], [0.55, 0.45, 0]]))
    assert not point[:, 2].any()


@pytest.mark.parametrize(
    "constraint",
    [prox.Simplex(), prox.HalfSpace([1, 2, 3, 4], -1), prox.AffineSet([[1, 1, 0, 0]], [1])],
)
@pytest.mark.parametrize("penalty", [prox.L1(), prox.TotalVariation(), prox.Nuclear()])
def test_feasible_from_an_all_zero_start(penalty, constraint):
    assert constraint.value(from_point(torch.zeros(2, 2), penalty, constraint)) == 0


def test_structure_is_not_bought_with_a_long_move():
    # Keeping the zero would take the other entry to −1000.
    point = from_point(torch.tensor([0.5, 1.5]), prox.L1(), prox.HalfSpace([1, 1e-3], -1))
    assert point.norm() < 2
    assert point[0] + 1e-3 * point[1] <= -1 + 1e-6

    # One stray zero must not take a long flat piece with it.
    flat = torch.ones(400)
    sparse = flat.index_fill(0, torch.tensor([7]), 0)
    assert torch.equal(assembled(flat, [prox.TotalVariation(), prox.L1()], [flat, sparse]), sparse)


def test_rank_gives_way_to_zeros():
    ones = torch.ones(8, 8)
    sparse = ones.clone()
    sparse[0, 0] = 0
    point = assembled(ones, [prox.Nuclear(), prox.L1()], [ones, sparse])
    assert point[0, 0] == 0
    assert (point - ones).norm() <= 5.1


def test_rounding_in_long_simplices_costs_no_zeros():
    ops = [prox.L1(), prox.Simplex(dim=1)]
    z, xs = unconverged(randn(60, 300), ops)
    point = assembled(z, ops, xs)
    assert not point[xs[0] == 0].any()
    assert ops[1].value(point) == 0


def test_sets_that_do_not_meet_report_their_gap():
    box, ball = prox.Box(1, 2), prox.L2Ball(1.0)
    point = from_point(torch.zeros(4), box, ball)
    assert point.tolist() == [1, 1, 1, 1]
    assert violation([point], [(box, (0,), False), (ball, (0,), False)]) == pytest.approx(1.0)


def test_a_users_projection_holds_and_a_users_penalty_keeps_its_zeros():
    average = torch.full((N, N), 1 / N)  # float32, so it would refuse a float64 argument
    centred = resolve(lambda x, tau: x - average @ x, {})
    shrink = resolve(lambda x, tau: torch.nn.functional.softshrink(x, tau / 2), {})
    for ops in ([prox.L1(0.5), centred], [shrink, centred]):
        z, xs = unconverged(NOISE.float(), ops, torch.float32)
        point = assembled(z, ops, xs)
        assert not point[xs[0] == 0].any()
        assert point.sum(0).abs().max() < 1e-5
    z, xs = unconverged(NOISE, ops := [prox.Box(-1, 1), shrink])
    assert torch.equal(assembled(z, ops, xs), xs[1].clamp(-1, 1))


def test_a_users_penalty_at_its_minimum_does_not_pass_for_a_constraint():
    shrink = resolve(lambda x, tau: torch.nn.functional.softshrink(x, tau), {})
    point = from_point(torch.zeros(4), prox.Simplex(), shrink)
    assert point.tolist() == [0.25] * 4


@pytest.mark.parametrize("name", MIXES)
def test_nan_comes_through(name):
    target, ops = MIXES[name]
    z = target.clone()
    z[1, 1] = math.nan
    assert from_point(z, *ops).isnan().any()


def test_violation_is_the_largest_distance():
    points = [torch.tensor([3.0]), torch.tensor([[4.0]], dtype=torch.bfloat16)]
    box, ball = (prox.Box(0, 1), (0,), False), (prox.L2Ball(1.0), (0, 1), True)
    assert violation(points, []) == 0
    assert violation(points, [box]) == 2
    assert violation(points, [box, ball]) == pytest.approx(4)
    assert math.isnan(violation([points[0], points[1] * math.nan], [box, ball]))


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_stays_exactly_inside_a_box(dtype, joint):
    box = prox.Box(-0.3, 0.1)
    x = box(torch.tensor([-1.0, 0.0, 0.05, 1.0]), 1.0)
    assert violation([x.to(dtype)], [(box, (0,), joint)]) > 0
    (rounded,) = round_feasibly([x], [dtype], [(box, (0,), joint)])
    assert all(-0.3 <= entry <= 0.1 for entry in rounded.tolist())
    torch.testing.assert_close(rounded, x.to(dtype), rtol=torch.finfo(dtype).eps, atol=0)


def test_a_box_with_no_half_precision_number_gets_the_nearest():
    x, constraints = torch.tensor([0.1]), [(prox.Box(0.1, 0.1), (0,), False)]
    assert torch.equal(round_feasibly([x], [torch.bfloat16], constraints)[0], x.bfloat16())


def test_scatter_undoes_gather():
    tensors = [randn(2, 3).T, torch.tensor(1.5), torch.empty(0, 2)]
    assert gather(tensors).tolist() == [*tensors[0].flatten().tolist(), 1.5]
    torch.testing.assert_close(scatter(gather(tensors), tensors), tensors, rtol=0, atol=0)
