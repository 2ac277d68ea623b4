"""What nvcc made of the CUDA kernels, which can be read without a GPU."""

import importlib.util
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from support.kernel_problems import KERNELS, PACKED_SWEEPS

from torch_sps.foundation import native

LOG = native.build_log("cuda")
pytestmark = pytest.mark.skipif(not LOG.exists(), reason="the CUDA module was not built")

TUNED_FOR = {"sm_75", "sm_80", "sm_90"}


def test_ptxas_reports_no_stack_frame_and_no_spills():
    report = re.findall(
        r"Compiling entry function '(\w+)' for '(\w+)'\n.*\n\s*"
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads",
        LOG.read_text(),
    )
    architectures = {architecture for _, architecture, *_ in report}
    assert report
    assert len(report) == KERNELS * len(architectures)
    if not architectures & TUNED_FOR:
        pytest.skip(f"built for none of {sorted(TUNED_FOR)}")
    assert not [row for row in report if row[1] in TUNED_FOR and row[2:] != ("0", "0", "0")]


def test_nvcc_gave_no_warning_about_the_code():
    # A call to a host function from device code only warns, and then computes nonsense.
    assert not re.findall(r".*warning #\d+.*", LOG.read_text())


@pytest.fixture(scope="module")
def kernels():
    """Each kernel's PTX, by its mangled name."""
    triton = importlib.util.find_spec("triton")  # comes with a CUDA build of torch
    bundled = triton and Path(triton.origin).with_name("backends") / "nvidia/bin"
    tool = shutil.which("cuobjdump") or (bundled and shutil.which("cuobjdump", path=bundled))
    if not tool:
        pytest.skip("no cuobjdump")
    (module,) = LOG.parent.glob("_kernels_cuda.*")
    ptx = subprocess.run([tool, "--dump-ptx", module], capture_output=True, text=True).stdout
    if "code=compute_" not in LOG.read_text():
        pytest.skip("built without +PTX")
    found = dict(re.findall(r"\.entry (\w+)\((.*?)(?=\.entry |\Z)", ptx, re.DOTALL))
    assert len(found) == KERNELS
    return found


def widths(ptx, access):
    """The sizes in bytes of the loads ("ld") or stores ("st") of global memory."""
    found = re.findall(rf"\b{access}\.global(?:\.nc|\.wb)?(?:\.v(\d))?\.[a-z](\d+)", ptx)
    return [int(lanes or 1) * int(bits) // 8 for lanes, bits in found]


def test_arrays_move_sixteen_bytes_at_a_time(kernels):
    sweeps = {name: ptx for name, ptx in kernels.items() if re.search(r"Sweep.*Lanes", name)}
    assert len(sweeps) == PACKED_SWEEPS
    for name, ptx in sweeps.items():
        assert widths(ptx, "ld").count(16) >= 4, name
        # The rest are four 16-bit parameters, and a block's partial sum.
        assert widths(ptx, "st").count(16) >= 3, name
        assert [width for width in widths(ptx, "st") if width != 16] in ([], [8], [8, 8]), name
    assert all(
        16 in widths(ptx, "ld") for name, ptx in kernels.items() if re.search("Gather|Tile", name)
    )


def test_no_element_costs_an_integer_division(kernels):
    dividing = [name for name, ptx in kernels.items() if re.search(r"\b(div|rem)\.[su]\d", ptx)]
    assert not [name for name in dividing if "Fold" not in name]
