import copy
import io
import math
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from torch_sps import ProjectiveSplitting, prox

RNG = np.random.default_rng(0)
A, B = (torch.tensor(RNG.standard_normal(shape)) for shape in [(20, 8), 20])
THREE = [prox.L1(0.05), prox.TotalVariation(0.02), prox.L2Ball(0.3)]


def variable(size=8, value=0.0, dtype=torch.float64):
    return torch.full((size,), value, dtype=dtype, requires_grad=True)


def squares(x):
    return (A.to(x) @ x - B.to(x)).square().mean()


def build(x, operators=THREE, **options):
    return ProjectiveSplitting([x], regularizers=[{"prox": op} for op in operators], **options)


def solve(optimizer, closure, limit=3000):
    for count in range(1, limit):
        optimizer.step(closure)
        if optimizer.converged:
            optimizer.finalize()
            return count
    pytest.fail("no convergence")


def minimizer(extra):
    x = cp.Variable(8)
    penalty, constraints = extra(x)
    loss = cp.sum_squares(A.numpy() @ x - B.numpy()) / 20
    cp.Problem(cp.Minimize(loss + penalty), constraints).solve(solver=cp.CLARABEL)
    return x.value


def snapshot(optimizer):
    params = [p.detach() for group in optimizer.param_groups for p in group["params"]]
    saved = optimizer.state_dict()
    return copy.deepcopy([params, saved["state"]]), repr(saved["param_groups"])


def assert_same(first, second):
    assert_close(first[0], second[0], rtol=0, atol=0)
    assert first[1] == second[1]


@pytest.mark.parametrize(
    ("scale", "tau", "dual_scale", "rho"), [(1, 1, 1, 0.1), (1, 1, 1, 8), (3, 0.4, None, 1)]
)
def test_matches_the_published_iteration(scale, tau, dual_scale, rho):
    x = variable(value=1.0)
    options = {"scale": scale, "tau": tau, "dual_scale": dual_scale, "rho": rho}
    optimizer = build(x, [prox.L1(0.3), prox.Box(-0.2, 0.5)], accelerate=False, **options)
    a, b, z, w = A.numpy(), B.numpy(), np.ones(8), np.zeros((3, 8))
    dual, step = (dual_scale or tau**-2) / scale, tau * scale
    for _ in range(8):
        t = z + step * w[:2]
        xs = [np.sign(t[0]) * np.maximum(abs(t[0]) - 0.3 * step, 0), t[1].clip(-0.2, 0.5)]
        ys = list((t - xs) / step)
        while True:
            last = z - rho * scale * (a.T @ (a @ z - b) / 10 - w[2])
            slope = a.T @ (a @ last - b) / 10
            if (z - last) @ (slope - w[2]) >= 0.1 / (rho * scale) * (z - last) @ (z - last):
                break
            rho /= 2
        xs, ys = np.array([*xs, last]), np.array([*ys, slope])
        spread, total = xs - xs.mean(0), ys.sum(0)
        phi = ((z - xs) * (ys - w)).sum()
        alpha = max(phi, 0) / (scale * total @ total + dual * (spread**2).sum())
        z, w = z - alpha * scale * total, w - alpha * dual * spread
        optimizer.step(lambda: squares(x))
        assert np.allclose(x.detach(), z, rtol=0, atol=1e-12)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_reaches_cvxpys_optimum_whatever_the_size_of_the_loss(size, accelerate):
    expected = minimizer(lambda x: (0.05 * cp.norm1(x) + 0.02 * cp.tv(x), [cp.norm(x) <= 0.3]))
    x = variable()
    operators = [prox.L1(0.05 * size), prox.TotalVariation(0.02 * size), prox.L2Ball(0.3)]
    optimizer = build(x, operators, accelerate=accelerate, tolerance=1e-6)
    solve(optimizer, lambda: size * squares(x))
    assert optimizer.status == "tolerance"
    assert np.allclose(x.detach(), expected, atol=1e-4)
    assert (x == 0).tolist() == (abs(expected) < 1e-6).tolist()
    (x.grad,) = torch.autograd.grad(size * squares(x), x)
    assert optimizer.residual() < 1e-8 * max(1, size) ** 2


@pytest.mark.parametrize("scale", [1.0, 5.0])
def test_a_joint_operator_over_groups(scale):
    head, tail = variable(1), variable(7)
    optimizer = ProjectiveSplitting(
        [{"params": [head], "scale": scale}, {"params": [tail]}],
        regularizers=[{"prox": prox.SecondOrderCone(2.0)}],
    )
    solve(optimizer, lambda: squares(torch.cat([head, tail])))
    expected = minimizer(lambda x: (0, [cp.norm(x[1:]) <= 2 * x[0]]))
    assert np.allclose(torch.cat([head, tail]).detach(), expected, atol=1e-4)


def test_a_matrix_game_reaches_its_value():
    x, y = variable(20), variable(8)
    players = [{"params": [x]}, {"params": [y], "maximize": True}]
    solve(ProjectiveSplitting(players, regularizers=[{"prox": "simplex"}]), lambda: x @ A @ y)
    assert 0 <= (x @ A).max() - (A @ y).min() < 1e-5


def test_acceleration_pays_on_an_ill_conditioned_loss():
    counts = []
    for accelerate in (True, False):
        x, curvatures = variable(value=1.0), torch.logspace(0, -2.5, 8).double()
        optimizer = build(x, [], accelerate=accelerate, tolerance=1e-5)
        counts.append(solve(optimizer, lambda x=x, c=curvatures: (c * x**2).sum()))
    assert 2 * counts[0] < counts[1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_rounding_ends_the_loop(dtype):
    x = variable(dtype=dtype)
    optimizer = build(x, [], tolerance=0)
    solve(optimizer, lambda: squares(x))
    assert optimizer.status == "rounding"
    exact = torch.linalg.lstsq(A, B).solution
    assert (x - exact).abs().max() < 20 * torch.finfo(dtype).eps


def test_a_start_at_the_solution_and_a_new_regularizer():
    x = variable()
    optimizer = build(x, [])
    assert not optimizer.converged
    assert solve(optimizer, lambda: x @ x) == 1
    optimizer.add_regularizer({"prox": prox.Box(1, 2)})
    assert not optimizer.converged
    solve(optimizer, lambda: x @ x)
    assert_close(x.detach(), torch.ones(8).double())


def test_the_three_kinds_of_closure_agree():
    def for_lbfgs(x, optimizer):
        optimizer.zero_grad()
        loss = squares(x)
        loss.backward()
        return loss

    def by_hand(x, _):
        x.grad = A.T @ (A @ x.detach() - B) / 10

    points = []
    for closure in (lambda x, _: squares(x), for_lbfgs, by_hand):
        x = variable()
        optimizer = build(x)
        losses = [optimizer.step(lambda c=closure, x=x, o=optimizer: c(x, o)) for _ in range(5)]
        assert losses[0] == (None if closure is by_hand else B.square().mean())
        points.append(x.detach())
    assert_close(points[:2], points[1:], rtol=0, atol=1e-12)


@pytest.mark.parametrize("backward", [False, True, "float"])
def test_it_comes_back_from_outside_the_domain(backward):
    x, prices = variable(value=1.0), torch.linspace(20, 60, 8).double()
    seen = []

    def closure():
        seen.append(loss := (prices * x - x.log()).sum())
        if backward:
            loss.backward()
        return loss.item() if backward == "float" else loss

    solve(build(x, []), closure)
    assert any(loss.isnan() for loss in seen)
    assert_close(x.detach(), 1 / prices)


@pytest.mark.parametrize("good_calls", [0, 1])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, math.nan, math.inf])
def test_a_failed_step_changes_nothing(fault, good_calls):
    x, calls = variable(), []
    optimizer = build(x)
    for _ in range(3):
        optimizer.step(lambda: squares(x))
    before, grad = snapshot(optimizer), x.grad

    def closure():
        calls.append(1)
        if len(calls) > good_calls and fault is KeyboardInterrupt:
            raise fault
        return squares(x) * (fault if len(calls) > good_calls else 1)

    expected = (fault, "") if fault is KeyboardInterrupt else (RuntimeError, "finite")
    with pytest.raises(expected[0], match=expected[1] or None):
        optimizer.step(closure)
    assert len(calls) <= 61 and x.grad is grad
    assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize(
    ("loss", "operators", "message"),
    [
        (torch.sum, [], "without bound"),
        (squares, [prox.Box(1, 2), prox.Box(-2, -1)], "constraints can all be met"),
        (squares, [prox.L1(1.0), lambda x, tau: x * math.nan], "prox"),
        (lambda x: torch.ones(()), [], "no parameter a gradient"),
    ],
)
def test_a_problem_it_cannot_solve_ends_in_an_error(loss, operators, message):
    x = variable()
    with pytest.raises(RuntimeError, match=message):
        solve(build(x, operators), lambda: loss(x))


def test_frozen_and_unused_parameters_stay_put():
    x, unused, frozen = variable(), variable(value=2.0), variable(value=3.0).requires_grad_(False)
    optimizer = ProjectiveSplitting([x, unused, frozen], regularizers=[{"prox": prox.L1(0.1)}])
    solve(optimizer, lambda: squares(x) + frozen.sum())
    assert (unused == 2).all() and (frozen == 3).all()
    assert np.allclose(x.detach(), minimizer(lambda x: (0.1 * cp.norm1(x), [])), atol=1e-5)


def through_a_file(optimizer):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    fresh = build(optimizer.param_groups[0]["params"][0].detach().clone().requires_grad_())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return fresh


@pytest.mark.parametrize(
    "duplicate", [through_a_file, copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))]
)
def test_it_resumes_bit_for_bit(duplicate):
    def advance(optimizer, steps):
        for _ in range(steps):
            optimizer.step(lambda: squares(optimizer.param_groups[0]["params"][0]))
        return optimizer

    original = advance(build(variable()), 25)
    resumed = duplicate(original)
    with original.solution():
        pass
    assert_same(snapshot(advance(resumed, 70)), snapshot(advance(original, 70)))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_distributed_checkpoint_resumes_the_published_iteration(tmp_path):
    def make():
        model = torch.nn.ParameterList([variable()])
        return model, build(model[0], accelerate=False, rho=8.0, tau=1.0)

    (model, optimizer), (twin, fresh) = make(), make()
    for _ in range(5):
        optimizer.step(lambda: squares(model[0]))
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path)
    weights, state = get_state_dict(twin, fresh)
    dcp.load({"m": weights, "o": state}, checkpoint_id=tmp_path)
    set_state_dict(twin, fresh, model_state_dict=weights, optim_state_dict=state)
    for _ in range(5):
        optimizer.step(lambda: squares(model[0])), fresh.step(lambda: squares(twin[0]))
    assert torch.equal(model[0], twin[0])


def test_wrong_options():
    for option in ({"rho": 0}, {"tau": -1}, {"tolerance": math.nan}, {"scale": 0}):
        with pytest.raises(ValueError, match=next(iter(option))):
            build(variable(), **option)
    for option, message in [({"lr": 0.1}, "no lr"), ({"tau": 1.0}, "all groups")]:
        with pytest.raises(ValueError, match=message):
            ProjectiveSplitting([{"params": [variable()], **option}])
    with pytest.raises(TypeError, match=r"step\(closure\)"):
        build(variable(), []).step()


def fit_linear(wrap, rows):
    torch.manual_seed(0)
    layer = torch.nn.Linear(8, 3, bias=False).double()
    model = wrap(layer)
    optimizer = build(layer.weight)
    for count in range(15):
        if count == 7:
            saved, optimizer = optimizer.state_dict(), build(layer.weight)
            optimizer.load_state_dict(saved)
        optimizer.step(lambda: (model(A[rows]) - B[rows, None]).square().mean())
    optimizer.finalize()
    return getattr(layer.weight, "full_tensor", layer.weight.clone)().detach()


def test_ddp_and_fsdp_follow_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    workers = [subprocess.Popen([sys.executable, __file__, rank, tmp_path]) for rank in "01"]
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    assert_close(first, second, rtol=0, atol=0)
    assert_close(first, [fit_linear(lambda layer: layer, slice(None))] * 2, rtol=0, atol=1e-10)


if __name__ == "__main__":
    from torch.distributed import device_mesh, fsdp

    rank, folder = int(sys.argv[1]), sys.argv[2]
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    mesh = device_mesh.init_device_mesh("cpu", (2,))
    wraps = [torch.nn.parallel.DistributedDataParallel, lambda m: fsdp.fully_shard(m, mesh=mesh)]
    torch.save([fit_linear(wrap, slice(rank, None, 2)) for wrap in wraps], f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()
