"""Programs, games and fits in random units, held against CVXPY and SciPy."""

import pytest
import torch
from support.scripts import load_script

problems = load_script("benchmarks/endings/ending_problems.py")
#: Draws that ended in a false success under some weaker check.
HARD = [
    6556,
    6886,
    100297,
    100597,
    200210,
    200355,
    301201,
    301617,
    400187,
    400327,
    400504,
    500064,
    600126,
    600432,
    800482,
    901894,
]


@pytest.mark.parametrize("first", [0, 20, 40])
def test_no_ending_is_false_and_most_runs_are_solved(first):
    outcomes = {seed: problems.outcome_of(seed) for seed in range(first, first + 20)}
    assert not {seed: outcome for seed, outcome in outcomes.items() if outcome.is_false}
    solvable = [o for o in outcomes.values() if o.truth == "optimal" and o.dtype == torch.float64]
    assert sum(o.is_right for o in solvable) >= 0.75 * len(solvable) > 0


@pytest.mark.parametrize("seed", HARD)
def test_a_hard_draw_has_no_false_ending(seed):
    assert not problems.outcome_of(seed).is_false
