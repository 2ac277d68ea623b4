"""Budgets on two ranks give what one process gives, and never gather a tensor of weights."""

import datetime
import os
from unittest import mock

import torch
import torch.distributed as dist
from support.sharded_cases import LOOPBACK
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor

from torch_sps import ProxAdamW, prox
from torch_sps.pruning._channels import Channels
from torch_sps.pruning._ties import Piece, Role

SHAPES = [(5, 8), (1, 8), (6, 8)]  # uneven, and with an empty shard
PIECES = [
    Piece("", 0, Role.GATE, torch.arange(5)),
    Piece("", 1, Role.GATE, torch.tensor([-1, -1, 0, 1, 2, 3, 4, -1])),
    Piece("", 0, Role.FILTER, torch.arange(-1, 5)),
]
# Each group, and the most entries that it may gather at once.
GROUPS = [
    ({"prox": prox.Sparsity(0.7), "joint": True}, 0),
    ({"prox": prox.Sparsity(0.7)}, 0),
    ({"prox": prox.Sparsity(0.5, dim=1), "joint": True}, 6),
    ({"prox": prox.Sparsity(0.5, dim=0), "joint": True}, 8),
    ({"prox": Channels(5, 2, PIECES)}, 8),
    ({"prox": prox.NofM(2, 4)}, 0),
    ({"prox": prox.Rank(2)}, 48),
    ({"prox": prox.Mask(torch.arange(8) % 3 == 0)}, 48),
]


def train(group, tied, place):
    generator = torch.Generator().manual_seed(0)

    def draw(index, zeros=False):
        values = torch.randn(SHAPES[index], generator=generator, dtype=torch.float64)
        values[1::3, :5] *= not zeros  # from which the ramp starts
        return place(index, values.sign().abs() if tied else values)

    params = [nn.Parameter(draw(index, zeros=index == 2)) for index in range(3)]
    optimizer = ProxAdamW(params, 0.1, regularizers=[{**group, "ramp": (0, 4)}], fused=False)
    for _ in range(6):
        for index, param in enumerate(params):
            param.grad = draw(index)
        optimizer.step()
    return params


def compare_large(place):
    """Shards of 2 and 1 rows, so long that the scales are sampled."""

    def train(op, place):
        generator = torch.Generator().manual_seed(0)
        start, *gradients = torch.randn(4, 3, 200_000, generator=generator, dtype=torch.float64)
        x = nn.Parameter(place(0, start))
        optimizer = ProxAdamW([x], 0.1, regularizers=[{"prox": op}], fused=False)
        for gradient in gradients:
            x.grad = place(0, gradient)
            optimizer.step()
        return x

    for op in (prox.Sparsity(0.5), prox.Sparsity(0.2), prox.Sphere(dim=0), prox.L1Ball(1e5)):
        torch.testing.assert_close(train(op, place).full_tensor(), train(op, lambda _, x: x))


def compare(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    store, timeout = dist.FileStore(str(folder / "store"), 2), datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timeout)
    mesh, gather = init_device_mesh("cpu", (2,)), DTensor.full_tensor
    layouts = [
        lambda index, x: distribute_tensor(x, mesh, [Shard(0)], src_data_rank=None),
        lambda index, x: distribute_tensor(
            x, mesh, [Replicate() if index == 0 else Shard(0)], src_data_rank=None
        ),
    ]
    for group, most in GROUPS:
        for tied, place in ((False, layouts[0]), (True, layouts[0]), (False, layouts[1])):
            with mock.patch.object(
                DTensor, "full_tensor", autospec=True, side_effect=gather
            ) as spy:
                sharded = train(group, tied, place)
            assert all(call.args[0].numel() <= most for call in spy.call_args_list), group
            for found, expected in zip(sharded, train(group, tied, lambda _, x: x), strict=True):
                torch.testing.assert_close(found.full_tensor(), expected, msg=repr((group, tied)))
    compare_large(layouts[0])
    dist.destroy_process_group()
