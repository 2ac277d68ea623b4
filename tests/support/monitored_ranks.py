"""One monitored run, on whole parameters or on shards of them."""

from datetime import timedelta

import torch
import torch.distributed as dist
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

from torch_sps import SPS, SPSAdam, monitor, prox


class Table(dict):
    def add_scalar(self, tag, value, step):
        self[f"{tag} at {step}"] = value


def monitored_run(writer, place=lambda tensor: tensor):
    torch.manual_seed(0)
    start, target = torch.randn(2, 5, 4, dtype=torch.float64)  # five rows split unevenly
    weight = torch.nn.Parameter(place(start))
    ops = (prox.L1(0.2), prox.GroupLasso(0.3, dim=0), prox.L2Ball(1.0))
    for method, options in ((SPSAdam, {}), (SPS, {"single_call": True, "average_from": 2})):
        optimizer = method([weight], 0.01, regularizers=[{"prox": op} for op in ops], **options)
        monitor.attach(optimizer, writer, every=3, prefix=method.__name__)
        for _ in range(7):
            weight.grad = weight.detach() - place(target)
            optimizer.step()
    return writer


def run_rank(rank, folder):
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(minutes=10), world_size=2, rank=rank)
    mesh = init_device_mesh("cpu", (2,))
    table = monitored_run(
        Table() if rank == 0 else None, lambda tensor: distribute_tensor(tensor, mesh, [Shard(0)])
    )
    if rank == 0:
        torch.save(dict(table), folder / "logged.pt")
    dist.destroy_process_group()
