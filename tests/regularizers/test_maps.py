"""Affine maps against dense matrices, and what is refused as one."""

import numpy as np
import pytest
import scipy.sparse
import torch

from torch_sps import SPS, baselines, prox
from torch_sps.regularizers import maps

G = torch.tensor([[1.0, 0, -2, 0, 0], [0, 0, 0, 0, 0], [0, 3, 0, 0, 4]], dtype=torch.float64)
SHIFT = torch.tensor([1e12, 2.0, -3.0], dtype=torch.float64)
FORMS = {
    "dense": lambda: G.float(),
    "integers": lambda: G.long().numpy(),
    "list": G.tolist,
    "coo": G.to_sparse,
    "csr": G.to_sparse_csr,
    "scipy": lambda: scipy.sparse.csc_array(G.numpy()),
    "np.matrix": lambda: np.asmatrix(G.numpy()),
    "function": lambda: lambda a, b: G @ torch.cat([a.flatten(), b.view(1)]) + SHIFT,
}


class Mapped(SPS):
    _takes_maps = True


def tensors():
    return [torch.randn(s, dtype=torch.float64, requires_grad=True) for s in [(2, 2), ()]]


@pytest.mark.filterwarnings("ignore:Sparse CSR", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", FORMS)
def test_a_map_and_its_adjoint_are_the_matrix(form):
    parts, u = tensors(), torch.randn(3, dtype=torch.float64)
    x = torch.cat([part.detach().flatten() for part in parts])
    mapping = maps.build(maps.read_source(FORMS[form]()), parts)
    with torch.inference_mode():
        torch.testing.assert_close(mapping(parts), G @ x + (SHIFT if form == "function" else 0))
        torch.testing.assert_close(mapping.linear(parts), G @ x, rtol=1e-14, atol=1e-14)
        pulled = mapping.adjoint(u)
    assert [part.shape for part in pulled] == [part.shape for part in parts]
    torch.testing.assert_close(torch.cat([part.flatten() for part in pulled]), G.T @ u)


def test_a_sparse_matrix_stays_sparse():
    x = torch.ones(10**6)  # a dense copy would take 4 TB
    mapping = maps.build(maps.read_source(2 * scipy.sparse.eye_array(10**6)), [x])
    assert mapping.adjoint(mapping([x]))[0].eq(4).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x,
        lambda x: x.diff(n=2),
        lambda x: x.sum() - 1e9,
        lambda x: x.cumsum(0) * torch.logspace(-6, 6, len(x)),
        lambda x: x - x.mean(),
        lambda x: torch.view_as_real(torch.fft.fft(x)),
        lambda x: x[:0],
    ],
)
def test_affine_functions_pass_the_check(function, dtype):
    x = torch.zeros(50_000, dtype=dtype, requires_grad=True)
    assert maps.checked_shape(function, [x], [x]) == function(x).shape


@pytest.mark.parametrize(
    "function",
    [
        torch.abs,
        torch.relu,
        torch.tanh,
        lambda x: x[:1] * x[1:],
        lambda x: x.clamp(max=1e5),
        lambda x: x + 1e-6 * x**2,
        lambda x: torch.cat([1e6 * x, x[:1].abs()]),
        lambda x: x.sort().values,
        lambda x: x.detach() * 2,
        lambda x: x + torch.randn(4),
        torch.log,
    ],
)
def test_other_functions_are_refused(function):
    x = torch.ones(4, dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match="not affine"):
        Mapped([x], 0.1, regularizers=[{"prox": prox.L1(1.0), "map": function}])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda a, b: G[:, :3], "3 columns, but its tensors have 4"),
        (lambda a, b: G[0], "function or a real matrix"),
        (lambda a, b: G[:, :4] / 0, "not finite"),
        (lambda a, b: lambda x: x + b, "not among its arguments"),
        (lambda a, b: lambda x: (x, x), "one real tensor"),
        (lambda a, b: lambda x, y: x, r"in order, here \(2, 2\) in torch.float64"),
    ],
)
def test_a_map_that_does_not_fit_says_why(source, message):
    a, b = tensors()
    optimizer = Mapped([a, b], 0.1)
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.add_regularizer({"params": [a], "prox": prox.L1(1.0), "map": source(a, b)})
    assert not optimizer.regularizer_groups


def test_penalty_and_violation_are_those_of_the_value():
    x = torch.tensor([1.0, 4.0, 2.0], requires_grad=True)
    groups = [
        {"prox": prox.L1(0.5), "map": lambda x: x.diff(), "strength": 2},
        {"prox": prox.Box(upper=3.0), "map": torch.ones(1, 3)},
    ]
    optimizer = Mapped([x], 0.1, regularizers=groups)
    assert (optimizer.penalty(), optimizer.violation()) == (5.0, 4.0)
    with pytest.raises(ValueError, match=r"of a map to \[1\]"):
        Mapped([x], 0.1, regularizers=groups[:1]).load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match='Tseng takes no "map"'):
        baselines.Tseng([x], regularizers=groups)
