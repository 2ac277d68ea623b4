"""A sparse checkpoint keeps its zeros while it is fine-tuned, or pruned further."""

import copy

import pytest
import torch
from support.training import assert_identical, through_a_file
from torch import nn

from torch_sps import ProxAdamW, prox, pruning


def sparse(op=None):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(40, 20), nn.Tanh(), nn.Linear(20, 1)).double()
    model[0].weight.data = (op or prox.Sparsity(0.8))(model[0].weight.data, 1.0)
    nn.init.zeros_(model[0].bias)
    return model


def steps(model, optimizer, count, first=0):
    """Yields the number of zeros in the first matrix after each."""
    for step in range(first, first + count):
        x = torch.randn(16, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        (model(x)[:, 0] - x[:, 0]).square().mean().backward()
        optimizer.step()
        yield int((model[0].weight == 0).sum())


@pytest.mark.parametrize("fused", [False, True])
def test_under_its_masks_a_model_trains_as_adamw_with_masked_gradients_does(fused):
    ours, theirs = sparse(), sparse()
    (group,) = pruning.keep_zeros(ours)
    optimizer = ProxAdamW(ours.parameters(), 0.01, regularizers=[group], fused=fused)
    theirs[0].weight.register_hook((theirs[0].weight != 0).mul)
    assert set(steps(ours, optimizer, 40)) == {640}
    assert set(steps(theirs, torch.optim.AdamW(theirs.parameters(), 0.01), 40)) == {640}
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_a_masks_zeros_stay_and_count_towards_a_budget():
    model = sparse()
    zeros, budget = model[0].weight == 0, {"params": ["0.weight"], "prox": prox.Sparsity(0.9)}
    groups = [{**budget, "ramp": (5, 30)}, *pruning.keep_zeros(model, by_name=True)]
    counts = list(steps(model, ProxAdamW(model.named_parameters(), 0.05, regularizers=groups), 60))
    assert counts == sorted(counts) and (counts[0], counts[29], counts[-1]) == (640, 720, 720)
    assert not model[0].weight[zeros].any()


# What the checkpoint meets, the budget, and the zeros of each.
RAMPS = [
    (prox.Sparsity(0.8), prox.Sparsity(0.9), 640, 720),
    (prox.Sparsity(0.25, dim=0), prox.Sparsity(0.75, dim=0), 200, 600),
    (prox.NofM(3, 4), prox.NofM(1, 4), 200, 600),
    (prox.Sparsity(0.9), prox.Sparsity(0.5), 400, 400),
    (prox.Sparsity(1.0), prox.Sparsity(0.5), 0, 400),  # a new layer, which has not been pruned
]


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(("met", "op", "first", "last"), RAMPS, ids=str)
def test_a_ramp_starts_from_the_zeros_that_are_there(met, op, first, last, fused):
    def optimizer_for(model):
        group = {"params": [model[0].weight], "prox": op, "ramp": (2, 10)}
        return ProxAdamW(model.parameters(), 1e-3, regularizers=[group], fused=fused)

    model = sparse(met)
    optimizer = optimizer_for(model)
    counts = list(steps(model, optimizer, 6))
    assert counts[:2] == [first, first]
    assert 0 <= counts[5] - (first + (last - first) * 7 / 8) < 20  # half way, to a slice
    resumed = copy.deepcopy(model)
    again = optimizer_for(resumed)
    again.load_state_dict(through_a_file(optimizer.state_dict()))
    assert list(steps(resumed, again, 4, 6)) == (counts := list(steps(model, optimizer, 4, 6)))
    assert counts[-1] == last
    assert_identical(resumed.state_dict(), model.state_dict())


def test_a_ramp_on_channels_starts_there_too():
    model = sparse(prox.Sparsity(0.25, dim=1))
    groups = pruning.channels(model, torch.randn(2, 40).double(), 0.5, ramp=(3, 6))
    counts = list(steps(model, ProxAdamW(model.parameters(), regularizers=groups), 6))
    assert (counts[0], counts[-1]) == (200, 400)


def test_mistakes_are_named():
    with pytest.warns(UserWarning, match="Load the sparse weights first"):
        assert pruning.keep_zeros(nn.Linear(3, 2)) == []
    with pytest.raises(ValueError, match="weight != 0"):
        prox.Mask(torch.randn(3))


def test_a_second_ramp_starts_where_the_first_ended_and_a_new_run_where_its_weights_are():
    model = sparse(prox.Sparsity(0.0))
    group = {"params": [model[0].weight], "prox": prox.Sparsity(0.9), "strength": 0.5}
    optimizer = ProxAdamW(model.parameters(), regularizers=[{**group, "ramp": (0, 2)}])
    assert list(steps(model, optimizer, 3))[-1] == 360
    optimizer.regularizer_groups[0].update(strength=1.0, ramp=(5, 6))
    assert list(steps(model, optimizer, 3)) == [360, 360, 720]
    model[0].reset_parameters()
    optimizer.state.clear()
    assert list(steps(model, optimizer, 1)) == [0]
