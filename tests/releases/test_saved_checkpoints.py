"""Checkpoints of every optimizer: those that earlier releases wrote, and those of this one."""

import pytest
import torch
from support.saved_runs import CASES, FOLDER, Run, assert_resumes
from support.training import assert_identical

import torch_sps
from torch_sps.foundation.checkpoint import FORMAT_VERSION
from torch_sps.solution.optimizer import SplittingOptimizer

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("v*/*.pt")), ids=lambda p: p.stem)
def test_a_kept_checkpoint_resumes_to_the_kept_values(path):
    assert_resumes(Run(CASES[path.stem]).load(torch.load(path)["states"]), path)


def test_every_optimizer_has_a_kept_checkpoint_of_the_current_format():
    public = [getattr(m, name) for m in (torch_sps, torch_sps.baselines) for name in m.__all__]
    optimizers = {c for c in public if isinstance(c, type) and issubclass(c, torch.optim.Optimizer)}
    kept = {CASES[path.stem].method for path in FOLDER.glob(f"v{FORMAT_VERSION}/*.pt")}
    assert kept == optimizers


@pytest.mark.parametrize("name", CASES)
def test_every_optimizer_resumes_bit_for_bit_even_from_inside_solution(tmp_path, name):
    case = CASES[name]._replace(inside_solution=issubclass(CASES[name].method, SplittingOptimizer))
    Run(case).take(case.stop).save(tmp_path / "run.pt")
    resumed = Run(case).load(torch.load(tmp_path / "run.pt")["states"])
    assert_identical(resumed.outcome(), Run(case).take(case.stop).outcome())
