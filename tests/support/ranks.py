"""Runs a test file as a script in two processes."""

import os
import subprocess
import sys
from pathlib import Path

import torch


def run_on_two_ranks(script, folder):
    """The script is given its rank and the folder, where it saves its results as RANK.pt."""
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "PYTHONPATH": path, "GLOO_SOCKET_IFNAME": loopback}
    workers = [
        subprocess.Popen([sys.executable, script, str(rank), folder], env=environment)
        for rank in range(2)
    ]
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]
