"""What the other tests here check on mocks, on a real device. None of these has ever run."""

import pytest
import torch

from torch_sps import SPS, ProxAdamW, SPSAdam, prox

pytestmark = [
    pytest.mark.parametrize("device", ["cuda"], indirect=True),
    pytest.mark.parametrize("method", [SPS, SPSAdam, ProxAdamW]),
]


def build(method, regularizers, device, **options):
    x = torch.linspace(-1, 1, 50_000, device=device).view(200, 250).clone().requires_grad_()
    x.grad = x.detach().cos()
    return x, method([x], lr=0.01, regularizers=[{"prox": op} for op in regularizers], **options)


@pytest.mark.parametrize("index", range(max(torch.cuda.device_count(), 1)))
def test_on_a_side_stream_of_any_device_without_synchronizing(device, method, index):
    def train(fused):
        regularizers = [prox.L1(0.1), prox.GroupLasso(0.1, dim=0)]
        x, optimizer = build(method, regularizers, f"{device}:{index}", fused=fused)
        for _ in range(16):  # early steps read a few numbers back, and later ones only seldom
            optimizer.step()
        torch.cuda.synchronize(index)
        with torch.cuda.stream(torch.cuda.Stream(index)), torch.cuda.device(0):
            torch.cuda.set_sync_debug_mode("error" if fused else "default")
            try:
                for _ in range(5):
                    x.grad = x.detach().cos()
                    optimizer.step()
            finally:
                torch.cuda.set_sync_debug_mode("default")
        torch.cuda.synchronize(index)
        return x

    torch.testing.assert_close(train(True), train(False))


@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
def test_capture_is_refused(device, method):
    _, optimizer = build(method, [prox.L1(0.1)], device)
    optimizer.step()
    refusal = pytest.raises(RuntimeError, match="cannot be captured")
    with torch.cuda.graph(torch.cuda.CUDAGraph()), refusal:
        optimizer.step()


def test_tf32_leaves_the_spectral_ball_exact(device, method, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
    x, optimizer = build(method, [prox.SpectralBall(1.0)], device)
    optimizer.step()
    optimizer.step()
    optimizer.finalize()
    assert torch.linalg.matrix_norm(x.double(), 2) <= 1 + 2e-5
