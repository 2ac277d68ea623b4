"""The spectral ball's shortcut against NumPy's SVD, and its way of unfolding a kernel."""

import numpy as np
import pytest
import torch

from torch_sps import AdaN, prox


def clipped(matrix, radius):
    left, values, right = np.linalg.svd(matrix.double().numpy(), full_matrices=False)
    return left * values.clip(max=radius) @ right


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(30, 200), (200, 30), (40, 40), (1, 9)], ids=str)
@pytest.mark.parametrize("radius", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("excess", [0.9, 1.001, 1.9, 2.5, 1e4])
def test_it_is_the_svd_with_its_values_clipped(dtype, shape, radius, excess):
    x = torch.randn(shape, dtype=dtype)
    x *= excess * radius / torch.linalg.matrix_norm(x, 2).item()
    found, rounding = prox.SpectralBall(radius)(x, 1.0), 100 * torch.finfo(dtype).eps
    assert np.linalg.norm((found.numpy() - clipped(x, radius)) / radius, 2) < rounding
    assert found.equal(x) == (excess < 1) and found.data_ptr() != x.data_ptr()


def test_a_transposed_convolution_is_unfolded_as_by_spectral_norm():
    layer = torch.nn.ConvTranspose2d(16, 3, 2)
    weight = prox.SpectralBall(1.0, dim=1)(10 * layer.weight.detach(), 1.0)
    layer.weight.data.copy_(weight)
    torch.nn.utils.parametrizations.spectral_norm(layer, n_power_iterations=100)
    torch.testing.assert_close(layer.weight, weight)


def test_the_default_axis_is_left_out_of_checkpoints():
    assert prox.SpectralBall(2.0, dim=0)._describe() == "spectral_ball(radius=2.0)"


def test_adan_projects_along_the_same_axis():
    op, target = prox.SpectralBall(1.5, dim=1), torch.randn(4, 3, 2, dtype=torch.float64)
    x = torch.zeros_like(target, requires_grad=True)
    weights = torch.linspace(1, 1.001, 24, dtype=torch.float64).view(4, 3, 2)
    optimizer = AdaN([x], regularizers=[{"prox": op}])
    for _ in range(10):
        optimizer.step(lambda: (weights * (x - target).square()).sum())
    expected = clipped(target.transpose(0, 1).flatten(1), 1.5)
    assert optimizer.converged
    np.testing.assert_allclose(x.detach().transpose(0, 1).flatten(1), expected, atol=2e-3)
