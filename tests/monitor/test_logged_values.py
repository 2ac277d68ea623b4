"""What reaches the event files, against NumPy."""

import numpy as np
import pytest
import torch
from support.events import read_scalars
from torch.utils.tensorboard import SummaryWriter

from torch_sps import SPS, AdaN, ProxAdamW, RegularizedNewton, monitor, prox

TARGET = np.array([3.0, -2.0, 0.05, -0.1, 0.6, 0.0])
START = np.array([1.5, -0.5, 0.2, 0.0, 0.3, 0.0])
LR, RHO, TAU, WEIGHT = 0.1, 0.3, 0.8, 0.5
PLAYER = ("weight_norm", "gradient_norm", "update_norm", "update_cosine")  # see test_players.py


def sps_by_hand(iterations):
    """The figures before each iteration on ½‖z − TARGET‖² + WEIGHT·‖z‖₁ within [−1, 1]."""
    z, w = START, np.zeros((2, len(START)))
    for _ in range(iterations + 1):
        t = z + TAU * w
        x = np.stack([np.sign(t[0]) * np.maximum(abs(t[0]) - TAU * WEIGHT, 0), t[1].clip(-1, 1)])
        y, field, apart = (t - x) / TAU, z - TARGET, ((z - x) ** 2).sum()
        yield {
            "residual/R": apart + ((field + y.sum(0)) ** 2).sum(),
            "residual/G": apart + ((y - w) ** 2).sum() + ((field + w.sum(0)) ** 2).sum(),
            "step_size/lr": LR,
            "step_size/rho": RHO,
            "step_size/tau": TAU,
            "dual_norm/0_L1": np.linalg.norm(w[0]),
            "dual_norm/1_Box": np.linalg.norm(w[1]),
            "sparsity/iterate": (z == 0).mean(),
            "sparsity/solution": (x[0] == 0).mean(),
            "penalty/iterate": WEIGHT * abs(z).sum(),
            "penalty/solution": WEIGHT * abs(x[0].clip(-1, 1)).sum(),
            "violation/iterate": np.linalg.norm(z - z.clip(-1, 1)),
            "violation/solution": 0.0,
        }
        ahead = z - RHO * (field + w.sum(0))
        z = z - LR * (y.sum(0) + ahead - TARGET)
        w = w - LR / TAU**2 * (x - (x.sum(0) + ahead) / 3)


@pytest.mark.parametrize("every", [1, 3, 4])
@pytest.mark.parametrize("with_closure", [False, True])
def test_sps_is_logged_at_its_iterate_after_odd_and_even_steps(tmp_path, every, with_closure):
    z = torch.tensor(START, requires_grad=True)
    regularizers = [{"prox": prox.L1(WEIGHT)}, {"prox": prox.Box(-1.0, 1.0)}]
    optimizer = SPS([z], LR, rho=RHO, tau=TAU, dual_scale=TAU**-2, regularizers=regularizers)

    def closure():
        optimizer.zero_grad()
        ((z - torch.tensor(TARGET)).square().sum() / 2).backward()

    with SummaryWriter(tmp_path) as writer:
        monitor.attach(optimizer, writer, every=every)
        for _ in range(13):
            optimizer.step(closure if with_closure else closure())

    logged, expected = read_scalars(tmp_path), list(sps_by_hand(6))
    assert logged.keys() == expected[0].keys() | {f"{tag}/0" for tag in (*PLAYER, "on_a_bound")}
    for tag, curve in ((tag, logged[tag]) for tag in expected[0]):
        by_hand = {step: expected[step // 2][tag] for step in range(every, 14, every)}
        assert curve == pytest.approx(by_hand, rel=1e-6, abs=1e-12), tag


def test_groups_and_regularizers_each_get_their_own_curve(tmp_path):
    a, b = (torch.randn(4, requires_grad=True) for _ in range(2))
    optimizer = SPS(
        [{"params": [a]}, {"params": [b], "lr": 0.2, "scale": 3.0}],
        0.1,
        regularizers=[
            {"params": [a], "prox": prox.GroupLasso(0.1, groups=[[0, 1, 2], [2, 3]])},  # two layers
            {"prox": prox.L2Ball(0.5), "joint": True},
            {"prox": prox.L1(0.1)},
        ],
    )
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 2, gamma=0.25)
    with SummaryWriter(tmp_path) as writer:
        monitor.attach(optimizer, writer, every=4, prefix="critic")
        for _ in range(4):
            optimizer.zero_grad()
            (a * b).sum().backward()
            optimizer.step()
            scheduler.step()

    def norm(*duals):
        return torch.cat([optimizer.state[param][f"dual_{i}"] for param, i in duals]).norm().item()

    expected = {
        "step_size/lr/0": 0.025,
        "step_size/lr/1": 0.05,
        "step_size/rho/1": 0.1,
        "step_size/tau/1": 2.0,
        "dual_norm/0_GroupLasso": norm((a, 0), (a, 1)),
        "dual_norm/1_L2Ball": norm((a, 2), (b, 0)),
        "dual_norm/2_L1": norm((a, 3), (b, 1)),
    }
    logged = read_scalars(tmp_path)
    assert {tag: logged[f"critic/{tag}"][4] for tag in expected} == pytest.approx(expected)


def test_a_newton_method_logs_its_step_rule(tmp_path):
    x = torch.tensor([2.0, -1.0], dtype=torch.float64, requires_grad=True)
    optimizer, starts = RegularizedNewton([x], H=3.0, solver="cg"), {}
    with SummaryWriter(tmp_path) as writer:
        monitor.attach(optimizer, writer, every=2)
        for step in range(1, 6):
            starts[step] = x.detach().numpy().copy()
            optimizer.step(lambda: x.cosh().sum())

    logged = read_scalars(tmp_path)
    for step in (2, 4):
        slope = np.linalg.norm(np.sinh(starts[step]))
        expected = {
            "loss": np.cosh(starts[step]).sum(),
            "gradient_norm": slope,
            "H": 3.0,
            "lambda": np.sqrt(3.0 * slope),
            "trials": 1,
        }
        assert {name: logged[f"newton/{name}"][step] for name in expected} == pytest.approx(
            expected
        )
        assert logged["newton/solver_iterations"][step] in (1, 2)  # CG in two dimensions
    assert all(list(curve) == [2, 4] for tag, curve in logged.items() if "cosine" not in tag)


def test_the_trials_of_adan_are_its_doublings_of_h(tmp_path):
    x = torch.tensor([5.0], dtype=torch.float64, requires_grad=True)
    optimizer = AdaN([x], H=1e-6)
    with SummaryWriter(tmp_path) as writer:
        monitor.attach(optimizer, writer, every=1)
        optimizer.step(lambda: (1 + x**2).sqrt().sum())
    logged = read_scalars(tmp_path)
    assert logged["newton/trials"][1] > 1
    assert logged["newton/H"][1] > 1e-6
    slope = 5 / np.sqrt(26)
    assert x.item() == pytest.approx(5 - slope / (26**-1.5 + logged["newton/lambda"][1]), rel=1e-5)


def test_proxadamw_logs_zeros_by_layer_the_strength_and_the_entries_that_change_sides(tmp_path):
    model = torch.nn.Sequential(torch.nn.Linear(5, 8), torch.nn.Linear(8, 5))
    budget = {"params": "*weight", "prox": prox.Sparsity(0.5), "joint": True, "ramp": (0, 8)}
    optimizer = ProxAdamW(model.named_parameters(), lr=0.1, regularizers=[budget])
    zeros = {}
    with SummaryWriter(tmp_path) as writer:
        monitor.attach(optimizer, writer, every=4)
        for step in range(1, 13):
            optimizer.zero_grad()
            model(torch.randn(4, 5)).sub(torch.randn(4, 5)).square().mean().backward()
            optimizer.step()
            zeros[step] = np.stack([layer.weight.detach().flatten() == 0 for layer in model])
    logged = read_scalars(tmp_path)
    assert logged["strength/0_Sparsity"] == {4: 1 - 0.5**3, 8: 1, 12: 1}
    assert logged["zeros/1.weight"] == pytest.approx({k: zeros[k][1].mean() for k in (4, 8, 12)})
    assert logged["sparsity/flips"] == {k: (zeros[k] != zeros[k - 4]).sum() for k in (8, 12)}
    assert logged["sparsity/solution"][12] == 0.5 and logged["violation/iterate"][4] == 0


def test_newton_under_a_map_logs_its_regularizers_too(tmp_path):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = AdaN([x], regularizers=[{"prox": prox.L1(0.5), "map": lambda x: x.diff()}])
    with SummaryWriter(tmp_path) as writer:
        monitor.attach(optimizer, writer, every=1)
        while not optimizer.converged:  # to (0.5, 2.5)
            optimizer.step(lambda: (x - torch.tensor([0.0, 3.0])).square().sum() / 2)
    last = {tag: values[max(values)] for tag, values in read_scalars(tmp_path).items()}
    assert (last["penalty/solution"], last["dual_norm/0_L1"]) == pytest.approx((1.0, 0.5))
    assert "newton/loss" in last
