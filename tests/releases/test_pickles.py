"""Whole optimizers, operators and problems that earlier releases pickled, as skorch does."""

import pickle

import pytest
import torch
from support.saved_runs import CASES, FOLDER, Run, assert_resumes

KEPT = [(path, name) for path in sorted(FOLDER.glob("v*/*.pt")) for name in [path.stem]]


@pytest.mark.parametrize(("path", "name"), KEPT, ids=[f"{p.parent.name}-{n}" for p, n in KEPT])
def test_a_pickled_optimizer_resumes_as_its_checkpoint_does(path, name):
    run = Run(CASES[name])
    run.parts = pickle.loads(path.with_name("optimizers.pickle").read_bytes())[name]
    run.model, run.optimizer = run.parts[:2]
    assert_resumes(run, path)


def test_pickled_operators_and_problems_compute_what_they_did():
    kept = pickle.loads((FOLDER / "v1" / "operators.pickle").read_bytes())
    for name, (op, expected) in kept["operators"].items():
        torch.testing.assert_close(op(kept["x"], 0.7), expected, msg=name)
    for problem, loss in kept["problems"]:
        torch.testing.assert_close(problem.loss().detach(), loss)
