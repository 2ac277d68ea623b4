import subprocess
from pathlib import Path

import pytest
import torch
from support.scripts import ROOT

from torch_sps.foundation import native
from torch_sps.kernels import plan

INSTRUCTION_SETS = ["baseline", "avx2", "avx512"]


@pytest.fixture(autouse=True)
def _kernels_are_built():
    assert native.why_missing("cpu") is None


@pytest.fixture(scope="session")
def cuda_on_host(tmp_path_factory):
    """The ops of the CUDA back end, compiled for the host."""
    library = tmp_path_factory.mktemp("native") / "cuda_on_host.so"
    root = Path(torch.__file__).parent
    command = ["c++", "-std=c++20", "-O1", "-shared", "-fPIC", "-fvisibility=hidden"]
    command += ["-DTORCH_TARGET_VERSION=0x020a000000000000", f"-I{ROOT}/csrc", f"-I{root}/include"]
    command += [Path(__file__).with_name("cuda_on_host.cpp"), f"-L{root}/lib", "-ltorch_cpu"]
    subprocess.run([*command, "-o", library], check=True)
    torch.ops.load_library(library)
    return torch.ops.cuda_on_host


@pytest.fixture(params=[*INSTRUCTION_SETS, "cuda_on_host", "cuda"])
def device(request, monkeypatch):
    """Routes `fused=True` to each back end in turn, and gives the device to put tensors on."""
    if request.param == "cuda":
        if not torch.cuda.is_available():
            pytest.skip("no CUDA device")
        yield "cuda"
    elif request.param == "cuda_on_host":
        ops = request.getfixturevalue("cuda_on_host")
        monkeypatch.setattr(plan, "ops", lambda: ops)
        yield "cpu"
    else:
        level = INSTRUCTION_SETS.index(request.param)
        if torch.ops.torch_sps.limit_instruction_set(level) != level:
            pytest.skip(f"this CPU has no {request.param}")
        yield "cpu"
        torch.ops.torch_sps.limit_instruction_set(len(INSTRUCTION_SETS))
