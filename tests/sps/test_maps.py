"""Regularizers under a map, and with a strength or a ramp."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from support import published
from support.training import METHODS, assert_identical, through_a_file

from torch_sps import SPS, SPSAdam, baselines, prox

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
A, G, H = RNG.normal(size=(30, 6)), RNG.normal(size=(4, 6)), RNG.normal(size=4)
B = A @ [1, 1, 1, -1, -1, 0] + 0.3 * RNG.normal(size=30)
ROWS = np.logspace(-3, 3, 4)


def gradient(x):
    return A.T @ (A @ x - B) / len(A)


def run(optimizer, x, steps, sign=1):
    for _ in range(steps):
        x.grad = sign * torch.from_numpy(gradient(x.detach().numpy())) if sign else None
        optimizer.step()
    return x.detach().numpy()


def start():
    return torch.zeros(6, dtype=torch.float64, requires_grad=True)


@METHODS
@pytest.mark.parametrize("maximize", [False, True])
def test_it_is_the_published_iteration(method, maximize):
    x, (alpha, rho, tau, dual_scale) = start(), (0.02, 0.05, 0.7, 1.5)
    mapped = {"prox": prox.L1(0.3), "map": lambda x: torch.tensor(G) @ x - torch.tensor(H)}
    options = {"rho": rho, "tau": tau, "dual_scale": dual_scale, "maximize": maximize}
    optimizer = method([x], alpha, regularizers=[mapped, {"prox": prox.Box(-0.1, 0.2)}], **options)

    def floor(v_hat, _):
        return max(0.3 * published.typical(v_hat), published.rms(G.T @ v))

    metric = published.AdamMetric(0, floor) if method is SPSAdam else lambda g, _: (g, np.ones(6))
    z, v, w = np.zeros(6), np.zeros(4), np.zeros(6)
    for _ in range(30):
        estimate, s = metric(gradient(z), [w])
        ahead = z - rho * s * (estimate + G.T @ v + w)
        tau_g = tau * (metric.look_at([w]).s().max() if method is SPSAdam else 1)
        estimate, s = metric(gradient(ahead), [w])
        t_g, t = G @ z - H + tau_g * v, z + tau * s * w
        x_g, x_box = published.soft_threshold(0.3)(t_g, tau_g), t.clip(-0.1, 0.2)
        pull = G.T @ (t_g - x_g) / tau_g
        z = z - alpha * s * (estimate + pull + (t - x_box) / (tau * s))
        v = v - alpha * dual_scale * tau / tau_g * (x_g - (G @ ahead - H))
        w = w - alpha * dual_scale / s * (x_box - (x_box + ahead) / 2)
        w *= published.share_kept(metric, s * (w + pull))
        for point in (ahead, z):
            np.testing.assert_allclose(run(optimizer, x, 1, 1 - 2 * maximize), point, atol=1e-12)


V = cp.Variable(6)
SQUARES = cp.sum_squares(A @ V - B) / (2 * len(A))
PROBLEMS = {
    "fused lasso": (
        [{"prox": prox.L1(0.2), "map": torch.diff}, {"prox": prox.L1(0.1)}],
        cp.Problem(cp.Minimize(SQUARES + 0.2 * cp.norm1(cp.diff(V)) + 0.1 * cp.norm1(V))),
    ),
    "rows in other units": (
        [
            {
                "prox": prox.Box(upper=torch.tensor(ROWS * H)),
                "map": scipy.sparse.csr_matrix(ROWS[:, None] * G),
            }
        ],
        cp.Problem(cp.Minimize(SQUARES), [G @ V <= H]),
    ),
    "ball": (
        [{"prox": prox.L2Ball(100.0), "map": 100 * G}],
        cp.Problem(cp.Minimize(SQUARES), [cp.norm(G @ V) <= 1]),
    ),
    "no smooth part": (
        [
            {"prox": prox.Hinge(1 / 30), "map": np.sign(B)[:, None] * A},
            {"prox": prox.SquaredL2(0.5)},
        ],
        cp.Problem(
            cp.Minimize(cp.mean(cp.pos(1 - np.sign(B)[:, None] * A @ V)) + 0.25 * cp.sum_squares(V))
        ),
    ),
}


@METHODS
@pytest.mark.parametrize("name", PROBLEMS)
def test_against_cvxpy(method, name):
    (regularizers, problem), x = PROBLEMS[name], start()
    lr = 0.03 if method is SPSAdam and name != "no smooth part" else 0.2
    optimizer = method([x], lr, tau=4 * lr, regularizers=regularizers)
    run(optimizer, x, 700, sign=name != "no smooth part")
    problem.solve()
    with optimizer.solution():
        np.testing.assert_allclose(x.detach(), V.value, atol=3e-3)
    x.grad = torch.from_numpy(gradient(x.detach().numpy())) * (name != "no smooth part")
    assert optimizer.residual() < 1e-2


@METHODS
def test_a_map_of_several_tensors_resumes_bit_for_bit_and_spares_the_frozen(method):
    def build():
        x, frozen = start(), torch.ones(4, dtype=torch.float64)
        group = {"prox": prox.L1(0.3), "map": lambda b, x: torch.tensor(G) @ x - b, "ramp": (2, 8)}
        return x, frozen, method([frozen, x], 0.05, regularizers=[group])

    (x, frozen, optimizer), (twin, _, resumed) = build(), build()
    twin.data.copy_(torch.from_numpy(run(optimizer, x, 5)))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    run(optimizer, x, 5), run(resumed, twin, 5)
    assert_identical(twin, x)
    assert frozen.eq(1).all() and not optimizer.uses_kernels


BASELINES = [getattr(baselines, name) for name in baselines.__all__]


@pytest.mark.parametrize("method", BASELINES)
def test_the_baselines_refuse_a_map(method):
    with pytest.raises(ValueError, match='takes no "map"'):
        method([start()], 0.1, regularizers=[{"prox": prox.L1(1.0), "map": G}])


@pytest.mark.parametrize("method", [SPS, SPSAdam, *BASELINES])
def test_the_solution_follows_a_ramp_and_a_new_strength(method):
    x, target = torch.zeros(2, requires_grad=True), torch.tensor([2.0, 0.7])
    options = {"decay": 0} if issubclass(method, baselines.StochasticTseng) else {}
    options |= {"tau": 0.6} if method is SPSAdam else {}
    group = {"prox": prox.L1(2.0), "strength": 0.5, "ramp": (40, 60)}
    optimizer = method([x], 0.2, regularizers=[group], **options)

    def closure():
        x.grad = x.detach() - target

    def solved(steps):
        for _ in range(steps):
            optimizer.step(*[closure] * (2 if method is baselines.FRBVR else 1))
        with optimizer.solution():
            return x.tolist()

    assert min(solved(40)) > 0.4
    assert solved(200) == pytest.approx([1.0, 0.0], abs=0.04)
    optimizer.regularizer_groups[0]["strength"] = 0.25
    assert solved(200) == pytest.approx([1.5, 0.2], abs=0.04)
