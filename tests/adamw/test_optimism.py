"""The optimistic step, against its formula and on the game that needs it."""

import numpy as np
import pytest
import torch
from support.training import PATHS

from torch_sps import ProxAdamW, prox


@PATHS
@pytest.mark.parametrize("amsgrad", [False, True])
def test_it_is_the_forward_reflected_step_on_adams_direction(fused, amsgrad):
    x, *gradients = np.random.default_rng(0).normal(size=(21, 150))
    ours, box = torch.tensor(x), [{"prox": prox.Box(-1.0, 1.0)}]
    options = {"amsgrad": amsgrad, "fused": fused, "regularizers": box}
    optimizer = ProxAdamW([ours], 0.1, (0.5, 0.9), optimism=2.0, **options)
    m = v = peak = former = 0
    for k, g in enumerate(gradients, 1):
        m, v = 0.5 * m + 0.5 * g, 0.9 * v + 0.1 * g**2
        peak = np.maximum(peak * amsgrad, v)
        u = m / (1 - 0.5**k) / (np.sqrt(peak / (1 - 0.9**k)) + 1e-8)
        x, former = (0.999 * x - 0.1 * (3 * u - 2 * former)).clip(-1, 1), u
        ours.grad = torch.tensor(g)
        optimizer.step()
        np.testing.assert_allclose(ours, x, rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_it_damps_a_bilinear_game():
    def distance(optimism):
        x, y = torch.ones(1), torch.ones(1)
        players = [{"params": [x]}, {"params": [y], "maximize": True}]
        optimizer = ProxAdamW(players, 0.05, (0.0, 0.999), weight_decay=0, optimism=optimism)
        for _ in range(1000):
            x.grad, y.grad = y.clone(), x.clone()
            optimizer.step()
        return torch.hypot(x, y)

    assert distance(1.0) < 0.1 and distance(0.0) > 1.5


def test_an_optimism_that_momentum_cancels_draws_a_warning():
    with pytest.warns(RuntimeWarning, match=r"lags, 9, .*betas=\(0, 0.999\)"):
        ProxAdamW([torch.ones(1)], optimism=1.0)
    with pytest.raises(ValueError, match="optimism must be"):
        ProxAdamW([torch.ones(1)], optimism=-1.0)


def test_a_checkpoint_without_it_leaves_it_as_it_is():
    x = torch.ones(1)
    optimizer = ProxAdamW([x], betas=(0.0, 0.99), optimism=1.0)
    optimizer.load_state_dict(ProxAdamW([x], betas=(0.0, 0.99)).state_dict())
    assert optimizer.param_groups[0]["optimism"] == 1
