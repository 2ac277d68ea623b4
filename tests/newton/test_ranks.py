"""Two gloo processes against one. They start once, run every case, and save what happened."""

import copy
import datetime
import functools
import math
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from support.newton_problems import METHODS, flat, for_lbfgs, run, samples
from support.ranks import run_on_two_ranks
from torch import nn
from torch.testing import assert_close

from torch_sps import AdaN

FEATURES, LABELS = samples()
UNEQUAL = [slice(0, 13), slice(13, 60)]
STEPS = 3


def new_model():
    torch.manual_seed(0)
    return nn.Linear(5, 1).double()


def loss(model, rows=slice(None), reduce=torch.mean):
    return reduce(nn.functional.softplus(-LABELS[rows] * model(FEATURES[rows])[:, 0]))


def train(method, rows, *, reduce=torch.mean, model=None, **options):
    model = model or new_model()
    optimizer = method(model.parameters(), **options)
    closure = for_lbfgs(optimizer, lambda: loss(model, rows, reduce))
    losses = torch.stack([optimizer.step(closure) for _ in range(STEPS)])
    return torch.cat([flat(model.parameters()), losses])


def outcome_of(rank, fault, guilty, good_calls):
    """The error of a step that goes wrong on one rank, and whether all is well afterwards."""
    model, calls = new_model(), []
    optimizer = AdaN(model.parameters(), process_group=dist.group.WORLD)

    def closure():
        calls.append(1)
        if rank != guilty or len(calls) <= good_calls:
            return loss(model)
        if fault == "raises":
            raise KeyError("no such batch")
        return loss(model) * math.nan

    error = error_of(lambda: optimizer.step(closure))
    unchanged = torch.equal(flat(model.parameters()), flat(new_model().parameters()))
    run(optimizer, lambda: loss(model), STEPS)
    return error, unchanged, flat(model.parameters())


def error_of(action):
    try:
        action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


FAULTS = [(f, guilty, calls) for f in ("raises", "nan") for guilty in (0, 1) for calls in (0, 2)]


def cases(rank):
    from torch.distributed.tensor import DeviceMesh, Shard, distribute_tensor

    world, rows = {"process_group": dist.group.WORLD}, UNEQUAL[rank]
    weighted = {**world, "shard_size": rows.stop - rows.start}
    for method in METHODS:
        for solver in ("auto", "cg"):
            yield (method.__name__, solver), train(method, rows, solver=solver, **weighted)
    for name, seconds in (("solve", None), ("one clock", 1e9 * rank)):
        model = new_model()
        optimizer = AdaN(model.parameters(), **weighted)
        result = optimizer.solve(functools.partial(loss, model, rows), max_seconds=seconds)
        yield name, (result.status, result.steps, result.loss, loss(model).item())
    yield "equal", train(AdaN, slice(rank, None, 2), **world)
    yield "sums", train(AdaN, rows, reduce=lambda losses: losses.sum() / 30, **world)
    yield "empty", train(AdaN, slice(0, 60 * rank), **world, shard_size=60 * rank)
    yield (
        "ddp",
        train(AdaN, rows, model=nn.parallel.DistributedDataParallel(new_model()), **weighted),
    )
    other_start = new_model()
    other_start.bias.data += rank
    yield "other start", train(AdaN, rows, model=other_start, **weighted)
    yield "copied", train(lambda params: copied(AdaN(params, **weighted)), rows)
    for fault in FAULTS:
        yield fault, outcome_of(rank, *fault)

    ddp = nn.parallel.DistributedDataParallel(new_model())
    yield "process_group=", error_of(lambda: train(AdaN, rows, model=ddp))
    yield "on every rank", error_of(lambda: train(AdaN, rows, **world, shard_size=rank or None))
    other_shape = nn.Linear(5, 1, bias=bool(rank)).double()
    yield "same parameters", error_of(lambda: train(AdaN, rows, model=other_shape, **world))
    sharded = distribute_tensor(torch.ones(4), DeviceMesh("cpu", [0, 1]), [Shard(0)])
    yield "DTensor", error_of(lambda: AdaN([nn.Parameter(sharded)]))


def copied(optimizer):
    same_parameters = {id(param): param for param in optimizer.param_groups[0]["params"]}
    return copy.deepcopy(optimizer, same_parameters)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_on_two_ranks(__file__, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_unequal_shards_give_the_run_of_one_process(ranks, method, solver):
    first, second = (results[method.__name__, solver] for results in ranks)
    assert torch.equal(first, second)
    assert_close(first, train(method, slice(None), solver=solver), rtol=0, atol=1e-10)


@pytest.mark.parametrize("case", ["equal", "sums", "empty", "ddp", "other start", "copied"])
def test_other_ways_to_split_the_data(ranks, case):
    assert torch.equal(ranks[0][case], ranks[1][case])
    assert_close(ranks[0][case], train(AdaN, slice(None)), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("name", "status"), [("solve", "tolerance"), ("one clock", "running")])
def test_solve_ends_together_with_the_loss_of_all_the_data(ranks, name, status):
    ending, _, reported, whole = ranks[0][name]
    assert ranks[0][name] == ranks[1][name] and ending == status
    assert reported == pytest.approx(whole, rel=1e-12)


@pytest.mark.parametrize("case", FAULTS, ids=str)
def test_a_failure_on_one_rank_is_an_error_on_all_and_changes_nothing(ranks, case):
    fault, guilty, _ = case
    for rank, results in enumerate(ranks):
        error, unchanged, afterwards = results[case]
        raised = "KeyError: 'no such batch'" if rank == guilty else f"on rank {guilty}"
        assert ("NotFiniteError" if fault == "nan" else raised) in error
        assert unchanged
        assert_close(afterwards, train(AdaN, slice(None))[:6])


@pytest.mark.parametrize("words", ["process_group=", "on every rank", "same parameters", "DTensor"])
def test_what_cannot_work_is_refused_on_every_rank(ranks, words):
    for results in ranks:
        assert results[words].startswith("ValueError") and words in results[words]


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    limit = datetime.timedelta(minutes=5)
    dist.init_process_group("gloo", (folder / "store").as_uri(), limit, world_size=2, rank=rank)
    torch.save(dict(cases(rank)), folder / f"{rank}.pt")
    dist.destroy_process_group()
