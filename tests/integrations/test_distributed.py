"""DDP, FSDP2 and torch.distributed.checkpoint, on two gloo processes that are started once."""

import itertools

import pytest
import torch
import torch.distributed.checkpoint as dcp
from support import saved_runs
from support import sharded_cases as cases
from support.sharded_training import (
    METHODS,
    STOPS,
    assert_close,
    build,
    load,
    observe,
    save,
    train,
    weights,
)
from support.training import assert_identical

from torch_sps import ProjectiveSplitting

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")

CHECKPOINTS = list(itertools.product(METHODS.values(), STOPS.values()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for method, stop in CHECKPOINTS:
        save(*train(*build(method=method), range(stop)), folder / f"one-{method.__name__}{stop}")
    torch.multiprocessing.spawn(cases.run_cases, (folder,), nprocs=2)
    return folder


@pytest.mark.parametrize("name", cases.CASES)
def test_on_two_ranks(folder, name):
    for rank in range(2):
        outcome = torch.load(folder / f"outcomes-{rank}.pt")[name]
        if outcome != "passed":
            pytest.fail(f"On rank {rank}:\n{outcome}", pytrace=False)


@pytest.mark.parametrize(("method", "stop"), CHECKPOINTS)
def test_dcp_from_two_processes_to_one(folder, method, stop):
    resumed = load(*build(method=method, seed=1), folder / f"two-{method.__name__}{stop}")
    expected = observe(*train(*build(method=method), range(10)))
    assert_close(observe(*train(*resumed, range(stop + 2, 10))), expected)


@pytest.mark.parametrize("emptied", [False, True])
def test_get_state_dict_takes_no_hidden_step(emptied):
    model, optimizer = build()
    if emptied:
        optimizer.state.clear()
    dcp.state_dict.get_state_dict(model, optimizer)
    assert_identical(*(weights(train(*run, range(4))[0]) for run in ((model, optimizer), build())))


@pytest.mark.parametrize("name", [n for n, c in saved_runs.CASES.items() if not c.inside_solution])
@pytest.mark.parametrize("form", ["itself", "nested", "flat"])
def test_dcp_resumes_every_optimizer(tmp_path, name, form):
    case = saved_runs.CASES[name]._replace(schedule=None)
    original, resumed = saved_runs.Run(case).take(case.stop), saved_runs.Run(case)
    if form == "itself":
        dcp.save({"model": original.model, "optimizer": original.optimizer}, checkpoint_id=tmp_path)
        dcp.load({"model": resumed.model, "optimizer": resumed.optimizer}, checkpoint_id=tmp_path)
    else:
        save(*original.parts, tmp_path, flatten_optimizer_state_dict=form == "flat")
        load(*resumed.parts, tmp_path, flatten_optimizer_state_dict=form == "flat")
    if case.method is ProjectiveSplitting:  # a new one has no acceleration's memory to be filled
        saved_runs.assert_goes_on(resumed, [part.state_dict() for part in original.parts])
    else:
        assert_identical(resumed.outcome(), original.outcome())
