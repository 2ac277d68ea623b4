"""A run under `pruning.channels`, whose checkpoint and pickle are kept for later releases.

`write()`, called with tests/ on the path, writes them for the current format version.
Never replace a released one.
"""

import pickle
from pathlib import Path

import torch
from torch import nn

from torch_sps import ProxAdamW, pruning
from torch_sps.foundation.checkpoint import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "releases" / "saved"
INPUTS = torch.arange(40.0).cos().view(10, 4)


class Network(nn.Module):
    """With a residual sum, a BatchNorm that two sets of channels share, and a sigmoid."""

    def __init__(self):
        super().__init__()
        self.stem, self.branch, self.side = nn.Linear(4, 6), nn.Linear(6, 6), nn.Linear(4, 4)
        self.rest = nn.Sequential(
            nn.BatchNorm1d(10), nn.ReLU(), nn.Linear(10, 8), nn.Sigmoid(), nn.Linear(8, 2)
        )

    def forward(self, x):
        hidden = self.stem(x).relu()
        return self.rest(torch.cat([hidden + self.branch(hidden), self.side(x)], 1))


def build():
    model = Network()
    groups = pruning.channels(model, INPUTS, 0.5, ramp=(0, 8))
    return model, ProxAdamW(model.parameters(), 0.05, regularizers=groups)


def train(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        (model(INPUTS) - INPUTS[:, :2]).square().mean().backward()
        optimizer.step()


def write():
    train(*(parts := build()), 4)
    states = [part.state_dict() for part in parts]
    (FOLDER / f"v{FORMAT_VERSION}" / "channels.pickle").write_bytes(pickle.dumps((parts, states)))
