import hashlib
import subprocess
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from support.scripts import ROOT

from torch_sps.foundation import native
from torch_sps.kernels import plan

INSTRUCTION_SETS = ["baseline", "avx2", "avx512"]


@pytest.fixture(autouse=True)
def _kernels_are_built():
    assert native.why_missing("cpu") is None


@pytest.fixture(scope="session")
def cuda_on_host(pytestconfig):
    """The ops of the CUDA back end, compiled for the host: once for all workers and runs."""
    source, root = Path(__file__).with_name("cuda_on_host.cpp"), Path(torch.__file__).parent
    command = ["c++", "-std=c++20", "-Og", "-shared", "-fPIC", "-fvisibility=hidden"]
    command += ["-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"]  # as a GPU would
    command += ["-ffp-contract=off", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
    command += [f"-I{ROOT}/csrc", f"-I{root}/include", source, f"-L{root}/lib", "-ltorch_cpu"]
    texts = [path.read_text() for path in (source, *sorted(ROOT.glob("csrc/**/*.h")))]
    version = hashlib.sha256(repr((command, texts)).encode()).hexdigest()[:16]
    folder = pytestconfig.cache.mkdir("cuda_on_host")
    library = folder / f"{version}.so"
    with FileLock(folder / "lock"):
        if not library.exists():
            subprocess.run([*command, "-o", folder / "unfinished"], check=True)
            (folder / "unfinished").rename(library)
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
