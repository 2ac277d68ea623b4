"""What older versions of torch and Lightning do differently."""

import runpy

import pytest
import scipy.sparse
import torch
from support.scripts import ROOT

from torch_sps import AdaN, prox
from torch_sps.foundation import native
from torch_sps.problems import LogisticRegression


def test_an_older_lightning_is_told_which_it_must_be(monkeypatch):
    monkeypatch.delattr("lightning.pytorch.callbacks.WeightAveraging")
    with pytest.raises(ImportError, match=r"Lightning 2\.6 or later"):
        runpy.run_path(str(ROOT / "torch_sps/integrations/lightning.py"))


def test_sparse_data_and_maps_draw_no_warning(monkeypatch, recwarn, request):
    request.addfinalizer(lambda: torch.set_warn_always(False))
    torch.set_warn_always(True)  # or else an earlier test may have had the only one
    monkeypatch.setattr(native, "available", lambda: False)  # as on a GPU
    problem = LogisticRegression(torch.eye(2).to_sparse(), [0, 1], ridge=0.1)
    regularizers = [{"prox": prox.L1(0.1), "map": scipy.sparse.csr_array([[1.0, -1.0]])}]
    AdaN(problem.parameters(), regularizers=regularizers, hessian=problem.hessian).step(
        problem.loss
    )
    assert [str(w.message) for w in recwarn if "Sparse" in str(w.message)] == []
