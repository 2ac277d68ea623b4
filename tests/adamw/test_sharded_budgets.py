"""Budgets on sharded parameters, as under FSDP2."""

import torch
from support import sharded_budgets


def test_two_ranks_agree_with_one_process_and_gather_no_weights(tmp_path):
    torch.multiprocessing.spawn(sharded_budgets.compare, (tmp_path,), nprocs=2)
