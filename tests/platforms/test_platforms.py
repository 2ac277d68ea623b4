"""Other compilers, processors and Pythons. Slow, and run by `make test-platforms`.

A missing tool fails its test: docs/building.md lists the packages.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.scripts import ROOT

pytestmark = pytest.mark.platform

HERE = Path(__file__).parent
ARITHMETIC = ["tests/kernels/test_against_plain.py", "tests/kernels/test_adamw.py"]
ARITHMETIC += ["tests/prox/test_scans.py", "tests/problems/test_matrix.py"]
ARITHMETIC += ["tests/kernels/test_budget_kernel.py"]


def run(*command, cwd=ROOT, **settings):
    subprocess.run(command, cwd=cwd, env={**os.environ, **settings}, check=True)


def build(folder, **settings):
    """A copy of the project, with the CPU module that setup.py makes under these settings."""
    unwanted = shutil.ignore_patterns(".*", "build", "dist", "out", "runs", "*.egg-info", "*.so")
    shutil.copytree(ROOT, folder, ignore=unwanted)
    command = sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"
    run(*command, cwd=folder, TORCH_SPS_CUDA="0", **settings)
    failure = folder / "torch_sps/_build_cpu.txt"
    assert not failure.exists(), failure.read_text()
    return next(folder.glob("torch_sps/_kernels_cpu.*"))


def test_clang_with_its_own_standard_library(tmp_path):
    copy = tmp_path / "project"
    module = build(copy, CXX="clang++", CXXFLAGS="-stdlib=libc++")
    assert b"libc++.so" in module.read_bytes()
    tests = [*ARITHMETIC, "tests/kernels/test_cpu.py", "-k", "not cuda"]
    run(sys.executable, "-m", "pytest", "-q", *tests, cwd=copy, PYTHONPATH=str(copy))


def test_aarch64_under_qemu(tmp_path):
    compiler, server = "aarch64-linux-gnu-g++", tmp_path / "server"
    stand_in = [HERE / "torch_stand_in.cpp", "-o", tmp_path / "libtorch_cpu.so"]
    run(compiler, "-std=c++20", "-O1", "-shared", "-fPIC", *stand_in)
    run(compiler, f"-L{tmp_path}", "-ltorch_cpu", f"-Wl,-rpath,{tmp_path}", "-o", server)
    settings = {"CXX": compiler, "LDFLAGS": f"-L{tmp_path}"}
    module = build(tmp_path / "project", _PYTHON_HOST_PLATFORM="linux-aarch64", **settings)
    emulator = f"qemu-aarch64 -L /usr/aarch64-linux-gnu {server} {module}"
    tests = [*ARITHMETIC, "-k", "not cuda and not avx", "-p", "platforms.emulated"]
    run(sys.executable, "-m", "pytest", "-q", *tests, EMULATED_KERNELS=emulator)


def test_the_oldest_python():
    python = os.environ["OLDEST_ENVIRONMENT"] + "/bin/python"
    version = subprocess.check_output([python, "-V"], text=True).split()[1].rpartition(".")[0]
    assert f'requires-python = ">={version}"' in (ROOT / "pyproject.toml").read_text()
    run(python, "-m", "compileall", "-q", "setup.py", "torch_sps", "examples", "benchmarks")
    # Each family of optimizers, through its saved runs, and the modules built by another Python.
    tests = ["tests/releases", "tests/kernels/test_adamw.py", "tests/packaging/test_builds.py"]
    run(python, "-m", "pytest", "-q", *tests, "-k", "not cuda", PYTHONPATH=str(ROOT))
