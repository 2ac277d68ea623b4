"""state_dict, pickle and deepcopy of SPS, DSEG and SPSAdam."""

import copy
import json
import pickle

import pytest
import torch
from support.training import (
    METHODS,
    PATHS,
    assert_identical,
    network,
    regularizers,
    setup,
    snapshot,
    solution_of,
    through_a_file,
    train,
    weights,
)

from torch_sps import DSEG, SPS, SPSAdam, prox

pytestmark = pytest.mark.filterwarnings("error")


def build(method, dtype, fused, seed=0):
    if method is not DSEG:
        return setup(method, dtype, seed, fused=fused, lr=0.05 + seed)
    model = network(dtype, seed)
    return model, DSEG(model.parameters(), lr=0.05 + seed, fused=fused)


def save(*parts):
    return through_a_file([part.state_dict() for part in parts])


def load(saved, *parts):
    for part, state in zip(parts, saved, strict=True):
        part.load_state_dict(state)
    return parts


@PATHS
@pytest.mark.parametrize("method", [SPS, SPSAdam, DSEG])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_resumes_bit_for_bit_after_any_step(method, dtype, fused):
    original, checkpoints = build(method, dtype, fused), []
    for index in range(4):
        checkpoints.append(save(*original))
        train(*original, [index])
    train(*original, range(4, 6))
    for stop, saved in enumerate(checkpoints):
        resumed = load(saved, *build(method, dtype, fused, seed=1))
        train(*resumed, range(stop, 6))
        assert_identical(snapshot(resumed[1]), snapshot(original[1]))
        assert resumed[1].state[resumed[0][0].weight]["z"].element_size() >= 4


@METHODS
@PATHS
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [30, 31])
def test_one_taken_inside_solution_is_sparse_and_resumes(method, fused, dtype, stop):
    original = build(method, dtype, fused)
    train(*original, range(stop))
    with original[1].solution():
        saved = save(*original)
    assert saved[0]["0.weight"].eq(0).any() and saved[0]["2.weight"].abs().max() <= 0.25
    resumed = load(saved, *build(method, dtype, fused, seed=1))
    for parts in (original, resumed):
        train(*parts, range(stop, 35))
    assert_identical(snapshot(resumed[1]), snapshot(original[1]))


def test_one_taken_inside_solution_warns_if_the_model_is_loaded_last():
    original = setup()
    train(*original, range(4))
    with original[1].solution():
        saved = save(*original)
    model, optimizer = setup()
    load(saved[::-1], optimizer, model)
    with pytest.warns(RuntimeWarning, match="load the model first"):
        train(model, optimizer, range(4, 6))


@METHODS
@PATHS
@pytest.mark.parametrize("stop", [4, 5])
def test_moves_between_the_fused_and_the_plain_path(method, fused, stop):
    original = build(method, torch.float64, fused)
    train(*original, range(stop))
    resumed = load(save(*original), *build(method, torch.float64, not fused))
    assert resumed[1].uses_kernels is not fused
    ends = [weights(train(*parts, range(stop, 10))) for parts in (original, resumed)]
    torch.testing.assert_close(*ends, atol=1e-12, rtol=0)


def test_a_loaded_checkpoint_is_not_written_to():
    parts = setup()
    train(*parts, range(3))
    saved = save(*parts)
    kept = copy.deepcopy(saved)
    ends = [weights(train(*load(saved, *parts), range(3, 6))) for _ in range(2)]
    assert_identical(*ends)
    assert_identical(saved, kept)


CLONES = pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])


@METHODS
@PATHS
@CLONES
@pytest.mark.parametrize("stop", [0, 3])
def test_a_copy_trains_alike_and_apart(method, fused, clone, stop):
    original = build(method, torch.bfloat16, fused)
    original[1].register_step_post_hook(lambda *_: None)  # which pickle could not take
    train(*original, range(stop))
    twin = clone(original)
    for parts in (twin, original):
        train(*parts, range(stop, 6))
    assert_identical(snapshot(twin[1]), snapshot(original[1]))
    assert twin[1].uses_kernels is fused


@CLONES
def test_a_copy_made_inside_solution_is_as_if_finalized(clone):
    original = setup()
    train(*original, range(31))
    with original[1].solution():
        twin = clone(original)
    original[1].finalize()
    assert_identical(solution_of(*twin), solution_of(*original))
    assert_identical(*(weights(train(*parts, range(4))) for parts in (twin, original)))


def with_regularizers(change, method=SPSAdam):
    model = network()
    return method(model.parameters(), 0.1, regularizers=change(regularizers(model))).state_dict()


def edited(change):
    parts = setup()
    train(*parts, range(3))
    saved = parts[1].state_dict()
    change(saved["state"], saved["param_groups"][0])
    return saved


def from_the_future(_, group):
    group["signature"] = json.dumps({"version": 99})


MISFITS = {
    "saved by SPS, not SPSAdam": lambda: with_regularizers(list, SPS),
    r"parameter 0 of group 0 has regularizers \['group_lasso.* there and \['l1": lambda: (
        with_regularizers(lambda groups: groups[1:])
    ),
    r"l1\(weight=0.2\).* there and .*l1\(weight=0.1\)": lambda: with_regularizers(
        lambda groups: [{**groups[0], "prox": prox.L1(0.2)}, *groups[1:]]
    ),
    "as member 0 of 2": lambda: with_regularizers(
        lambda groups: [*groups[:3], {**groups[3], "joint": False}]
    ),
    r"has shape \[6, 5\] there and \[5, 6\] here": lambda: SPSAdam(
        [p.detach().t() for p in network().parameters()]
    ).state_dict(),
    "has 2 parameters, not 4": lambda: SPSAdam(network()[0].parameters()).state_dict(),
    "has 4 parameter groups, not 1": lambda: SPSAdam(
        [{"params": p} for p in network().parameters()]
    ).state_dict(),
    "not the state_dict of a torch_sps": lambda: torch.optim.Adam([torch.ones(1)]).state_dict(),
    "is not the state_dict": lambda: network().state_dict(),
    "it is not the state_dict": lambda: edited(lambda _, group: group.update(signature="{")),
    "version 99 needs a newer": lambda: edited(from_the_future),
    r"lacks the options \['tau'\]": lambda: edited(lambda _, group: group.pop("tau")),
    "lacks its 'dual_1'": lambda: edited(lambda state, _: state[0].pop("dual_1")),
    "lacks its count": lambda: edited(lambda state, _: state[0].pop("step")),
    "'z' that is not a tensor of shape": lambda: edited(lambda state, _: state[3].update(z=1.0)),
}


@pytest.mark.parametrize("message", MISFITS)
def test_one_that_does_not_fit_is_refused_with_nothing_changed(message):
    model, optimizer = setup()
    train(model, optimizer, range(5))
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(MISFITS[message]())
    assert_identical(snapshot(optimizer), before)


def test_the_same_names_in_another_order_are_refused():
    named = [(name, torch.ones(2)) for name in "ab"]
    with pytest.raises(ValueError, match="another order"):
        SPS(named, 0.1).load_state_dict(SPS(named[::-1], 0.1).state_dict())


def test_a_path_is_not_a_checkpoint():
    with pytest.raises(TypeError, match=r"torch\.load first"):
        setup()[1].load_state_dict("optimizer.pt")
