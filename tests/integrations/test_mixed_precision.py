"""autocast and GradScaler."""

import math

import pytest
import torch
from support.training import ALL_METHODS, PATHS, assert_identical, loss_on, setup, train, weights


def train_scaled(model, optimizer, steps, dtype=None, overflow=()):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**8)
    for index in steps:
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            loss = loss_on(model, index)
        scaler.scale(loss * (math.inf if index in overflow else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 2.0 ** (8 - len(overflow))
    return weights(model)


@ALL_METHODS
@PATHS
@pytest.mark.parametrize("overflow", [[0], [2], [3], [3, 4]])
def test_an_overflow_in_either_half_only_drops_its_batch(method, fused, overflow):
    parts = setup(method, fused=fused, check_finite=True)
    kept = [index for index in range(8) if index not in overflow]
    expected = weights(train(*setup(method, fused=fused), kept))
    assert_identical(train_scaled(*parts, range(8), overflow=overflow), expected)


@ALL_METHODS
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_stays_close_to_full_precision(method, dtype):
    mixed = train_scaled(*setup(method), range(21), dtype, overflow=[20])
    error = (mixed - weights(train(*setup(method), range(20)))).abs().max()
    assert 0 < error < 4 * torch.finfo(dtype).eps
