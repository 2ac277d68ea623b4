"""Two gloo processes with half of the data each reach the answer that scikit-learn finds."""

import os
import subprocess
import sys

import torch
import torch.distributed as dist

from torch_sps import AdaN, prox

X = torch.randn(40, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
Y = X[:, 0] - 2 * X[:, 1] + X[:, 2].sin() / 4


def test_every_rank_has_the_answer_and_the_state(tmp_path):
    from sklearn.linear_model import Lasso

    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    commands = ([sys.executable, __file__, str(rank), tmp_path] for rank in range(2))
    workers = [subprocess.Popen(command, env=environment) for command in commands]
    assert [worker.wait() for worker in workers] == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    expected = Lasso(0.1, fit_intercept=False, positive=True, tol=1e-12).fit(X, Y).coef_
    torch.testing.assert_close(first[0], torch.tensor(expected))


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    w = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    groups = [{"prox": prox.L1(0.1), "map": torch.neg}, {"prox": prox.NonNegative()}]
    optimizer = AdaN([w], regularizers=groups, process_group=dist.group.WORLD)
    while not optimizer.converged:
        optimizer.step(lambda: (X[rank::2] @ w - Y[rank::2]).square().mean() / 2)
    torch.save((w.detach(), optimizer.state_dict()["state"]), f"{folder}/{rank}.pt")
    dist.destroy_process_group()
