"""Patterns and factors, held against dense matrices."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_sps.linalg.bordered import Bordered
from torch_sps.linalg.elimination import Elimination
from torch_sps.linalg.low_rank import LowRank
from torch_sps.linalg.matrices import Dense, Products, Sparse
from torch_sps.linalg.sparsity import Sparsity

EPSILON = torch.finfo(torch.float64).eps


def scattered(height, width, per_row=4):
    dense = torch.zeros(height, width, dtype=torch.float64)
    places = torch.randint(width, (height, per_row))
    return dense.scatter_(1, places, torch.randn(height, per_row, dtype=torch.float64))


def sparse(dense):
    return Sparse(*dense.nonzero().T, dense[dense != 0], tuple(dense.shape))


def read(sparsity, dense):
    """The entries, and the products that they took."""
    calls = []

    def counted(matrix):
        return lambda vector: calls.append(0) or matrix @ vector

    products = Products(counted(dense), counted(dense.T), tuple(dense.shape))
    found = sparsity.read(products, torch.zeros_like(dense[0]), EPSILON, 1000)
    return found and found.dense(), len(calls)


@pytest.mark.parametrize("kind", ["plain", "units", "a dense row", "a dense column", "empty parts"])
def test_a_pattern_is_found_in_few_products_and_then_read_in_fewer(kind):
    dense, sparsity = scattered(1500, 1200), Sparsity()
    if kind == "units":
        dense *= 10 ** (24 * torch.rand(1200, dtype=torch.float64) - 12)
    dense[7] += kind == "a dense row"
    dense[:, 7] += kind == "a dense column"
    if kind == "empty parts":
        dense[:400], dense[:, 900:] = 0, 0
    for factor, most in ((1, 300), (2, 30), (2, 1)):
        found, products = read(sparsity, factor * dense)
        assert torch.equal(found, factor * dense) and products <= most


@pytest.mark.parametrize("rows", [1, 500])
@pytest.mark.parametrize("size", [1.0, 1e-4])
def test_new_entries_are_noticed(rows, size):
    dense, sparsity = scattered(1500, 1200), Sparsity()
    read(sparsity, dense)
    dense[:rows] += size * scattered(rows, 1200, 1)
    assert torch.equal(read(sparsity, dense)[0], dense)


def test_a_dense_matrix_is_given_up_soon_and_not_tried_again():
    dense, sparsity = torch.randn(400, 400, dtype=torch.float64), Sparsity()
    found, products = read(sparsity, dense)
    assert found is None and products < 25 and read(sparsity, dense) == (None, 0)


@pytest.mark.parametrize(("size", "per_row"), [(1, 1), (40, 0), (90, 1), (150, 2)])
def test_the_fill_is_that_of_a_dense_cholesky_factor(size, per_row):
    half = scattered(size, size, per_row).abs()
    matrix = (torch.diag(1 + (half + half.T).sum(0)) - half - half.T).numpy()
    elimination = Elimination(*matrix.nonzero(), size)
    order = elimination._order
    counts = np.count_nonzero(np.linalg.cholesky(matrix[order][:, order]), axis=0)
    assert (elimination.entries, elimination.work) == (counts.sum(), counts @ counts)


def test_a_bordered_system_is_the_sum_of_its_parts_unless_that_is_indefinite():
    root, maps = scattered(60, 60, 2), [scattered(50, 60, 2), scattered(20, 60, 9)]
    maps.append(torch.randn(2, 60, dtype=torch.float64))
    weights = [torch.rand(50).double(), torch.rand(20).double(), torch.tensor([3, -1e-3]).double()]
    weights[1][::3] = 0
    shift, rhs = torch.ones(60).double(), torch.randn(60).double()
    total = root.T @ root + shift.diag()
    total += sum(G.T * w @ G for G, w in zip(maps, weights, strict=True))
    system = Bordered(sparse(root.T @ root), [*map(sparse, maps[:2]), Dense(maps[2])], None)
    assert_close(system.factor(shift, weights)(rhs), torch.linalg.solve(total, rhs))
    weights[2][1] = -100
    assert system.factor(shift, weights) is None


def test_a_low_rank_is_found_and_solved_with_a_tiny_diagonal():
    root, ones = torch.randn(300, 20, dtype=torch.float64), torch.ones(300).double()
    matrix, diagonal = root @ root.T, 10 ** (-10 * torch.rand(300).double())
    assert LowRank.of(Dense(matrix), ones, 15, EPSILON) is None
    assert LowRank.of(Dense(-matrix), ones, 30, EPSILON) is None
    rhs = matrix @ torch.randn(300).double()
    found = LowRank.of(Dense(matrix), ones, 30, EPSILON).inverse(diagonal)(rhs)
    assert_close(matrix @ found + diagonal * found, rhs, rtol=0, atol=1e-9)
