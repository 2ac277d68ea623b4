"""What holds for the weights after every step, and what `solution()` and `sparsify()` add."""

import copy

import pytest
import torch
from support.training import assert_identical
from torch import nn

from torch_sps import ProxAdamW, SPSAdam, prox

PULL = torch.linspace(-1, 1, 24, dtype=torch.float64).view(6, 4) ** 3


def start(*ops, method=ProxAdamW, **options):
    x = torch.randn(6, 4, dtype=torch.float64, requires_grad=True)
    groups = [op if isinstance(op, dict) else {"prox": op} for op in ops]
    return x, method([x], lr=0.05, regularizers=groups, **options)


def steps(x, optimizer, count, noise=0.3):
    for _ in range(count):
        x.grad = x.detach() - PULL + noise * torch.randn_like(x)
        optimizer.step()
        yield x.detach()


def finish(x, optimizer, count=150, noise=0.3):
    return list(steps(x, optimizer, count, noise))[-1]


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize(
    "constraint",
    [
        prox.L2Ball(0.5),
        prox.Simplex(dim=1),
        prox.SpectralBall(0.5),
        prox.Box(0.1, 0.3),
        prox.Sparsity(0.75),
    ],
    ids=repr,
)
def test_one_constraint_holds_after_every_step_wherever_it_is_listed(constraint, fused):
    x, optimizer = start(constraint, prox.L1(0.1), prox.GroupLasso(0.1, dim=0), fused=fused)
    assert all(optimizer.violation() < 1e-14 for _ in steps(x, optimizer, 30))


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize(
    "later", [prox.GroupLasso(0.1, dim=0), prox.SquaredL2(0.1), prox.L2Ball(0.5)], ids=repr
)
def test_a_later_operator_leaves_zeros_exact(later, fused):
    x, optimizer = start(prox.GroupLasso(0.8, dim=1), later, fused=fused)
    assert finish(x, optimizer).any(1).tolist() == [True, False, False, False, False, True]


def test_a_budget_and_a_box_both_hold():
    x, optimizer = start(prox.Box(-0.2, 0.2), prox.Sparsity(0.75))
    assert all(w.abs().max() <= 0.2 and (w == 0).sum() >= 18 for w in steps(x, optimizer, 30))


@pytest.mark.parametrize("op", [prox.L1(0.3), prox.L1Ball(2.0), prox.NonNegative()], ids=repr)
def test_noise_does_not_knock_weights_off_zero(op):
    is_bound = type(op) is prox.NonNegative
    x, optimizer = start(op, constraint_memory=200 if is_bound else 1)
    finish(x, optimizer, 200, noise=1.0)
    settled = PULL < -0.3 if is_bound else PULL.abs() < 0.05
    assert not any(weights[settled].any() for weights in steps(x, optimizer, 50, noise=1.0))


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("op", [prox.L1(1e-4), prox.GroupLasso(1e-4, dim=1), prox.Nuclear(1e-4)])
def test_a_zero_gradient_does_not_let_a_penalty_wipe_a_tensor(op, fused):
    """As at LoRA's first step. Adam would move each entry by lr."""
    x, optimizer = start(op, fused=fused, weight_decay=0)
    before, x.grad = x.detach().clone(), torch.zeros_like(x)
    optimizer.step()
    assert (x - before).square().mean().sqrt().item() == pytest.approx(0.05, rel=0.2)


def test_an_unused_tensor_does_not_spoil_a_joint_constraint():
    x, unused = (torch.zeros(6, 4, dtype=torch.float64, requires_grad=True) for _ in range(2))
    group = {"prox": prox.L2Ball(0.5), "joint": True}
    optimizer = ProxAdamW([x, unused], lr=0.01, weight_decay=0, regularizers=[group])
    torch.testing.assert_close(
        finish(x, optimizer, 600, noise=0), PULL / PULL.norm() / 2, atol=2e-3, rtol=0
    )
    unused.requires_grad_(False)
    with pytest.raises(RuntimeError, match="parameter 1 of group 0 is frozen"):
        optimizer.step()


@pytest.mark.parametrize("former", [0.0, 0.1])
def test_a_new_strength_makes_no_weight_jump_and_is_reached(former):
    x, optimizer = start({"prox": prox.L1(0.4), "strength": former}, weight_decay=0)
    before = finish(x, optimizer, 300, noise=0).clone()
    optimizer.regularizer_groups[0]["strength"] = 1.0
    assert (finish(x, optimizer, 1, noise=0) - before).abs().max() < 0.2
    expected = nn.functional.softshrink(PULL, 0.4)
    torch.testing.assert_close(finish(x, optimizer, 300, noise=0), expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize("before", [0, 3])
def test_a_failing_operator_or_gradient_changes_nothing(before):
    def flaky(x, tau):
        return x * (1 / len(fuel))

    x, y = (torch.randn(6, 4, dtype=torch.float64, requires_grad=True) for _ in range(2))
    groups, fuel = [{"prox": prox.L1(0.1)}, {"params": [y], "prox": flaky}], [1]
    optimizer = ProxAdamW([x, y], regularizers=groups, check_finite=True)
    y.grad = torch.ones_like(y)
    list(steps(x, optimizer, before))
    saved = copy.deepcopy([x, y, optimizer.state_dict()])
    fuel.clear()
    with pytest.raises(ZeroDivisionError):
        finish(x, optimizer, 1)
    with pytest.raises(FloatingPointError, match="parameter 0"):
        finish(x, optimizer, 1, noise=float("inf"))
    assert_identical([x, y, optimizer.state_dict()], saved)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "ops",
    [
        (),
        (prox.L1(0.2), prox.GroupLasso(0.3, dim=1), prox.L2Ball(0.5)),
        (prox.SpectralBall(0.5),),
        ({"prox": prox.Sparsity(0.5, dim=1), "joint": True},),
    ],
)
def test_the_solution_is_the_trained_model(ops):
    x, optimizer = start(*ops)
    trained = finish(x, optimizer, 20).clone()
    with optimizer.solution():
        assert x.equal(trained)
        saved = optimizer.state_dict()
    optimizer.load_state_dict(saved)


def test_the_solution_closes_what_is_left_of_an_earlier_constraint():
    x, optimizer = start(prox.Simplex(dim=0), prox.Box(0.0, 0.3))
    trained = finish(x, optimizer, 50).clone()
    assert optimizer.violation() > 1e-4 and trained.max() == 0.3
    with optimizer.solution():
        assert optimizer.violation() < 1e-13 and (x - trained).abs().max() < 0.1
    assert x.equal(trained)


def test_the_solution_has_the_flat_pieces_that_a_later_operator_blurs():
    x, optimizer = start(prox.TotalVariation(5.0, dim=1), prox.L1(torch.linspace(0, 0.1, 4)))
    assert finish(x, optimizer).diff().any()
    optimizer.finalize()
    assert not x.diff().any() and x[0, 0].item() == pytest.approx(-0.6, abs=0.15)


@pytest.mark.parametrize("method", [ProxAdamW, SPSAdam])
def test_an_average_gets_the_zeros_and_the_constraints(method):
    x, optimizer = start(prox.L1(0.2), prox.Box(-0.5, 0.5), method=method)
    average = torch.stack([weights.clone() for weights in steps(x, optimizer, 200)]).mean(0)
    average[0, 0] = -0.7
    dense, trained = average.clone(), x.detach().clone()
    optimizer.sparsify([average], [x])
    assert x.equal(trained)
    optimizer.finalize()
    assert dense.all() and 8 < (x == 0).sum() < 20
    assert average.equal(dense.clamp(-0.5, 0.5) * (x != 0))
    with pytest.raises(ValueError, match="trained model second"):
        optimizer.sparsify([x], [average])


def test_an_average_gets_the_rank_and_a_budget_across_tensors():
    model = nn.Sequential(nn.Linear(5, 6), nn.Linear(6, 4), nn.Linear(4, 4))
    groups = [
        {"params": ["0.weight", "1.weight"], "prox": prox.Sparsity(0.5), "joint": True},
        {"params": ["2.weight"], "prox": prox.Rank(2)},
    ]
    optimizer = ProxAdamW(model.named_parameters(), lr=0.1, regularizers=groups)
    averaged = torch.optim.swa_utils.AveragedModel(model)
    for _ in range(30):
        optimizer.zero_grad()
        model(torch.randn(8, 5)).sub(torch.randn(8, 4)).square().mean().backward()
        optimizer.step()
        averaged.update_parameters(model)
    dense = copy.deepcopy(averaged.module)
    optimizer.sparsify(averaged, model)
    for layer, before, live in zip(averaged.module[:2], dense, model, strict=False):
        assert not layer.weight.equal(before.weight) and layer.bias.equal(before.bias)
        assert layer.weight.equal(before.weight * (live.weight != 0))
    assert [torch.linalg.matrix_rank(m[2].weight) for m in (dense, averaged.module)] == [4, 2]
