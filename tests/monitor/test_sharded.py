import pytest
import torch
from support.monitored_ranks import Table, monitored_run, run_rank


def test_one_rank_logs_the_figures_of_the_whole_parameters(tmp_path):
    torch.multiprocessing.spawn(run_rank, (tmp_path,), nprocs=2)
    expected = monitored_run(Table())
    assert 0 < expected["SPSAdam/sparsity/solution at 6"] < 1
    assert torch.load(tmp_path / "logged.pt") == pytest.approx(expected, rel=1e-6, abs=1e-12)
