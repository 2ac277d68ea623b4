"""TF32 and autocast are for the model, and must not reach an operator."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sps import SPS, AdaN, GaussNewton, ProjectiveSplitting, ProxAdamW, SPSAdam, prox
from torch_sps.foundation.precision import full_precision

backends, aten = torch.backends, torch.ops.aten
SWITCHES = {
    "none": lambda: None,
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "for cuda": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "for mkldnn": lambda: setattr(backends.mkldnn.matmul, "fp32_precision", "bf16"),
    "for all": lambda: setattr(backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def _default_switches():
    yield
    torch.set_float32_matmul_precision("highest")
    for level in (backends, backends.cuda.matmul, backends.mkldnn.matmul):
        level.fp32_precision = "none"


def readings():
    """What each switch says. torch refuses to read the older ones after some uses of the newer."""
    found = [m.fp32_precision for m in (backends, backends.cuda.matmul, backends.mkldnn.matmul)]
    for read in (torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("refused")
    return found


class TensorCores(TorchDispatchMode):
    """Multiplies matrices as a GPU does: under TF32, with ten bits of each factor."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        multiplies = op.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.baddbmm)
        tf32 = backends.cuda.matmul.fp32_precision == "tf32"
        if multiplies and tf32 and args[0].dtype == torch.float32:
            factors = [(x.view(torch.int32) + 0x1000 & -0x2000).view(x.dtype) for x in args[-2:]]
            args = (*args[:-2], *factors)
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("switch", SWITCHES)
def test_the_block_is_exact_and_puts_every_switch_back(switch):
    SWITCHES[switch]()
    before = readings()
    with pytest.raises(KeyboardInterrupt), full_precision("cuda"):
        inside = readings()
        raise KeyboardInterrupt
    assert set(inside[1:3]) <= {"none", "ieee"}
    assert inside[3:] == ["highest", False]
    assert readings() == before


def test_an_inherited_switch_goes_on_inheriting():
    backends.fp32_precision = "tf32"
    with full_precision("cuda"):
        pass
    backends.fp32_precision = "ieee"
    assert backends.cuda.matmul.fp32_precision == "ieee"


def test_autocast_stops_at_the_block():
    x = torch.ones(2, 2)
    with torch.autocast("cpu"):
        with full_precision("cpu"):
            assert (x @ x).dtype == torch.float32
        assert (x @ x).dtype == torch.bfloat16


@pytest.mark.parametrize("method", [SPS, SPSAdam, ProxAdamW])
@pytest.mark.parametrize("op", [prox.SpectralBall(1.0), prox.Nuclear(2.0)], ids=repr)
def test_tf32_changes_no_bit_of_a_run(method, op):
    start, gradient = torch.randn(2, 20, 30)

    def train():
        x = start.clone().requires_grad_()
        optimizer = method([x], lr=0.1, regularizers=[{"prox": op}])
        for _ in range(4):
            x.grad = gradient.clone()
            optimizer.step()
        optimizer.finalize()
        return x.detach(), start @ start.T

    exact = train()
    torch.set_float32_matmul_precision("high")
    with TensorCores():
        ours, product = train()
    assert torch.equal(ours, exact[0])
    assert (product - exact[1]).abs().max() > 1e-4


@pytest.mark.parametrize("method", [AdaN, GaussNewton, ProjectiveSplitting])
def test_a_solver_does_not_take_tf32s_rounding_for_a_solution(method):
    inputs, targets = torch.randn(200, 10), torch.randn(200, 3)
    best, x = torch.linalg.lstsq(inputs.double(), targets.double()).solution, torch.zeros(10, 3)

    def closure():
        residuals = inputs @ x - targets
        return residuals if method is GaussNewton else residuals.square().mean()

    torch.set_float32_matmul_precision("high")
    with TensorCores():
        assert method([x.requires_grad_()]).solve(closure).solved
    assert (x - best).abs().max() < 2e-6 and torch.get_float32_matmul_precision() == "high"
