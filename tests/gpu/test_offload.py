"""FSDP2 with CPU offload, where shards and mesh are on different devices, and its internals."""

import pytest
import torch
import torch.distributed as dist
from support.mock_device import DEVICE, mock_device
from torch import nn
from torch.distributed import _composable_state
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Shard
from torch.testing._internal.distributed.fake_pg import FakeStore

from torch_sps import ProxAdamW, SPSAdam, prox


@pytest.fixture
def mesh():
    """Of one rank, so that a sharded run must equal an ordinary one."""
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=1)
    yield init_device_mesh("cpu", (1,))
    dist.destroy_process_group()


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("method", [SPSAdam, ProxAdamW])
def test_collectives_get_tensors_on_the_meshs_device(mesh, monkeypatch, method, fused):
    generator = torch.Generator().manual_seed(0)
    start, *gradients = torch.randn(5, 4, 3, dtype=torch.float64, generator=generator)
    regularizers = [{"prox": prox.GroupLasso(0.5, dim=0)}, {"prox": prox.SpectralBall(1.0)}]
    if method is ProxAdamW:
        regularizers.append({"prox": prox.Sparsity(0.5, dim=1)})

    def train(start, gradients):
        x = nn.Parameter(start)
        optimizer = method([x], lr=0.1, regularizers=regularizers, fused=fused, check_finite=True)
        for gradient in gradients:
            x.grad = gradient
            optimizer.step()
        optimizer.finalize()
        return x.detach()

    expected = train(start.clone(), gradients)
    spread = [DTensor.from_local(x, mesh, [Shard(0)]) for x in (start, *gradients)]
    reduced_on = set()
    monkeypatch.setattr(mesh, "_device_type", DEVICE.type)
    monkeypatch.setattr(torch, DEVICE.type, torch.cpu, raising=False)  # counts the devices
    monkeypatch.setattr(dist, "all_reduce", lambda x, *args, **kwargs: reduced_on.add(x.device))
    with mock_device():
        result = train(spread[0], spread[1:]).to_local()
    assert reduced_on == {DEVICE}
    torch.testing.assert_close(result, expected)


@pytest.mark.parametrize("missing", ["_module_state_mapping", "_fsdp_param_group", "fsdp_params"])
def test_a_missing_private_attribute_fails_clearly_and_changes_nothing(mesh, monkeypatch, missing):
    model = fully_shard(nn.Linear(3, 2), mesh=mesh)
    optimizer = SPSAdam(model.parameters(), regularizers=[{"prox": prox.Box(-1e-3, 1e-3)}])
    before = model.weight.to_local().clone()
    state = model._get_fsdp_state()
    with monkeypatch.context() as patch:
        for owner in (_composable_state, state, state._fsdp_param_group):
            for name in {missing, f"{missing}s"} & set(vars(owner)):  # newer torch has several
                patch.delattr(owner, name)
        with pytest.raises(RuntimeError, match=f"internals of FSDP2.*{missing}"):
            optimizer.finalize()
        with pytest.raises(RuntimeError, match="internals of FSDP2"), optimizer.solution():
            pass
    assert torch.equal(model.weight.to_local(), before)
    optimizer.finalize()
    assert model.weight.to_local().abs().max() <= 1e-3 < before.abs().max()
