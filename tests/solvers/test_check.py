"""The check and the certificates on points known in closed form, with no solver involved."""

import pytest
import torch

from torch_sps import InfeasibleError, prox
from torch_sps.linalg.matrices import Dense
from torch_sps.objective.terms import Block, Terms
from torch_sps.run.certificates import Field, is_ray, refuse_infeasible
from torch_sps.run.check import Candidate, Typical, first_order

EPSILON = torch.finfo(torch.float64).eps


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def at_least(matrix, sides):
    """The constraint matrix·x ≥ sides."""
    block = Block(
        prox.NonNegative(), Dense(matrix), -sides, sides.shape, sides.dtype, None, "g", None
    )
    return Terms([block], matrix[0])


def error(x, y, columns=(1.0, 1.0), rows=(1.0, 1.0, 1.0), of_loss=1.0):
    """For min x₀ + x₁ with x₀ + 2x₁ ≥ 4, 3x₀ + x₁ ≥ 7 and x₀ ≥ 1, stated in other units."""
    columns, rows = tensor(columns), tensor(rows)
    matrix = rows[:, None] * tensor([[1, 2], [3, 1], [1, 0]]) / columns
    terms, x = at_least(matrix, rows * tensor([4, 7, 1])), tensor(x) * columns
    point = Candidate(x, of_loss * tensor(y) / rows, of_loss / columns, 0 * x, EPSILON)
    return first_order(terms, point, Typical(columns, 0 * x)).value


X, Y = [2, 1], [-0.4, -0.2, 0]


def test_the_solution_passes():
    assert error(X, Y) < 1e-14


@pytest.mark.parametrize(
    ("x", "y"),
    [([2, 0.999], Y), ([2, 1.001], Y), (X, [-0.4, -0.201, 0]), ([1, 4], [0, -1, 2])],
    ids=["infeasible", "slack under a multiplier", "forces left", "a multiplier's wrong sign"],
)
def test_each_condition_is_checked_and_no_unit_changes_the_error(x, y):
    assert error(x, y) > 1e-4
    in_other_units = error(x, y, (1e6, 1e-5), (1e-6, 1e4, 1e2), 1e9)
    assert in_other_units == pytest.approx(error(x, y), rel=1e-6)


def test_normals_must_cancel_in_every_entry_to_prove_infeasibility():
    def offer(matrix):
        refuse_infeasible(
            at_least(matrix, tensor([1, 1])), -tensor([1, 1]), tensor([1, 1]), EPSILON
        )

    offer(tensor([[1, 1e-12], [-1, 0]]))  # feasible, from x₁ = 2e12 on
    with pytest.raises(InfeasibleError):
        offer(tensor([[1, 1e-12], [-1, -1e-12]]))


@pytest.mark.parametrize(
    ("gradient", "direction", "expected"),
    [
        (lambda x: tensor([-1, 0]), [1, 1], True),
        (lambda x: tensor([-1, 0]), [1, 0.999], False),  # it leaves the set
        (lambda x: tensor([1, 0]), [1, 1], False),  # it rises
        (lambda x: 1e-12 * x - 1, [1, 1], False),  # it turns, far away
    ],
)
def test_a_ray_stays_feasible_and_keeps_falling(gradient, direction, expected):
    terms, ones = at_least(tensor([[-1, 1]]), tensor([0])), tensor([1, 1])
    field = Field(gradient, 1.0, torch.float64, EPSILON)
    assert is_ray(terms, field, ones, tensor(direction), ones, tensor([1])) is expected
