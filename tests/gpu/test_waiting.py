"""A step must not make the host wait for the device, and must not be captured in a graph."""

import pytest
import torch
from support.mock_device import DEVICE, mock_device
from support.training import assert_identical

from torch_sps import DSEG, SPS, ProxAdamW, SPSAdam, prox

METHODS = [SPS, SPSAdam, ProxAdamW]


def build(method, device, **options):
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(2, 6, 4, 5, generator=generator).to(device)
    params = [value.clone().requires_grad_() for value in values[0]]
    for param, gradient in zip(params, values[1], strict=True):
        param.grad = gradient.clone()
    ops = prox.L1(0.1), prox.GroupLasso(0.1, dim=1), prox.Box(-1, 1)
    return params, method(params, lr=0.1, regularizers=[{"prox": op} for op in ops], **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("check_finite", [False, True])
def test_only_the_finite_check_waits_and_it_waits_once(method, check_finite):
    expected, reference = build(method, "cpu", fused=False)
    for _ in range(20):
        reference.step()
    with mock_device() as device:
        params, optimizer = build(method, DEVICE, check_finite=check_finite)
        for _ in range(16):  # early steps read a few numbers back, and later ones only seldom
            optimizer.step()
        device.waits = 0
        for _ in range(4):
            optimizer.step()
        assert device.waits == 4 * check_finite
        params = [param.detach().cpu() for param in params]
    torch.testing.assert_close(params, expected)


@pytest.mark.parametrize("levels", [3, 10**6], ids=["tied", "distinct"])
def test_a_budget_waits_no_more_often_in_a_larger_model(levels, monkeypatch):
    monkeypatch.setattr("torch_sps.prox.numerics._DEVICE_BATCH", 4000)

    def waits(count):
        values = 1.0 + torch.randperm(count * 9001).remainder(levels).view(count, 9001)
        with mock_device() as device:
            params = [row.to(DEVICE) for row in values]
            for param in params:
                param.grad = torch.ones_like(param)
            budget = {"prox": prox.Sparsity(0.5), "joint": True}
            ProxAdamW(params, regularizers=[budget]).step()
            return device.waits

    assert waits(8) == waits(2)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.complex64], ids=str)
def test_the_finite_check_passes_a_gradient_whose_norm_overflows(dtype):
    x = torch.ones(9, dtype=dtype)
    x.grad = torch.full_like(x, torch.finfo(dtype).max / 2)
    optimizer = ProxAdamW([x], check_finite=True)
    optimizer.step()
    x.grad[3] = torch.nan
    with pytest.raises(FloatingPointError, match="parameter 0"):
        optimizer.step()
    assert optimizer.state[x]["step"] == 1


@pytest.mark.parametrize("method", METHODS)
def test_the_finite_check_names_the_tensor(method):
    with mock_device():
        params, optimizer = build(method, DEVICE, check_finite=True)
        params[4].grad[1, 2] = torch.inf
        with pytest.raises(FloatingPointError, match="parameter 4"):
            optimizer.step()


@pytest.mark.parametrize("method", [*METHODS, DSEG])
def test_a_step_under_capture_is_refused_and_changes_nothing(method, monkeypatch):
    def run(interrupted):
        x = torch.ones(3, requires_grad=True)
        x.grad = torch.tensor([1.0, -2.0, 3.0])
        optimizer = method([x], lr=0.1)
        optimizer.step()
        if interrupted:
            with monkeypatch.context() as patch:
                patch.setattr(optimizer._layout(), "accelerators", {torch.device("cuda", 0)})
                patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
                with pytest.raises(RuntimeError, match="cannot be captured in a CUDA graph"):
                    optimizer.step()
        optimizer.step()
        return [x.detach(), optimizer.state_dict()["state"]]

    assert_identical(run(True), run(False))


@pytest.mark.parametrize("method", METHODS)
def test_capturable_is_refused(method):
    with pytest.raises((TypeError, ValueError), match="outside the CUDA graph"):
        method([torch.ones(3)], lr=0.1, capturable=True)
    method([torch.ones(3)], lr=0.1, capturable=False)
