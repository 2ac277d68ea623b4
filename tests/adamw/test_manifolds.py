"""Training on spheres and orthogonal matrices, against closed forms."""

import numpy as np
import pytest
import scipy.linalg
import torch
from support.training import through_a_file

from torch_sps import ProxAdamW, prox


def minimize(loss, x, ops, steps=600, lr=0.03, **options):
    optimizer = ProxAdamW([x], lr, regularizers=[{"prox": op} for op in ops], **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()
        yield optimizer


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (4, 4), (6, 2, 2), (2, 7, 3)])
@pytest.mark.parametrize("dim", [0, 1])
def test_the_projection_is_the_polar_factor(shape, dim):
    x = torch.randn(shape, dtype=torch.float64)
    expected = scipy.linalg.polar(x.movedim(dim, 0).flatten(1).numpy())[0]
    op = prox.get("orthogonal", dim=dim)
    np.testing.assert_allclose(op(x, 1.0).movedim(dim, 0).flatten(1), expected, atol=1e-12)
    assert op.value(op(x, 1.0)) == 0 and op.value(x) == torch.inf


def test_a_sphere_scales_slices_of_any_size():
    x = torch.tensor([[3.0, 4.0], [0.0, 0.0], [3e30, -4e30], [3e-30, 4e-30]])
    expected = [[1.2, 1.6], [2**0.5, 2**0.5], [1.2, -1.6], [1.2, 1.6]]
    np.testing.assert_allclose(prox.Sphere(2.0, dim=1)(x, 1.0), expected, rtol=1e-6)
    rows = prox.Orthogonal()(torch.zeros(2, 3), 1.0)
    torch.testing.assert_close(rows @ rows.T, torch.eye(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.Sphere(0.0), "radius"),
        (lambda: prox.Sphere()(torch.zeros(0), 1.0), "set is empty"),
        (lambda: prox.Orthogonal((0, 1)), "one axis"),
        (lambda: prox.Orthogonal(2)(torch.ones(2, 2), 1.0), "out of range"),
        (lambda: prox.Orthogonal()(torch.ones(2), 1.0), "needs a matrix"),
    ],
)
def test_bad_input_says_why(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("sign", [1, -1], ids=["pulled inwards", "pulled outwards"])
@pytest.mark.parametrize(("op", "k"), [(prox.Sphere(), 1), (prox.Orthogonal(), 3)], ids=repr)
def test_it_finds_the_extreme_eigenvectors(op, k, sign):
    basis = torch.linalg.qr(torch.randn(10, 10)).Q
    matrix, x = basis * torch.arange(1.0, 11) @ basis.T, torch.randn(10, k, requires_grad=True)
    for _ in minimize(lambda: sign * (x.T @ matrix @ x).trace(), x, [op], lr=0.08):
        torch.testing.assert_close(x.detach().T @ x.detach(), torch.eye(k))
    best = (sign * torch.arange(1.0, 11)).sort().values[:k].sum()
    assert sign * (x.T @ matrix @ x).trace().item() == pytest.approx(best.item(), rel=1e-3)


class UnitColumns(prox.Prox):
    is_constraint, is_convex = True, False

    def __call__(self, x, tau):
        return x / x.norm(dim=0)


@pytest.mark.parametrize("op", [prox.Sphere(dim=0), UnitColumns()], ids=repr)
def test_no_column_is_turned_over_by_an_inward_pull(op):
    x = op(torch.randn(8, 16), 1.0).requires_grad_()
    sizes = torch.logspace(-3, 0, 16) * (torch.arange(8) > 0)[:, None]  # and one dead row
    before = x.detach().clone()
    for _ in minimize(lambda: (sizes * x.square()).sum(), x, [op], 300, 0.01, betas=(0.9, 0.95)):
        assert (before * x).sum(0).min() > 0.99
        before = x.detach().clone()


@pytest.mark.parametrize("first", [prox.L1(0.5), prox.Sparsity(0.5)], ids=repr)
def test_a_sphere_keeps_the_zeros_before_it(first):
    x, pull = torch.randn(4, requires_grad=True), torch.tensor([3.5, 4.5, 0.1, -0.1])
    list(minimize(lambda: -pull @ x, x, [prox.Sphere(), first]))
    kept = pull[:2] - getattr(first, "weight", 0)
    assert not x[2:].any()
    torch.testing.assert_close(x[:2].detach(), kept / kept.norm(), rtol=0, atol=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "group",
    [{"prox": "sphere", "dim": 1}, {"prox": "sphere", "joint": True}, {"prox": "orthogonal"}],
)
def test_the_solution_is_on_the_set_before_and_after_training(group, dtype):
    params = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in ((6, 4), (3, 5))]
    optimizer = ProxAdamW(params, 0.01, regularizers=[group])
    for _ in range(3):
        with optimizer.solution():
            assert optimizer.violation() < 30 * torch.finfo(dtype).eps
        for param in params:
            param.grad = torch.randn_like(param)
        optimizer.step()
        optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
