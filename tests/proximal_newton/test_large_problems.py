"""Bands, sparse maps and conjugate gradients, at sizes where a dense matrix would not do."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import Lasso
from support.convex_programs import finish
from torch.testing import assert_close

from torch_sps import AdaN, prox
from torch_sps.linalg.direct import banded_inverse
from torch_sps.linalg.matrices import Products, Sparse
from torch_sps.linalg.probing import by_colouring, by_columns


@pytest.mark.parametrize(
    ("size", "width"), [(5, 0), (9, 2), (301, 1), (700, 3), (517, 9), (300, 140)]
)
def test_a_band_solves_what_a_dense_solver_does(size, width):
    lower = torch.randn(size, size, dtype=torch.float64).tril().triu(-width)
    matrix = lower @ lower.T + torch.eye(size)
    diagonals = [torch.nn.functional.pad(matrix.diagonal(-d), (0, d)) for d in range(width + 1)]
    band, rhs = torch.stack(diagonals), torch.randn(size, dtype=torch.float64)
    assert_close(banded_inverse(band)(rhs), torch.linalg.solve(matrix, rhs))
    band[0, size // 2] = -1
    assert banded_inverse(band) is None


@pytest.mark.parametrize("density", [0.02, 0.6])
@pytest.mark.parametrize("share", [0.1, 1.0])
def test_a_sparse_gram_matrix_is_the_dense_one(density, share):
    dense = (torch.randn(90, 50) * (torch.rand(90, 50) < density)).double()
    weights, total = (torch.rand(90) * (torch.rand(90) < share)).double(), dense.new_zeros(50, 50)
    Sparse(*dense.nonzero().T, dense[dense != 0], (90, 50)).add_gram(total, weights)
    assert_close(total.tril(), (dense.T * weights @ dense).tril())


@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
@pytest.mark.parametrize("kind", ["band", "scattered", "dense"])
def test_probing_finds_a_matrix_or_gives_up(kind, shape):
    dense, like = (
        torch.randn(shape, dtype=torch.float64),
        torch.zeros(shape[1], dtype=torch.float64),
    )
    dense = {"band": dense.triu().tril(4), "scattered": dense * (dense > 1.5), "dense": dense}[kind]
    products = Products(dense.mv, dense.T.mv, shape)
    coloured, whole = by_colouring(products, like, 2e-16), by_columns(products, like, 2e-16)
    assert (coloured is not None) == (kind == "band") and isinstance(whole, Sparse) == (
        kind != "dense"
    )
    for found in filter(None, (coloured, whole)):
        assert_close(found.times(torch.eye(shape[1], dtype=torch.float64)), dense)


@pytest.mark.parametrize("as_matrix", [False, True], ids=["function", "sparse matrix"])
def test_a_long_signal_is_denoised_as_the_exact_scan_does(as_matrix):
    size = 30_000  # a dense map would take 7 GB
    y = torch.randn(size, dtype=torch.float64).cumsum(0)
    x = torch.zeros_like(y, requires_grad=True)
    differences = scipy.sparse.eye(size - 1, size, 1) - scipy.sparse.eye(size - 1, size)
    group = {"prox": prox.L1(20.0), "map": differences if as_matrix else torch.diff}
    assert (
        finish(AdaN([x], regularizers=[group]), lambda: (x - y).square().sum() / 2) == "tolerance"
    )
    assert_close(x.detach(), prox.TotalVariation(20.0)(y, 1.0), atol=1e-6, rtol=0)


def test_a_wide_lasso_needs_only_hessian_products():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2500)) * np.logspace(-1, 1, 2500)
    y = X[:, -5:].sum(1) + rng.normal(size=60)
    A, t, w = torch.tensor(X), torch.tensor(y), torch.zeros(2500, dtype=torch.float64)
    optimizer = AdaN([w.requires_grad_()], regularizers=[{"prox": prox.L1(10.0)}])
    assert finish(optimizer, lambda: (A @ w - t).square().mean() / 2) == "tolerance"
    assert optimizer._statistics()["solver_iterations"] > 0
    peer = Lasso(10.0, fit_intercept=False, tol=1e-13, max_iter=100_000).fit(X, y).coef_
    assert_close(w.detach(), torch.tensor(peer), atol=1e-7, rtol=0)
    assert (w == 0).tolist() == (peer == 0).tolist()


def test_a_map_may_be_known_by_its_products_alone():
    y = torch.randn(2100, dtype=torch.float64)
    x = torch.zeros_like(y, requires_grad=True)

    def reflected(x):  # orthogonal, its own inverse, and without a zero
        return x - 2 * x.mean()

    optimizer = AdaN([x], regularizers=[{"prox": prox.L1(), "map": reflected}])
    assert finish(optimizer, lambda: (x - y).square().sum() / 2) == "tolerance"
    assert_close(x.detach(), reflected(prox.L1()(reflected(y), 1.0)))
