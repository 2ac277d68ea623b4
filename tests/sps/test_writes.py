"""Weights that are written in mid-iteration, when the iterate is in the optimizer's state."""

import copy

import pytest
import torch
from support.training import METHODS, PATHS, assert_identical, setup, solution_of, train, weights
from torch import nn

from torch_sps import DSEG, SPS, SPSAdam

pytestmark = pytest.mark.filterwarnings("error")

ROUTES = {
    "copy": lambda param, value: param.detach().copy_(value),
    "data": lambda param, value: param.data.copy_(value),
    "assignment": lambda param, value: setattr(param, "data", value.clone()),
    "numpy": lambda param, value: param.detach().numpy().__setitem__(..., value.numpy()),
}
BY_ANY_ROUTE = pytest.mark.parametrize("write", ROUTES.values(), ids=ROUTES)


def stepped(shape, dtype=torch.float32, **options):
    """z = 1 and x = 0.75. The next step takes 0.25 off the iterate."""
    w = nn.Parameter(torch.ones(shape, dtype=dtype))
    optimizer = SPS([w], lr=0.25, **options)
    w.grad = torch.ones_like(w)
    optimizer.step()
    return w, optimizer


@BY_ANY_ROUTE
@PATHS
@pytest.mark.parametrize("shape", [(), (3,), (90, 50)])
@pytest.mark.parametrize("value", [5.0, 0.625], ids=["far", "near"])
def test_the_next_step_starts_from_what_was_written(write, fused, shape, value):
    w, optimizer = stepped(shape, fused=fused)
    write(w, torch.full(shape, value))
    with optimizer.solution():
        assert w.eq(value).all()
    optimizer.step()
    assert w.eq(value - 0.25).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_row_or_column_of_a_large_matrix_is_noticed(dtype):
    for index in [*((row,) for row in range(0, 200, 13)), *((..., c) for c in range(0, 300, 17))]:
        w, optimizer = stepped((200, 300), dtype)
        w.data[index] = 5.0
        optimizer.step()
        assert w[index].eq(4.75).all()


def test_a_view_with_gaps_is_watched_too():
    w = torch.ones(4, 6)[:, :3].requires_grad_()
    optimizer, w.grad = SPS([w], lr=0.25), torch.ones(4, 3)
    for index in range(4):
        if index == 3:
            w.data.fill_(5.0)
        optimizer.step()
    assert w.eq(4.75).all()


def test_weights_can_be_rewound_after_a_bad_batch():
    w, optimizer = stepped(3)
    optimizer.step()
    w.grad.fill_(torch.nan)
    optimizer.step()
    w.data.fill_(2.0)
    w.grad.fill_(1.0)
    optimizer.step()
    assert w.eq(1.75).all()


@pytest.mark.parametrize("how", ["checkpoint", "copy"])
def test_a_write_survives_saving(how):
    w, optimizer = stepped(3)
    w.data.fill_(5.0)
    if how == "copy":
        w, optimizer = copy.deepcopy((w, optimizer))
        w.grad = torch.ones(3)
    else:
        saved, optimizer = optimizer.state_dict(), SPS([w], lr=0.25)
        optimizer.load_state_dict(saved)
    optimizer.step()
    assert w.eq(4.75).all()


@BY_ANY_ROUTE
@METHODS
def test_weights_that_are_swapped_out_and_back_change_no_bit(write, method):
    model, optimizer = setup(method)
    for index in range(5):
        train(model, optimizer, [index])
        kept = [param.detach().clone() for param in model.parameters()]
        for values in ([torch.zeros_like(value) for value in kept], kept):
            for param, value in zip(model.parameters(), values, strict=True):
                write(param, value)
            solution_of(model, optimizer)
            optimizer.state_dict()
    assert_identical(weights(model), weights(train(*setup(method), range(5))))


@pytest.mark.parametrize(
    "project", [lambda x: x.clamp(-1, 1), lambda x: x / x.norm().clamp(min=2)], ids=["box", "ball"]
)
def test_projecting_after_every_step_is_the_projected_extragradient_method(project):
    w, target = nn.Parameter(torch.zeros(9).double()), 3 * torch.randn(9).double()
    optimizer, z = DSEG([w], lr=0.2), torch.zeros(9).double()
    for _ in range(12):
        z = project(z - 0.2 * (project(z - 0.2 * (z - target)) - target))
        for _ in range(2):
            w.grad = w.detach() - target
            optimizer.step()
            w.data.copy_(project(w.data))
    torch.testing.assert_close(w.detach(), z)


def test_a_change_after_every_step_is_reported_once():
    w = nn.Parameter(torch.ones(8))
    optimizer = SPSAdam([w], lr=0.01)
    with pytest.warns(RuntimeWarning, match="changed after every step") as caught:
        for w.grad in torch.randn(20, 8).abs():
            optimizer.step()
            w.data.mul_(0.999)
    assert len(caught) == 1
