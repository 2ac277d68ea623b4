"""Bad input gets an error that names the cause, and loses nothing."""

import math

import pytest
import torch
from support.training import (
    METHODS,
    PATHS,
    assert_identical,
    loss_on,
    network,
    setup,
    snapshot,
    train,
    weights,
)
from torch import nn

from torch_sps import DSEG, SPS, SPSAdam, prox


def ones(*shape, **options):
    return nn.Parameter(torch.ones(*shape, **options))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lr": -0.1}, ValueError, "lr must be finite and zero or more"),
        ({"lr": math.nan}, ValueError, "lr must be finite"),
        ({"lr": "1e-3"}, TypeError, "lr must be a number"),
        ({"rho": 0.0}, ValueError, "rho must be finite and more than zero"),
        ({"tau": math.inf}, ValueError, "tau must be finite"),
        ({"scale": 0}, ValueError, "scale must be"),
        ({"dual_scale": -1}, ValueError, "dual_scale must be"),
        ({"maximize": "no"}, TypeError, "maximize must be True or False"),
        ({"betas": 0.9}, TypeError, "betas must be a pair"),
        ({"betas": (0.9, 1.0)}, ValueError, "betas must be less than 1"),
        ({"eps": 0.0}, ValueError, "eps must be"),
    ],
)
def test_a_wrong_option_is_refused_wherever_it_is_set(options, error, message):
    with pytest.raises(error, match=message):
        SPSAdam([ones(2)], **options)
    with pytest.raises(error, match=message):
        SPSAdam([{"params": [ones(2)], **options}])
    if options.keys().isdisjoint({"rho", "maximize"}):  # a schedule may bring ρ to zero
        model, optimizer = setup()
        before = weights(model)
        optimizer.param_groups[0].update(options)
        with pytest.raises(error, match=message):
            train(model, optimizer, [0])
        assert_identical(weights(model), before)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"weight_decay": 0.01}, "squared_l2"),
        ({"momentum": 0.9}, "use SPSAdam"),
        ({"maximise": True}, "Did you mean 'maximize'"),
        ({"learning_rate": 0.1}, "call it 'lr'"),
        ({"prox": "l1"}, "regularizers"),
    ],
)
def test_a_foreign_group_option_is_not_ignored(option, message):
    with pytest.raises(ValueError, match=message):
        SPS([{"params": [ones(2)], **option}], lr=0.1)


@pytest.mark.parametrize(
    ("param", "message"),
    [
        (torch.ones(2, dtype=torch.complex64), "real and imaginary"),
        (torch.ones(2, dtype=torch.int64), "floating-point"),
        (torch.eye(2).to_sparse(), "to_dense"),
    ],
)
def test_unsupported_parameters_are_refused_by_name(param, message):
    with pytest.raises(TypeError, match=f"parameter 'w'.*{message}"):
        SPS([("w", param)], lr=0.1)


@pytest.mark.parametrize(
    ("group", "error", "message"),
    [
        (lambda w: {"prox": "group_laso"}, ValueError, "did you mean 'group_lasso'"),
        (lambda w: {"prox": "l1", "wieght": 1}, ValueError, "its options are: weight"),
        (lambda w: {"prox": prox.L1(1), "weight": 2}, ValueError, "unknown options"),
        (lambda w: {"prox": prox.L1}, TypeError, r"pass L1\(...\)"),
        (lambda w: {"params": [w]}, TypeError, 'with the key "prox"'),
        (lambda w: prox.L1(1), TypeError, 'with the key "prox"'),
        (lambda w: {"params": [w.detach()], "prox": prox.L1(1)}, ValueError, "does not hold"),
        (lambda w: {"params": [w, w[0]], "prox": prox.L1(1)}, ValueError, r"entry 1, shape \(6,\)"),
        (lambda w: {"params": iter([]), "prox": prox.L1(1)}, ValueError, "used up"),
        (lambda w: {"params": "weight", "prox": prox.L1(1)}, TypeError, "list of tensors"),
        (lambda w: {"prox": prox.Nuclear(1)}, ValueError, "biases too"),
        (lambda w: {"prox": prox.SecondOrderCone(), "joint": False}, ValueError, "always joint"),
    ],
)
def test_a_wrong_regularizer_leaves_no_trace(group, error, message):
    model, optimizer = setup()
    train(model, optimizer, range(3))
    with pytest.raises(error, match=message):
        optimizer.add_regularizer(group(model[0].weight))
    train(model, optimizer, range(3, 6))
    assert_identical(weights(model), weights(train(*setup(), range(6))))


def test_regularizers_come_as_a_list_and_not_to_dseg():
    with pytest.raises(TypeError, match="must be a list of dicts"):
        SPS([ones(2)], lr=0.1, regularizers={"prox": prox.L1(1)})
    with pytest.raises(TypeError, match="Use SPS"):
        DSEG([ones(2)], lr=0.1).add_regularizer({"prox": prox.L1(1)})


@pytest.mark.parametrize(
    "group",
    [
        lambda model: {"params": [ones(2)], "lr": -1},
        lambda model: {"params": [ones(2)], "weight_decay": 1},
        lambda model: {"params": [ones(2), torch.ones(2, dtype=torch.int32)]},
        lambda model: {"params": [ones(2), model[0].bias]},
    ],
)
def test_a_wrong_parameter_group_leaves_no_trace(group):
    model, optimizer = setup()
    train(model, optimizer, range(3))
    before = snapshot(optimizer)
    with pytest.raises((TypeError, ValueError)):
        optimizer.add_param_group(group(model))
    assert len(optimizer.state) == 4
    assert_identical(snapshot(optimizer), before)


def test_insisting_on_kernels_says_what_stands_in_the_way():
    with pytest.raises(RuntimeError, match="fused=True, but there are no kernels for meta"):
        SPS([ones(2, device="meta")], lr=0.1, fused=True)
    gappy = torch.ones(4, 4)[:, ::2].requires_grad_()
    gappy.grad = torch.ones(4, 2)
    with pytest.raises(RuntimeError, match=r"gaps in memory.*fused=None"):
        SPS([gappy], lr=0.25, fused=True).step()
    assert gappy.eq(1).all()
    lenient = SPS([gappy], lr=0.25)
    lenient.step()
    assert gappy.eq(0.75).all()
    assert not lenient.uses_kernels
    assert setup()[1].uses_kernels


def test_two_tensors_over_one_memory_are_refused():
    first = ones(3)
    second = nn.Parameter(first.data)
    first.grad = second.grad = torch.ones(3)
    with pytest.raises(ValueError, match="same memory"):
        SPS([first, second], lr=0.1).step()
    assert first.eq(1).all()


@METHODS
@PATHS
@pytest.mark.parametrize("steps", [2, 3])
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_check_finite_raises_before_anything_moves(method, fused, steps, value):
    model, optimizer = setup(method, fused=fused, check_finite=True)
    train(model, optimizer, range(steps))
    before = snapshot(optimizer)
    model[2].bias.grad[1] = value
    with pytest.raises(FloatingPointError, match="parameter 3 of group 0 is not finite"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)


def test_check_finite_accepts_huge_and_empty_gradients():
    params = [ones(2, dtype=torch.float16), ones(2, dtype=torch.float64), ones(0)]
    for param in params:
        param.grad = torch.full_like(param, torch.finfo(param.dtype).max)
    SPS(params, lr=1e-3, check_finite=True).step()
    assert params[0][0].item() == pytest.approx(1 - 65.504, rel=1e-3)


class Flaky:
    """A prox that spoils its argument and raises, while it is told to."""

    fault = None

    def __call__(self, x, tau):
        if self.fault:
            x.fill_(math.nan)
            raise self.fault
        return x.clamp(min=0)


@METHODS
@PATHS
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("absent_at_first", [False, True])
def test_an_exception_in_a_prox_loses_nothing(method, fused, dtype, absent_at_first):
    def run(faults):
        (model, optimizer), flaky = setup(method, dtype, fused=fused), Flaky()
        optimizer.add_regularizer({"params": [model[2].weight], "prox": flaky})
        train(model, optimizer, range(2))
        if absent_at_first:
            model[0].weight.grad = model[2].weight.grad = None
        optimizer.step()
        loss_on(model, 3).backward()
        before = snapshot(optimizer)
        for flaky.fault in faults:
            for call in (optimizer.step, optimizer.finalize, optimizer.solution().__enter__):
                with pytest.raises(flaky.fault):
                    call()
                assert_identical(snapshot(optimizer), before)
        flaky.fault = None
        optimizer.step()
        return weights(train(model, optimizer, range(4, 6)))

    assert_identical(run([ArithmeticError, KeyboardInterrupt]), run([]))


def test_what_the_exit_from_solution_would_undo_is_refused():
    model, optimizer = setup()
    train(model, optimizer, range(3))
    before = snapshot(optimizer)
    with optimizer.solution():
        for call in (optimizer.step, optimizer.finalize, lambda: optimizer.load_state_dict(before)):
            with pytest.raises(RuntimeError, match="Leave the block first"):
                call()
    assert_identical(snapshot(optimizer), before)


def test_residual_needs_a_gradient_and_a_known_kind():
    _, optimizer = setup()
    with pytest.raises(RuntimeError, match=r"backward\(\) first"):
        optimizer.residual()
    with pytest.raises(ValueError, match='"R" or "G"'):
        optimizer.residual("r")


@PATHS
def test_a_resized_parameter_needs_its_state_dropped(fused):
    w = ones(1)
    optimizer = SPS([w], lr=0.25, fused=fused)
    w.grad = torch.ones(1)
    optimizer.step()
    optimizer.step()
    w.data, w.grad = torch.ones(3), torch.ones(3)
    with pytest.raises(RuntimeError, match=r"del optimizer\.state"):
        optimizer.step()
    del optimizer.state[w]
    optimizer.step()
    assert w.tolist() == [0.75] * 3


@pytest.mark.parametrize("edit", ["remove", "flatten"])
def test_a_regularizer_does_not_slide_onto_another_tensor(edit):
    model = network()
    group = {"params": [model[0].weight], "prox": prox.L1(1)}
    optimizer = SPS(model.parameters(), lr=0.1, regularizers=[group])
    optimizer.param_groups[0]["params"][:1] = [ones(30)] if edit == "flatten" else []
    with pytest.raises(RuntimeError, match="removed from param_groups or flattened"):
        train(model, optimizer, [0])
