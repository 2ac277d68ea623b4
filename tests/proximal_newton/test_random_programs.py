"""No run is endless, none reports success at a wrong answer, and errors name the true cause."""

import copy
import functools

import pytest
import torch
from support.convex_programs import Program

SEEDS = [*range(24), 51]  # the last is infeasible, and its objective falls along a ray as well
program = functools.cache(Program)


def test_the_draw_has_every_kind_of_outcome():
    assert {program(seed).outcome for seed in SEEDS} == {"optimal", "infeasible", "unbounded"}


@pytest.mark.parametrize("scaled", [False, True], ids=["good units", "any units"])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-7), (torch.float32, 1e-5)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_ends_as_cvxpy_does(seed, dtype, accuracy, scaled):
    drawn = copy.deepcopy(program(seed))
    ending, x = drawn.solve(dtype, scaled)
    if drawn.outcome == "optimal":
        assert ending in ("tolerance", "rounding")
        assert max(drawn.errors(x)) < accuracy
    else:
        assert ending == drawn.outcome
