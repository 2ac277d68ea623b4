"""What setup.py does with a compiler's work and failures. The compilers here are stand-ins."""

import os
import runpy
import shutil
import subprocess
import sys

import pytest
import torch
from support.scripts import ROOT

from torch_sps.foundation import native

# Its product is its own command line. Asked to fail, it says why first and then rambles on.
COMPILER = """#!/bin/sh
echo "$0" >> calls
if [ -n "$FAIL" ]; then
  echo "In file included from a.cpp:1:" >&2; echo "$FAIL" >&2; seq 1000 >&2; exit 1
fi
for product; do :; done
echo "$@" > "$product"
"""
needs_cuda_torch = pytest.mark.skipif(not torch.version.cuda, reason="torch is built without CUDA")


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "csrc", tmp_path / "csrc")
    for folder in ("bin", "torch_sps"):
        (tmp_path / folder).mkdir()
    (tmp_path / "torch_sps/__init__.py").touch()
    for name in ("c++", "nvcc"):
        (tmp_path / "bin" / name).write_text(COMPILER)
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("CXX", str(tmp_path / "bin/c++"))
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.delenv("TORCH_SPS_CUDA", raising=False)
    monkeypatch.setattr(native, "_PACKAGE", tmp_path / "torch_sps")
    return tmp_path


def build(project, command=("build_ext", "--inplace"), prelude="", **settings):
    """Run setup.py, and return the names of the compilers that it called."""
    (project / "calls").write_text("")
    program = f"{prelude}\nimport runpy; runpy.run_path('setup.py', run_name='__main__')"
    command = [sys.executable, "-c", program, *command]
    subprocess.run(command, cwd=project, env={**os.environ, **settings}, check=True)
    return {os.path.basename(line) for line in (project / "calls").read_text().splitlines()}


def why_missing(device_type):
    return native.why_missing.__wrapped__(device_type)


@needs_cuda_torch
def test_a_rebuild_follows_the_settings(project):
    module = project / "torch_sps/_kernels_cuda.abi3.so"
    assert build(project, TORCH_CUDA_ARCH_LIST="8.0") == {"c++", "nvcc"}
    assert build(project, TORCH_CUDA_ARCH_LIST="8.0") == set()
    assert "code=sm_80" in native.build_log("cuda").read_text()

    assert build(project, TORCH_CUDA_ARCH_LIST="8.9;12.0+PTX") == {"nvcc"}
    codes = [word.split("=")[-1] for word in module.read_text().split() if "gencode" in word]
    assert codes == ["sm_89", "sm_120", "compute_120"]

    assert build(project, TORCH_SPS_CUDA="0", CXXFLAGS="-g") == {"c++"}
    assert not list(project.rglob("_kernels_cuda*"))


@needs_cuda_torch
def test_nvcc_is_found_off_the_path(project, monkeypatch):
    monkeypatch.delenv("CUDA_HOME")
    monkeypatch.setenv("CUDA_PATH", str(project))
    assert runpy.run_path(str(ROOT / "setup.py"))["find_nvcc"]() == str(project / "bin/nvcc")


def test_a_failed_build_keeps_the_compilers_message_and_no_old_module(project):
    build(project)
    message = "csrc/plan.h:7:1: error: no member named 'ranges'"
    build(project, CXXFLAGS="-g", TORCH_CUDA_ARCH_LIST="5.0", FAIL=message)
    assert not list(project.rglob("_kernels_*"))
    assert message in why_missing("cpu")
    assert str(native.build_log("cpu")) in why_missing("cpu")
    assert f"{message}\n1\n2\n" in native.build_log("cpu").read_text()
    if torch.version.cuda:
        assert message in native._why_not_built("cuda")


def test_on_msvc_the_reason_is_the_true_one(project):
    assert build(project, ["build_ext", "--inplace", "--compiler=msvc"]) == set()
    assert "which MSVC lacks" in why_missing("cpu")
    assert "reinstall" not in why_missing("cpu")


def test_free_threaded_python_gets_a_wheel(project):
    prelude = "import sysconfig; sysconfig.get_config_vars()['Py_GIL_DISABLED'] = 1"
    build(project, ["bdist_wheel"], prelude)
    (wheel,) = (project / "dist").iterdir()
    assert "abi3" not in wheel.name
    assert list(project.glob("build/lib*/torch_sps/_kernels_cpu.cpython-*"))


@pytest.mark.skipif(not shutil.which("make"), reason="no make")
def test_make_reinstalls_when_a_setting_changes(project):
    for name in ("Makefile", "constraints.txt"):
        shutil.copy(ROOT / name, project)
    python = project / ".venv/bin/python"
    python.parent.mkdir(parents=True)
    python.write_text("#!/bin/sh\n")
    python.chmod(0o755)

    def installs(architectures):
        settings = {"PATH": os.environ["PATH"], "TORCH_CUDA_ARCH_LIST": architectures}
        output = subprocess.check_output(["make", ".venv/test.stamp"], cwd=project, env=settings)
        for stamp in project.glob(".venv/*"):  # older than whatever is written next
            os.utime(stamp, (stamp.stat().st_mtime - 1,) * 2)
        return b"--editable" in output

    for path in project.rglob("*"):
        os.utime(path, (0, 0))
    assert [installs(wanted) for wanted in ("8.0", "8.0", "8.0;9.0")] == [True, False, True]
