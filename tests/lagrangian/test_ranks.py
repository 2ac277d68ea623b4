"""DDP, FSDP2 and distributed checkpoints, on two gloo processes."""

import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from support import limited
from support.ranks import run_on_two_ranks
from support.sharded_training import load, save
from support.training import assert_identical
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_sps import SPS, Estimate, Lagrangian, prox

STEPS = range(40)


def wrapped(kind, method=torch.optim.AdamW):
    model = limited.network()
    if kind == "ddp":
        model = DistributedDataParallel(model)
    else:
        mesh = init_device_mesh("cpu", (2,))
        for module in (*model[::2], model):
            fully_shard(module, mesh=mesh)
    optimizer = method(model.parameters(), lr=0.01)
    return model, optimizer, limited.game_for(optimizer)


def on_a_rank(rank, folder):
    rows, results = slice(8 * rank, 8 * rank + 8), {}
    results["first"] = limited.train(*wrapped("ddp"), [0], rows)
    for kind in ("ddp", "fsdp"):
        results[kind] = limited.train(*wrapped(kind), STEPS, rows)

    for method, flat in ((torch.optim.AdamW, True), (SPS, False)):
        first, second, place = wrapped("fsdp", method), wrapped("fsdp", method), folder / str(flat)
        limited.train(*first, range(5), rows)
        save(*first[:2], place, flatten_optimizer_state_dict=flat)
        load(*second[:2], place, flatten_optimizer_state_dict=flat)
        results[method.__name__] = [limited.train(*r, range(5, 9), rows) for r in (first, second)]

    model = wrapped("fsdp")[0]  # the value has a forward pass of its own
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    game, x = Lagrangian(optimizer, each=prox.Box(upper=-1.0)), limited.batch(rank)[: 2 + rank]
    for _ in range(3):
        optimizer.zero_grad()
        each = Estimate(model(x)[:, 0], index=torch.arange(len(x)) + 2 * rank)
        game(model(x + 1).square().mean(), each=each).backward()
        optimizer.step()
    units = game._terms["each"].multipliers.units
    return results | {"indexed": game.multipliers["each"], "measured": bool(units.norms.all())}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_on_two_ranks(__file__, tmp_path_factory.mktemp("ranks"))


def test_the_ranks_agree_to_the_bit(ranks):
    assert_identical(*ranks)


def test_sharding_changes_nothing_and_two_halves_act_as_one_batch(ranks):
    torch.testing.assert_close(ranks[0]["fsdp"], ranks[0]["ddp"])
    whole = limited.train(*limited.setup(), [0])
    torch.testing.assert_close(ranks[0]["first"]["estimates"], whole["estimates"])


@pytest.mark.parametrize("method", ["AdamW", "SPS"])
def test_a_distributed_checkpoint_resumes_to_the_bit(ranks, method):
    assert_identical(*ranks[1][method])


def test_each_rank_learns_of_the_others_samples(ranks):
    assert ranks[0]["indexed"].shape == (5,) and ranks[0]["indexed"].min() > 0
    assert ranks[0]["measured"]


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    dist.init_process_group("gloo", f"file://{folder / 'store'}", rank=rank, world_size=2)
    torch.save(on_a_rank(rank, folder), folder / f"{rank}.pt")
    dist.destroy_process_group()
