import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from torch_sps.foundation import native
from torch_sps.problems._matrix import as_design_matrix, as_signs

DENSE = scipy.sparse.random(30, 7, density=0.25, random_state=0).toarray()
DENSE[[0, 11, 29]] = 0
SOURCES = {
    "numpy": np.asfortranarray,
    "list": np.ndarray.tolist,
    "torch": torch.tensor,
    "torch coo": lambda x: torch.tensor(x).to_sparse(),
    "scipy csr": scipy.sparse.csr_matrix,
    "scipy csc": scipy.sparse.csc_array,
}
needs_kernels = pytest.mark.skipif(bool(native.why_missing("cpu")), reason="no kernels")


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("source", SOURCES)
def test_products_match_dense_algebra(source, kernels, monkeypatch):
    monkeypatch.setattr("torch_sps.problems._matrix._BLOCK_ENTRIES", 16)
    if not kernels:
        monkeypatch.setattr(native, "available", lambda: False)
    whole, x = as_design_matrix(SOURCES[source](DENSE)), torch.tensor(DENSE)
    assert whole.is_sparse == (" c" in source)
    rows, some = torch.tensor([29, 3, 3, 0, 17]), torch.tensor([4, 1])
    batch = whole.rows(rows)
    for matrix, dense in [(whole, x), (batch, x[rows]), (batch.rows(some), x[rows][some])]:
        u, v = torch.randn(len(dense)).double(), torch.randn(7).double()
        assert_close(matrix.matvec(v), dense @ v)
        assert_close(matrix.rmatvec(u), u @ dense)
        assert_close(matrix.gram(u), dense.T @ u.diag() @ dense)
        assert_close(matrix.gram_diagonal(u), u @ dense**2)
    assert whole.squared_norm() == pytest.approx(np.linalg.norm(DENSE, 2) ** 2, rel=1e-2)


def test_sparse_products_have_second_derivatives():
    matrix, x = as_design_matrix(scipy.sparse.csr_matrix(DENSE)), torch.tensor(DENSE)
    v = torch.randn(7).double()
    expected = x.T @ (x @ v).exp().diag() @ x
    assert_close(torch.func.hessian(lambda v: (matrix @ v).exp().sum())(v), expected)
    assert_close(torch.autograd.functional.hessian(lambda v: (matrix @ v).exp().sum(), v), expected)


def test_repeated_entries_add_up():
    repeated = scipy.sparse.csr_matrix(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 2))
    assert as_design_matrix(repeated).gram(torch.ones(1).double())[0, 0] == 9
    assert repeated.nnz == 2


@pytest.mark.parametrize("source", ["numpy", "scipy csr"])
@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
def test_a_value_that_is_not_finite_names_its_row(source, value):
    x = DENSE.copy()
    x[12, 3] = value
    with pytest.raises(ValueError, match="Row 12 "):
        as_design_matrix(SOURCES[source](x), torch.float32)


def test_bad_shapes_and_labels():
    for shape in [(3,), (0, 3), (2, 2, 2)]:
        with pytest.raises(ValueError, match="one sample a row"):
            as_design_matrix(np.zeros(shape))
    matrix = as_design_matrix(np.eye(3))
    assert as_signs([7, 2, 7], matrix).tolist() == [1, -1, 1]
    faults = {"3 rows": [0, 1], "take 1": [1] * 3, "take 3": [0, 1, 2], "finite": [0, 1, np.nan]}
    for message, labels in faults.items():
        with pytest.raises(ValueError, match=message):
            as_signs(labels, matrix)
    with pytest.raises(TypeError, match="must be numbers"):
        as_signs(["a", "b", "a"], matrix)


@needs_kernels
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_kernels_do_not_depend_on_the_thread_count(dtype):
    x = scipy.sparse.random(9000, 40, density=0.5, random_state=0, format="csr")
    matrix = as_design_matrix(x, dtype)
    u, v = torch.randn(9000, dtype=dtype), torch.randn(40, dtype=dtype)
    before, results = torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append([matrix.matvec(v), matrix.rmatvec(u), matrix.gram(u)])
    torch.set_num_threads(before)
    assert_close(*results, rtol=0, atol=0)
    assert np.allclose(results[0][1], x.T @ u.numpy(), atol=1e-4)
    assert np.allclose(results[0][2], (x.T @ x.multiply(u.numpy()[:, None])).toarray(), atol=1e-4)


def csr(columns=(0, 1), offsets=(0, 1, 2), rows=(1, 0)):
    return torch.ones(2), torch.tensor(columns).int(), torch.tensor(offsets), torch.tensor(rows)


@needs_kernels
@pytest.mark.parametrize("name", ["csr_matvec", "csr_rmatvec", "csr_gram"])
def test_kernels_pass_opcheck_and_refuse_bad_indices(name, capfd):
    op = getattr(torch.ops.torch_sps, name).default
    rest = (torch.ones(2),) if name == "csr_matvec" else (torch.ones(2), 2)
    torch.library.opcheck(op, (*csr(), *rest))
    for bad in [csr((0, 2)), csr((-1, 0)), csr(offsets=(0, 1, 3)), csr(rows=(0, 2))]:
        with pytest.raises(RuntimeError) as refusal:
            op(*bad, *rest)
        # Older torch prints the message of an error inside parallel_for, and raises its own.
        assert "out of range" in f"{refusal.value} {capfd.readouterr().err}"
    with pytest.raises(RuntimeError, match="dtype"):
        op(*csr(), torch.ones(2).double(), *rest[1:])
