"""Maps, strengths, scales and the keywords that other libraries pass."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sps import ProjectiveSplitting, prox

RNG = np.random.default_rng(0)
X, Y = torch.tensor(RNG.standard_normal((30, 4))), torch.tensor(RNG.standard_normal(30))


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


def solve(optimizer, closure=None):
    for _ in range(4000):
        optimizer.step(closure)
        if optimizer.converged:
            assert optimizer.status in ("tolerance", "rounding")
            return optimizer.finalize()
    pytest.fail("no convergence")


def soft(values, threshold):
    return values - values.clamp(-threshold, threshold)


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"rho": 0.5}])
@pytest.mark.parametrize("form", ["function", "dense", "sparse"])
def test_total_variation_under_a_map_is_that_of_the_operator(form, options):
    D = np.diff(np.eye(12), axis=0)
    mapping = {"function": torch.diff, "dense": D, "sparse": scipy.sparse.csr_array(D)}[form]
    x = zeros(12)
    group = {"prox": prox.L1(0.4), "map": mapping}
    solve(
        ProjectiveSplitting([x], regularizers=[group], **options),
        lambda: (x - Y[:12]).square().sum() / 2,
    )
    assert_close(x.detach(), prox.TotalVariation(0.4)(Y[:12], 1.0), rtol=0, atol=1e-5)


def test_the_published_iteration_with_a_map():
    x, G, target = zeros(4), X[:3], Y[:4]
    group = {"prox": prox.L1(0.3), "map": lambda v: G @ v - 1}
    options = {"accelerate": False, "rho": 0.5, "tau": 2.0, "dual_scale": 1.0}
    optimizer = ProjectiveSplitting([x], regularizers=[group], **options)
    z, w = torch.zeros(4).double(), torch.zeros(3).double()
    for _ in range(6):
        point = soft(G @ z - 1 + 2 * w, 0.6)
        y, last = w + (G @ z - 1 - point) / 2, z - 0.5 * (z - target + G.T @ w)
        phi = (G @ z - 1 - point) @ (y - w) + (z - last) @ (last - target + G.T @ w)
        u, v = G.T @ y + last - target, point - (G @ last - 1)
        z, w = z - phi / (u @ u + v @ v) * u, w - phi / (u @ u + v @ v) * v
        optimizer.step(lambda: (x - target).square().sum() / 2)
        assert_close(x.detach(), z, rtol=0, atol=1e-12)


def test_a_support_vector_machine_on_unlike_features_needs_no_closure():
    features, signs = X * torch.tensor([1e-2, 1.0, 1e2, 1e4]), (X[:, 2] + Y).sign()
    w, b = zeros(4), zeros(1)
    hinge = {"prox": prox.Hinge(1.0), "map": lambda w, b: signs * (features @ w + b)}
    optimizer = ProjectiveSplitting(
        [w, b], regularizers=[hinge, {"params": [w], "prox": "squared_l2"}]
    )
    solve(optimizer)
    u, c = cp.Variable(4), cp.Variable()
    margins = cp.multiply(signs.numpy(), features.numpy() @ u + c)
    best = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)) + cp.sum_squares(u) / 2)).solve(
        cp.CLARABEL
    )
    assert optimizer.penalty() == pytest.approx(best, rel=1e-6)
    w.grad = torch.ones_like(w)
    with pytest.raises(TypeError, match="would ignore"):
        optimizer.step()


def test_a_map_may_read_a_frozen_tensor_or_one_that_the_loss_does_not():
    x, slack, frozen = zeros(1), zeros(1), torch.full((1,), 2.0).double()
    groups = [
        {"prox": prox.Box(0, 0), "map": lambda x, slack, frozen: x + slack - frozen},
        {"prox": prox.NonNegative(), "params": [slack]},
    ]
    optimizer = ProjectiveSplitting([x, slack, frozen], regularizers=groups)
    solve(optimizer, lambda: (x + 1).square().sum())
    assert [x.item(), slack.item(), frozen.item()] == pytest.approx([-1, 3, 2], abs=1e-5)


def test_a_run_with_a_map_resumes_bit_for_bit():
    def build(x):
        group = {"prox": prox.L1(1.0), "map": lambda v: X @ v - Y}
        return ProjectiveSplitting([x], regularizers=[group])

    first = build(x := zeros(4))
    for _ in range(15):
        first.step()
    second = build(twin := copy.deepcopy(x))
    second.load_state_dict(first.state_dict())
    for _ in range(30):
        first.step(), second.step()
    assert torch.equal(x, twin) and x.any()


def test_a_new_strength_reopens_the_run_and_a_ramp_holds_it_open():
    x = zeros(30)
    optimizer = ProjectiveSplitting([x], regularizers=[{"prox": prox.L1(1.0), "ramp": (20, 60)}])
    for strength in (1.0, 0.3, 0.0):
        optimizer.regularizer_groups[0]["strength"] = strength
        assert not optimizer.converged
        solve(optimizer, lambda: (x - Y).square().sum() / 2)
        assert optimizer.state[x]["step"] >= 60
        assert_close(x.detach(), soft(Y, strength), rtol=0, atol=1e-6)


def test_an_operator_that_is_added_later_gets_one_step_for_its_entries():
    x, curvature = zeros(3), torch.tensor([1.0, 1e2, 1e4]).double()
    optimizer = ProjectiveSplitting([x])
    solve(optimizer, lambda: curvature @ (x - 1).square())
    optimizer.add_regularizer({"prox": prox.AffineSet([[1.0] * 3], [2.0])})
    solve(optimizer, lambda: curvature @ (x - 1).square())
    assert_close(x.detach(), 1 - 1 / curvature / (1 / curvature).sum(), rtol=0, atol=1e-5)


def test_a_tensor_scale_is_a_change_of_units():
    units, points = torch.tensor([0.1, 1.0, 4.0, 30.0]).double(), []
    for unit, scale in ((torch.ones(4).double(), 1.0), (units, units**2)):
        x, options = zeros(4), {"accelerate": False, "rho": 0.01, "scale": scale}
        optimizer = ProjectiveSplitting([x], regularizers=[{"prox": prox.L1(1 / unit)}], **options)
        for _ in range(5):
            optimizer.step(lambda x=x, unit=unit: (X @ (x / unit) - Y).square().sum())
        points.append(x.detach() / unit)
    assert_close(*points, rtol=1e-10, atol=0)
    for scale, message in [(torch.ones(3), "broadcast"), (torch.zeros(4), "more than zero")]:
        with pytest.raises(ValueError, match=message):
            ProjectiveSplitting([zeros(4)], scale=scale)


def test_long_vectors_mixed_precisions_and_a_users_operator():
    def shrink(t, tau):
        assert isinstance(tau, float)
        return soft(t, 0.5 * tau)

    target = torch.tensor(RNG.standard_normal((70, 70)))
    big, small = zeros(70, 70).detach().T.requires_grad_(), zeros(30, dtype=torch.float32)
    groups = [{"prox": shrink}, {"prox": prox.Box(-1, 1)}]
    optimizer = ProjectiveSplitting([big, small], regularizers=groups)
    solve(optimizer, lambda: ((big - target).square().sum() + (small - Y).square().sum()) / 2)
    assert_close(big.detach(), soft(target, 0.5).clamp(-1, 1), rtol=0, atol=1e-4)
    assert_close(small.detach().double(), soft(Y, 0.5).clamp(-1, 1), rtol=0, atol=1e-4)


def test_an_iteration_reads_back_a_few_times_however_many_tensors(monkeypatch):
    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            reads.extend([function] * any(n in str(function) for n in ("_local_scalar", "equal")))
            return function(*args, **(kwargs or {}))

    params, reads, tolist = [zeros(100) for _ in range(50)], [], torch.Tensor.tolist
    groups = [{"prox": prox.L1(0.1)}, {"prox": prox.Box(-1, 1)}]
    optimizer = ProjectiveSplitting(params, regularizers=groups)

    def loss():
        return (torch.cat(params).cumsum(0) - 50).square().mean()

    for _ in range(12):
        optimizer.step(loss)
    monkeypatch.setattr(torch.Tensor, "tolist", lambda self: reads.append(self) or tolist(self))
    with Counter():
        for _ in range(10):
            optimizer.step(loss)
    assert 30 <= len(reads) <= 120


def test_keywords_that_ask_for_nothing():
    x = zeros(30)
    optimizer = ProjectiveSplitting([x], lr=0.01, regularizers=None, weight_decay=0, foreach=None)
    optimizer.param_groups[0]["lr"] = 0.5
    solve(optimizer, lambda: (x - Y).square().sum())
    assert_close(x.detach(), Y)
    with pytest.raises(TypeError, match="weight_decay"):
        ProjectiveSplitting([x], weight_decay=0.1)
