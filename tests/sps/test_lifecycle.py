"""solution(), finalize(), and what users do to a model or an optimizer between steps."""

import contextlib
import copy
import gc
import weakref

import pytest
import torch
from support.training import (
    METHODS,
    PATHS,
    assert_identical,
    batch,
    loss_on,
    optimizer_for,
    setup,
    snapshot,
    solution_of,
    through_a_file,
    train,
    weights,
)
from torch import nn

from torch_sps import DSEG, SPS, SPSAdam, prox

pytestmark = pytest.mark.filterwarnings("error")

HALVES = pytest.mark.parametrize("steps", [40, 41], ids=["whole", "mid-iteration"])
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])


def assert_feasible(model):
    assert model[2].weight.abs().max() <= 0.25
    assert model[0].bias.abs().sum() + model[2].bias.abs().sum() <= 0.5 + 1e-6


@METHODS
@PATHS
@DTYPES
def test_looking_at_every_step_changes_no_bit(method, fused, dtype):
    model, optimizer = setup(method, dtype, fused=fused)
    for index in range(5):
        with torch.inference_mode(), optimizer.solution():
            optimizer.penalty()
        with pytest.raises(ZeroDivisionError), optimizer.solution(), torch.no_grad():
            model[0].weight.zero_()
            raise ZeroDivisionError
        train(model, optimizer, [index])
        optimizer.residual("G")
    assert_identical(weights(model), weights(train(*setup(method, dtype, fused=fused), range(5))))


@METHODS
def test_before_any_step_the_solution_is_the_projection(method):
    model, optimizer = setup(method)
    first, second = model[0].weight.clone(), model[2].weight.clone()
    with optimizer.solution():
        assert torch.equal(model[0].weight, first)
        assert torch.equal(model[2].weight, second.clamp(-0.25, 0.25))
        assert_feasible(model)
    assert torch.equal(model[2].weight, second)


def test_mid_iteration_the_solution_is_that_of_the_last_whole_iteration():
    model, optimizer = setup(SPS)
    train(model, optimizer, range(40))
    whole = solution_of(model, optimizer)
    train(model, optimizer, [40])
    assert_identical(solution_of(model, optimizer), whole)


def test_solution_nests():
    model, optimizer = setup()
    before = weights(train(model, optimizer, range(41)))
    with optimizer.solution():
        outer = weights(model)
        assert_identical(solution_of(model, optimizer), outer)
        assert_identical(weights(model), outer)
    assert outer.eq(0).any()
    assert_identical(weights(model), before)


@PATHS
def test_everything_may_first_happen_in_inference_mode(fused):
    model, optimizer = setup(fused=fused)
    loss_on(model, 0).backward()
    with torch.inference_mode():
        optimizer.residual()
        optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
    train(model, optimizer, range(1, 4))
    assert_identical(weights(model), weights(train(*setup(fused=fused), range(4))))


def test_autocast_neither_reaches_the_prox_nor_serves_old_weights():
    def run(context):
        model, optimizer = setup()
        optimizer.add_regularizer({"params": [model[0].weight], "prox": prox.Nuclear(0.05)})
        train(model, optimizer, range(9))
        with context:
            optimizer.step()
            return model, optimizer, solution_of(model, optimizer)

    autocast, x = torch.autocast("cpu", torch.bfloat16), batch(0)[0]
    model, optimizer, point = run(autocast)
    assert_identical(point, run(contextlib.nullcontext())[2])
    with optimizer.solution(), autocast:
        at_solution = model(x)
    with autocast:
        at_iterate = model(x)
        with optimizer.solution():
            assert torch.equal(model(x), at_solution)
        assert torch.equal(model(x), at_iterate)
    assert not torch.equal(at_solution, at_iterate)


def test_constraints_that_do_not_meet_are_reported():
    w = nn.Parameter(torch.zeros(3))
    disjoint = [{"prox": prox.Box(1.0, 2.0)}, {"prox": prox.L2Ball(0.5)}]
    optimizer = SPS([w], lr=0.1, regularizers=disjoint)
    with pytest.warns(RuntimeWarning, match="point in common") as caught, optimizer.solution():
        assert optimizer.violation() > 0.5
    assert caught[0].filename == __file__


@METHODS
@HALVES
@DTYPES
def test_finalize_keeps_the_solution(method, steps, dtype):
    model, optimizer = setup(method, dtype)
    train(model, optimizer, range(steps))
    point = solution_of(model, optimizer)
    for _ in range(2):
        optimizer.finalize()
        torch.testing.assert_close(weights(model), point)
        assert torch.equal(weights(model) == 0, point == 0)
    resumed = optimizer_for(model, method)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    torch.testing.assert_close(solution_of(model, resumed), point)


@PATHS
@HALVES
def test_after_finalize_the_next_step_looks_ahead_from_the_solution(fused, steps):
    w = nn.Parameter(torch.tensor([0.1, 3.0], dtype=torch.float64))
    optimizer = SPS([w], lr=0.1, regularizers=[{"prox": prox.L1(1.0)}], fused=fused)

    def step():
        w.grad = w.detach() - torch.tensor([0.25, 2.0])
        optimizer.step()

    for _ in range(steps):
        step()
    optimizer.finalize()
    start, dual = w.detach().clone(), optimizer.state[w]["dual_0"].clone()
    step()
    torch.testing.assert_close(w.detach(), start - 0.1 * (w.grad + dual))
    for _ in range(600):
        step()
    optimizer.finalize()
    assert w.tolist() == [0.0, pytest.approx(1.0, abs=1e-4)]


@METHODS
@PATHS
@pytest.mark.parametrize("steps", [4, 5])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_model_can_change_dtype_between_steps(method, fused, steps, dtype):
    model, optimizer = setup(method, fused=fused)
    train(model, optimizer, range(steps)).to(dtype)
    solution_of(model, optimizer)
    train(model, optimizer, range(steps, 10))
    expected = weights(train(*setup(method, fused=fused), range(10)))
    tolerance = 1e-5 if dtype == torch.float64 else 1e-2
    torch.testing.assert_close(weights(model).float(), expected, atol=tolerance, rtol=0)
    wide = torch.promote_types(dtype, torch.float32)
    assert optimizer.state[model[0].weight]["dual_0"].dtype == wide


@METHODS
@PATHS
@pytest.mark.parametrize("when", [2, 3])
def test_the_model_can_turn_channels_last_between_steps(method, fused, when):
    def run(when):
        torch.manual_seed(0)
        conv = nn.Conv2d(3, 4, 2).double()
        ops = [prox.L1(0.01), prox.GroupLasso(0.05, dim=(0, 2, 3)), prox.SpectralBall(0.5)]
        groups = [{"params": [conv.weight], "prox": op} for op in ops]
        optimizer = method(conv.parameters(), lr=0.05, regularizers=groups, fused=fused)
        for index in range(6):
            if index == when:
                conv.to(memory_format=torch.channels_last)
            optimizer.zero_grad()
            conv(torch.randn(2, 3, 4, 4).double()).square().mean().backward()
            optimizer.step()
        return solution_of(conv, optimizer)

    torch.testing.assert_close(run(when), run(None), atol=1e-10, rtol=0)


def test_a_model_can_be_built_on_the_meta_device_and_swapped_in():
    model, _ = setup()
    optimizer = optimizer_for(copy.deepcopy(model).to("meta"))
    optimizer.load_state_dict(optimizer.state_dict())  # as Accelerate does, before it swaps
    optimizer.param_groups[0]["params"] = list(model.parameters())
    train(model, optimizer, range(4))
    assert_identical(weights(model), weights(train(*setup(), range(4))))


def test_a_meta_parameter_can_be_given_memory_in_place():
    w = nn.Parameter(torch.ones(2, device="meta"))
    optimizer = SPSAdam([w], lr=0.25)
    optimizer.state_dict()
    torch.utils.swap_tensors(w, nn.Parameter(torch.ones(2)))
    w.grad = torch.ones(2)
    optimizer.step()
    assert w.tolist() == pytest.approx([0.75, 0.75])


RESETS = {
    "clear": lambda optimizer: optimizer.state.clear(),
    "assign": lambda optimizer: setattr(optimizer, "state", {}),
    "each": lambda optimizer: [state.clear() for state in optimizer.state.values()],
}


@METHODS
@pytest.mark.parametrize("steps", [4, 5])
@pytest.mark.parametrize("reset", RESETS)
def test_resetting_the_state_gives_a_new_optimizer(method, steps, reset):
    model, optimizer = setup(method)
    twin = copy.deepcopy(train(model, optimizer, range(steps)))
    RESETS[reset](optimizer)
    train(model, optimizer, range(4))
    assert_identical(weights(model), weights(train(twin, optimizer_for(twin, method), range(4))))


def test_regularizers_follow_their_tensors_when_a_group_is_edited():
    model, optimizer = setup()
    train(model, optimizer, range(3))
    optimizer.param_groups[0]["params"].insert(0, nn.Parameter(torch.ones(5, 6)))
    train(model, optimizer, range(3, 6))
    assert_identical(weights(model), weights(train(*setup(), range(6))))


@PATHS
@pytest.mark.parametrize("method", [SPS, SPSAdam, DSEG])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_updates_below_the_last_digit_add_up(method, fused, dtype):
    w = nn.Parameter(torch.ones(3, dtype=dtype))
    optimizer = method([w], lr=2**-13, fused=fused)
    w.grad = torch.ones_like(w)
    for _ in range(256):
        optimizer.step()
    assert w.tolist() == [1 - 128 * 2**-13] * 3


@PATHS
@DTYPES
def test_weights_written_between_iterations_are_taken_up(fused, dtype):
    w = nn.Parameter(torch.ones(2, dtype=dtype))
    optimizer = SPS([w], lr=0.25, fused=fused)
    w.grad = torch.ones_like(w)
    for index in range(4):
        if index == 2:
            w.data[0] = 5.0
        optimizer.step()
    assert w.tolist() == [4.75, 0.5]


@METHODS
@PATHS
def test_state_is_freed_without_the_cycle_collector(method, fused):
    train(*setup(method, fused=fused), range(2))  # lazy imports keep their callers' frames
    model, optimizer = setup(method, fused=fused)
    gc.disable()
    try:
        train(model, optimizer, range(3))
        solution_of(model, optimizer)
        replaced = weakref.ref(optimizer.state[model[0].bias]["dual_0"])
        optimizer.load_state_dict(snapshot(optimizer))
        assert replaced() is None
        train(model, optimizer, range(3))
        held = [optimizer, optimizer.state[model[0].bias]["dual_0"], model[0].bias]
        references = list(map(weakref.ref, held))
        del held, model, optimizer
        assert [reference() is None for reference in references] == [True] * 3
    finally:
        gc.enable()
