"""The CUDA back end. Without a GPU it is compiled, linked and loaded, and run on the host."""

import math
import os
import shutil
from types import SimpleNamespace

import pytest
import torch
from support.kernel_problems import KERNELS

from torch_sps import SPS, ProxAdamW, SPSAdam, prox
from torch_sps.foundation import native
from torch_sps.kernels import plan as plans
from torch_sps.kernels import trust

METHODS = [SPS, SPSAdam, ProxAdamW]
on_a_grid = pytest.mark.parametrize("device", ["cuda_on_host", "cuda"], indirect=True)


@pytest.mark.skipif(
    not (shutil.which("nvcc") and torch.version.cuda) or os.environ.get("TORCH_SPS_CUDA") == "0",
    reason="the CUDA module is built only with nvcc and a CUDA build of torch",
)
def test_the_module_was_built_and_registers_its_kernels():
    assert native.why_missing("cuda") is None
    for name in ("look_ahead", "update", "adamw"):
        assert getattr(torch.ops.torch_sps, name).default.has_kernel_for_dispatch_key("CUDA")


def test_many_tensors_share_a_launch(cuda_on_host, monkeypatch):
    monkeypatch.setattr(plans, "ops", lambda: cuda_on_host)
    params = [torch.ones(12) for _ in range(200)]
    for param in params:
        param.grad = torch.ones(12)
    before = cuda_on_host.count_launches()
    SPS(params, lr=0.25, regularizers=[{"prox": "l1"}], fused=True).step()
    assert cuda_on_host.count_launches() - before == 5
    assert torch.cat(params).eq(0.75).all()


def test_a_budgets_launches_are_shared_too(cuda_on_host, monkeypatch):
    monkeypatch.setattr(plans, "ops", lambda: cuda_on_host)

    def launches(op, count):
        params = [torch.randn(8, 8) for _ in range(count)]
        for param in params:
            param.grad = torch.randn(8, 8)
        before = cuda_on_host.count_launches()
        ProxAdamW(params, regularizers=[{"prox": op}], fused=True).step()
        return cuda_on_host.count_launches() - before

    assert launches(prox.NofM(2, 4), 20) == 1
    for op in (prox.Sparsity(0.5), prox.Sparsity(0.5, dim=1)):
        assert launches(op, 20) == launches(op, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_a_float32_gradient_keeps_its_range_and_digits(device, method, dtype):
    def state(fused):
        x = torch.ones(2100, dtype=dtype, device=device, requires_grad=True)
        x.grad_dtype = torch.float32
        optimizer = method([x], lr=1e-6, regularizers=[{"prox": prox.L2Ball(1e3)}], fused=fused)
        for _ in range(4):
            x.grad = torch.logspace(-8, 5, 2100, device=device)
            optimizer.step()
        held = optimizer.state[x]
        return held["exp_avg" if "exp_avg" in held else "z"]

    torch.testing.assert_close(state(True), state(False), rtol=1e-5, atol=0)


def test_indices_beyond_32_bits(cuda_on_host):
    # The memory is reserved but never touched, apart from its last few thousand elements.
    start, size = 2**31, 2**31 + 1500
    try:
        param, grad = (torch.empty(size, dtype=torch.bfloat16) for _ in range(2))
        z = torch.empty(size)
    except RuntimeError:
        pytest.skip("cannot reserve 16 GiB of address space")
    param[start - 5 :], grad[start - 5 :], z[start - 5 :] = 1, 2, 0
    plan = torch.tensor([0, 0, 0, 0, -1, -1, 1, 1, 1, 1], dtype=torch.float64)
    rates = [0.25, 0.25, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0]
    cuda_on_host.start_at_element(start)
    try:
        cuda_on_host.look_ahead([param], [z], [grad], [], plan, rates, [], [])
    finally:
        cuda_on_host.start_at_element(0)
    assert param[start - 5 :].tolist() == [1.0] * 5 + [0.5] * 1500
    assert z[start - 5 :].tolist() == [0.0] * 5 + [1.0] * 1500


# As [outer, across, kept, run]: rows, columns, a convolution's filters and inputs, and odd ones.
LAYOUTS = [(1, 1, 3000, 2), (1, 1, 1000, 9), (1, 1, 300, 64), (1, 1, 20, 147), (1, 1, 5, 4608)]
LAYOUTS += [(1, 300, 256, 1), (1, 3000, 4, 1), (1, 150, 64, 9), (1, 1, 1, 70_001), (3, 40, 77, 5)]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_a_warp_reads_neighbouring_memory_however_short_the_slices(cuda_on_host, layout):
    loads = torch.tensor(cuda_on_host.trace_reduction(*layout))
    assert loads.min() >= 0, "each element is read, and once"
    # Memory moves in sectors of 32 bytes, once for each load of a warp that touches them.
    sectors = torch.arange(len(loads)) // 8
    moved = len((loads * len(loads) + sectors).unique())
    assert moved <= 1.3 * len(loads) / 8


def stepped(device, method, shape, regularizers, fused=True, offset=0, dtype=torch.float32):
    """The parameter and state after four steps, with the gradient `offset` into its memory."""
    start, *gradients = torch.randn(5, *shape, generator=torch.Generator().manual_seed(0))
    x = start.to(device, dtype, copy=True)
    optimizer = method([x], lr=0.1, regularizers=[{"prox": op} for op in regularizers], fused=fused)
    for gradient in gradients:
        x.grad = x.new_empty(offset + x.numel())[offset:].view(shape).copy_(gradient)
        optimizer.step()
    return x, optimizer.state_dict()["state"]


@on_a_grid
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_every_tiling_is_right_and_alignment_changes_no_bit(device, method, layout):
    # DDP's gradients are views at any offset into a bucket, and move when it rebuilds the buckets.
    weight = math.sqrt(layout[1] * layout[3])
    case = device, method, layout, [prox.GroupLasso(weight, dim=(1, 3)), prox.L1(0.1)]
    aligned = stepped(*case)
    torch.testing.assert_close(aligned, stepped(*case, fused=False), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(aligned, stepped(*case, offset=1), rtol=0, atol=0)


@on_a_grid
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sizes", [[1] * 700 + [30_000], [20_000, 9_000]], ids=["skewed", "long"])
def test_index_groups_of_any_size(device, method, sizes):
    groups = [part.tolist() for part in torch.randperm(sum(sizes) + 4)[4:].split(sizes)]
    case = device, method, (sum(sizes) + 4,), [prox.GroupLasso(5.0, groups=groups)]
    ours, plain = (stepped(*case, fused, dtype=torch.float64) for fused in (True, False))
    torch.testing.assert_close(ours, plain)


def test_correct_kernels_pass_the_first_use_check(device):
    random_state = torch.get_rng_state()
    for method in METHODS:
        assert trust.disagreement(torch.device(device), method) is None
    assert torch.equal(torch.get_rng_state(), random_state)


def test_the_first_use_check_reaches_every_kernel(cuda_on_host, monkeypatch):
    monkeypatch.setattr(plans, "ops", lambda: cuda_on_host)
    cuda_on_host.count_kinds_launched()
    for method in METHODS:
        trust.disagreement(torch.device("cpu"), method)
    assert cuda_on_host.count_kinds_launched() == KERNELS


def skip_the_update(*arguments):
    pass


def fail_to_launch(*arguments):
    raise RuntimeError("no kernel image is available")


@pytest.mark.parametrize(
    ("update", "message"), [(skip_the_update, "are off by"), (fail_to_launch, "no kernel image")]
)
def test_faulty_kernels_give_way_to_the_plain_path(update, message, monkeypatch):
    faulty = SimpleNamespace(
        look_ahead=torch.ops.torch_sps.look_ahead, update=SimpleNamespace(default=update)
    )
    monkeypatch.setattr(plans, "ops", lambda: faulty)
    monkeypatch.setattr(trust, "_UNPROVEN", ("cpu",))
    monkeypatch.setattr(trust, "_verdicts", {})
    monkeypatch.setattr(native, "_warned", set())
    x = torch.ones(3)
    optimizer = SPS([x], lr=0.25)
    x.grad = torch.ones(3)
    with pytest.warns(RuntimeWarning, match=message):
        optimizer.step()
    x.grad = torch.full_like(x, 2.0)
    optimizer.step()
    assert x.tolist() == [0.5] * 3
    assert not optimizer.uses_kernels


def test_an_interrupted_check_is_made_again(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    update = SimpleNamespace(default=interrupt)
    faulty = SimpleNamespace(look_ahead=torch.ops.torch_sps.look_ahead, update=update)
    monkeypatch.setattr(plans, "ops", lambda: faulty)
    monkeypatch.setattr(trust, "_UNPROVEN", ("cpu",))
    monkeypatch.setattr(trust, "_verdicts", {})
    with pytest.raises(KeyboardInterrupt):
        trust.why_unavailable(torch.device("cpu"), SPS)
    update.default = skip_the_update
    assert "are off by" in trust.why_unavailable(torch.device("cpu"), SPS)
