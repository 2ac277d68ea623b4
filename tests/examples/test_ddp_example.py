"""examples/ddp.py under torchrun, against one process with the same global batch."""

import os
import re
import subprocess
import sys

import pytest
import torch
from matplotlib.image import imread
from support.scripts import ROOT, load_script
from support.sharded_cases import LOOPBACK
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

example = load_script("examples/ddp.py")
pytestmark = pytest.mark.usefixtures("in_tmp_path")


def logged(folder, tag):
    return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


@pytest.mark.parametrize("flags", [[], ["--fsdp"]], ids=["ddp", "fsdp"])
def test_two_processes_train_the_model_that_one_does(tmp_path, flags):
    def arguments(name):
        return ["--steps=61", f"--save={tmp_path / name}.pt", f"--logdir={tmp_path / name}"]

    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--standalone", "--local-addr=127.0.0.1"]
    run = subprocess.run(
        [*torchrun, *loopback, ROOT / "examples/ddp.py", *arguments("two"), *flags],
        env={**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Processes: 2") == 1
    assert imread(tmp_path / "out/ddp.png")[..., :3].std() > 0.05
    example.main(arguments("one"))
    one, two = (torch.load(tmp_path / f"{name}.pt") for name in ("one", "two"))
    torch.testing.assert_close(two, one, atol=1e-4, rtol=0)
    assert two["0.weight"].eq(0).any()
    penalties = [logged(tmp_path / name, "penalty/solution") for name in ("one", "two")]
    assert len(penalties[0]) == 3
    assert penalties[1] == pytest.approx(penalties[0], rel=1e-3)


@pytest.mark.parametrize(
    ("method", "least_zeros"), [("proxadamw", 50), ("spsadam", 50), ("sps", 10)]
)
def test_the_defaults_give_a_sparse_and_accurate_model(capsys, method, least_zeros):
    example.main(["--method", method])
    accuracy, zeros = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert accuracy > 85 and zeros > least_zeros


@pytest.mark.parametrize("flag", ["--fsdp", "--save=missing/model.pt", "--steps=0"])
def test_wrong_flags_are_refused_before_training(capsys, flag):
    with pytest.raises(SystemExit):
        example.main([flag])
    assert flag.partition("=")[0] in capsys.readouterr().err.splitlines()[-1]
