"""The data of the fairness examples: simulated borrowers, so that nothing is downloaded."""

import torch
from torch.utils.data import TensorDataset

FEATURES = 8


def borrowers(size: int, shares: list[float], shift: float, turn: float) -> TensorDataset:
    """Rows of (features, repays, group). Each group has its share of the rows.

    From one group to the next, the first feature falls by `shift`, and so does repaying. The
    direction that predicts repaying turns by `turn` radians, so no linear rule suits all.
    """
    group = torch.multinomial(torch.tensor(shares), size, replacement=True)
    features = torch.randn(size, FEATURES)
    features[:, 0] -= shift * group
    angle = 0.6 + turn * group
    score = 3 * (features[:, 0] * angle.cos() + features[:, 1] * angle.sin())
    return TensorDataset(features, torch.bernoulli(score.sigmoid()), group)
