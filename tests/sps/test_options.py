"""The habits of torch.optim: groups, names, hooks, closures, and every kind of gradient."""

import copy

import pytest
import torch
from support.training import (
    METHODS,
    PATHS,
    assert_identical,
    batch,
    loss_on,
    network,
    regularizers,
    setup,
    solution_of,
    train,
    weights,
)
from torch import nn

from torch_sps import SPS, prox


def scalar(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


@PATHS
def test_each_group_uses_its_own_options(fused):
    x, y = scalar(1.0), scalar(1.0)
    adversary = {"params": [y], "lr": 0.2, "rho": 0.3, "scale": 2.0, "maximize": True}
    optimizer = SPS(
        [{"params": [x], "name": "x", "weight_decay": 0.0}, adversary], 0.1, fused=fused
    )
    seen = []
    for _ in range(2):
        optimizer.zero_grad()
        (x * y).backward()
        optimizer.step()
        seen += [x.item(), y.item()]
    assert seen == pytest.approx([0.9, 1.6, 1 - 0.1 * 1.6, 1 + 0.4 * 0.9])


def test_a_closure_is_called_once_and_its_loss_returned():
    (model, optimizer), losses = setup(), []

    def closure():
        optimizer.zero_grad()
        losses.append(loss_on(model, len(losses)))
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert all(optimizer.step(closure) is losses[-1] for _ in range(4))
    assert_identical(weights(model), weights(train(*setup(), range(4))))


def test_named_parameters_serve_groups_and_regularizers():
    model = network()
    matrices = [(name, p) for name, p in model.named_parameters() if p.dim() == 2]
    group = {"params": matrices, "prox": "box", "lower": 0.0, "upper": 0.1}
    optimizer = SPS(model.named_parameters(), lr=0.1, regularizers=[group])
    train(model, optimizer, range(4))
    assert optimizer.state_dict()["param_groups"][0]["param_names"] == list(model.state_dict())
    optimizer.finalize()
    assert all(p.min() == 0 and p.max() <= 0.1 for _, p in matrices)


def test_hooks_run_once_and_see_whole_checkpoints():
    (model, optimizer), seen = setup(dtype=torch.bfloat16), []
    optimizer.register_step_pre_hook(lambda *_: seen.append("pre"))
    optimizer.register_step_post_hook(lambda *_: seen.append("post"))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(
        lambda loaded: seen.append(loaded.state[model[0].weight]["z"].dtype)
    )
    train(model, optimizer, range(2))
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == ["pre", "post", "pre", "post", torch.float32]


@METHODS
@PATHS
@pytest.mark.parametrize("when", [2, 3])
def test_a_group_added_late_is_like_one_that_had_no_gradient(method, fused, when):
    def run(late):
        model = network()
        penalty = {"params": [model[0].weight], "prox": prox.L1(0.1)}
        first = {"params": model[0].parameters(), "lr": 0.02}
        optimizer = method(model[2].parameters(), lr=0.05, fused=fused)
        model[0].requires_grad_(False)
        for index in range(7):
            if index == (when if late else 0):
                optimizer.add_param_group(first)
                optimizer.add_regularizer(penalty)
            model[0].requires_grad_(index >= when)
            train(model, optimizer, [index])
        assert not torch.equal(model[0].weight, network()[0].weight)
        return solution_of(model, optimizer)

    assert_identical(run(late=True), run(late=False))


@METHODS
@PATHS
def test_frozen_and_unused_parameters_stay_untouched(method, fused):
    model, frozen, unused = network(), torch.full((3,), -1.0), nn.Parameter(torch.ones(3))
    groups = [{"prox": prox.L1(1.0)}, {"prox": prox.NonNegative()}]
    optimizer = method([frozen, *model.parameters(), unused], 0.1, regularizers=groups, fused=fused)
    train(model, optimizer, range(5))
    optimizer.finalize()
    assert frozen.eq(-1).all() and unused.eq(1).all()
    assert optimizer.state[unused] == {"step": 0}


@METHODS
@PATHS
@pytest.mark.parametrize("half", [2, 3])
@pytest.mark.parametrize("absent", [["0.weight"], ["0.bias"], ["0.bias", "2.bias"], "all"])
def test_a_gradient_missing_in_one_half_counts_as_zero(method, fused, half, absent):
    def run(missing):
        model, optimizer = setup(method, torch.float64, fused=fused)
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)
        torch.manual_seed(0)
        for index in range(6):
            for name, param in model.named_parameters():
                param.grad = torch.randn_like(param)
                if index == half and (absent == "all" or name in absent):
                    param.grad = missing(param)
            optimizer.step()
            decay.step()
        return weights(model)

    torch.testing.assert_close(run(lambda _: None), run(torch.zeros_like), atol=1e-13, rtol=0)


@PATHS
def test_a_tied_weight_is_one_variable(fused):
    def run(listed):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(6, 3))
        model[1].weight = model[0].weight
        group = {"params": listed(model), "prox": prox.L1(0.1)}
        optimizer = SPS(listed(model), lr=0.1, regularizers=[group], fused=fused)
        return weights(train(model, optimizer, range(4)))

    with pytest.warns(UserWarning, match="duplicate parameters"):
        twice = run(lambda model: [p for layer in model for p in layer.parameters()])
    assert_identical(twice, run(nn.Module.parameters))


@METHODS
@PATHS
def test_sparse_gradients_act_as_their_dense_form(method, fused):
    def run(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(7, 3, sparse=sparse)
        rows = [{"prox": prox.GroupLasso(0.1, dim=1)}]
        optimizer = method([table.weight], 0.1, regularizers=rows, fused=fused, check_finite=True)
        for index in range(5):
            optimizer.zero_grad()
            table(torch.tensor([index, index, 6])).square().sum().backward()
            optimizer.step()
        return weights(table), optimizer.residual()

    torch.testing.assert_close(run(sparse=True), run(sparse=False))


@METHODS
@PATHS
def test_accumulated_and_clipped_gradients_are_used_and_left_alone(method, fused):
    def run(parts):
        model, optimizer = setup(method, torch.float64, fused=fused)
        for index in range(5):
            optimizer.zero_grad(set_to_none=parts == 1)
            for x, y in zip(*(t.chunk(parts) for t in batch(index, torch.float64)), strict=True):
                ((model(x) - y).square().mean() / parts).backward()
            assert nn.utils.clip_grad_norm_(model.parameters(), 0.1) > 0.1
            grads = [param.grad.clone() for param in model.parameters()]
            optimizer.step()
            assert_identical([param.grad for param in model.parameters()], grads)
        return weights(model)

    torch.testing.assert_close(run(4), run(1), atol=1e-12, rtol=0)


def test_a_tensor_lr_can_be_changed_in_place():
    w, lr = scalar(1.0), torch.tensor(0.5)
    optimizer = SPS([w], lr=lr)
    w.grad = torch.ones_like(w)
    optimizer.step()
    lr.fill_(0.25)
    optimizer.step()
    assert w.item() == 0.75


@PATHS
def test_a_graph_from_before_the_step_is_noticed(fused):
    model, optimizer = setup(fused=fused)
    loss = loss_on(model, 0)
    train(model, optimizer, [0])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_step_can_sit_in_a_compiled_function():
    model, optimizer = setup()
    step = torch.compile(lambda: optimizer.step(), backend="eager")
    for index in range(4):
        optimizer.zero_grad()
        loss_on(model, index).backward()
        step()
    assert_identical(weights(model), weights(train(*setup(), range(4))))


def test_a_subclass_shares_the_checkpoints_of_its_parent():
    class Logged(SPS):
        def step(self, closure=None):
            return super().step(closure)

    model, optimizer = setup(SPS)
    twin = copy.deepcopy(train(model, optimizer, range(3)))
    logged = Logged(twin.parameters(), lr=1.0, regularizers=regularizers(twin))
    logged.load_state_dict(optimizer.state_dict())
    assert_identical(weights(train(twin, logged, [3])), weights(train(model, optimizer, [3])))
