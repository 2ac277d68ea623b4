"""Runs under `pruning.channels` that earlier releases saved."""

import pickle

import pytest
import torch
from support.saved_channels import FOLDER, INPUTS, build, train

from torch_sps import pruning


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/channels.pickle")), ids=lambda p: p.parent.name
)
def test_the_checkpoint_loads_as_the_pickle_does_and_both_train_on(path):
    pickled, states = pickle.loads(path.read_bytes())
    loaded = build()
    for part, state in zip(loaded, states, strict=True):
        part.load_state_dict(state)
    kept, found = (optimizer.state_dict()["state"] for _, optimizer in (pickled, loaded))
    assert any(state["dual_0"].any() for state in kept.values() if "dual_0" in state)
    for key, state in kept.items():
        torch.testing.assert_close({name: found[key][name] for name in state}, state)
    for model, optimizer in (pickled, loaded):
        train(model, optimizer, 5)
        assert pruning.shrink(model, INPUTS).rest[0].num_features == 5
