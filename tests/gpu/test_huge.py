"""A tensor with more entries than 32 signed bits can count. On the CPU a small one stands in."""

import gc

import pytest
import torch

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

BLOCK = (3, 1000)  # its size divides no power of two, so an index that wraps finds another value
REPEATS = {"cpu": 50, "cuda": 2**31 // 3000 + 2}
# The 16-bit weight and gradient, four float32 buffers of state, and two for the first step.
BYTES_AN_ENTRY = 28


def trained(method, op, repeats, device, fused):
    """Four steps on copies of one block, and the least and the greatest of their results."""
    start, *gradients = torch.randn(5, *BLOCK, generator=torch.Generator().manual_seed(0))
    x = start.to(device, torch.bfloat16).repeat(repeats, 1)
    x.grad = torch.empty_like(x)
    optimizer = method([x], lr=0.25, regularizers=[{"prox": op}], fused=fused)
    for gradient in gradients:
        x.grad.view(repeats, *BLOCK).copy_(gradient.to(x))
        optimizer.step()
    return [extreme.cpu() for extreme in x.view(repeats, *BLOCK).aminmax(dim=0)]


@pytest.mark.parametrize("method", [SPS, SPSAdam, ProxAdamW])
@pytest.mark.parametrize("op", [prox.L1(0.5), prox.GroupLasso(10.0, dim=1)], ids=repr)
def test_every_copy_of_a_block_moves_as_one_alone_does(device, method, op):
    if device == "cuda":
        gc.collect()  # an earlier case's optimizer may hold its state in a cycle
        torch.cuda.empty_cache()
        if torch.cuda.mem_get_info()[0] < BYTES_AN_ENTRY * 2**31:
            pytest.skip(f"needs {2 * BYTES_AN_ENTRY} GiB of free GPU memory")
    extremes = trained(method, op, REPEATS[device], device, fused=True)
    expected = trained(method, op, 1, "cpu", fused=False)
    torch.testing.assert_close(extremes, expected, rtol=0.01, atol=0.01)
