"""The sdist, and a wheel built from it with no compiler. `make test-install` does the rest."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest
from support.scripts import ROOT

PROGRAM = """
import sys, torch, torch_sps
x = torch.ones(3)
x.grad = torch.ones(3)
for _ in range(2):
    optimizer = torch_sps.SPS([x], lr=0.25, regularizers=[{"prox": "l1"}])
    optimizer.step()
print(torch_sps.__file__, optimizer.uses_kernels, x.tolist())
print(torch_sps.prox.Monotone()(torch.tensor([3.0, 1.0, 5.0]), 1.0).tolist())
print({"scipy", "sklearn", "tensorboard", "matplotlib", "cvxpy", "lightning"} & set(sys.modules))
"""


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packaging")
    unwanted = shutil.ignore_patterns(".*", "build", "dist", "out", "runs", "*.egg-info")
    shutil.copytree(ROOT, folder / "source", ignore=unwanted)
    missing = str(folder / "no-such-compiler")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, folder / "source"],
        env={**os.environ, "CC": missing, "CXX": missing, "TORCH_SPS_CUDA": "0"},
        check=True,
    )
    return folder


def test_the_sdist_has_every_native_source_and_no_binary(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    sources = {str(path.relative_to(ROOT)) for path in (ROOT / "csrc").rglob("*.*")}
    assert "csrc/cuda/update.cu" in sources
    assert sources | {"LICENSE", "torch_sps/py.typed"} <= names
    assert not [name for name in names if name.endswith(".so")]


def test_with_no_compiler_it_installs_and_says_once_why_it_is_slow(dist):
    with zipfile.ZipFile(next(dist.glob("*-cp310-abi3-*.whl"))) as wheel:
        wheel.extractall(dist / "site")
    result = subprocess.run(
        [sys.executable, "-W", "always::RuntimeWarning", "-c", PROGRAM],
        cwd=dist / "site",
        capture_output=True,
        text=True,
        check=True,
    )
    assert result.stdout.splitlines() == [
        f"{dist}/site/torch_sps/__init__.py False [0.5, 0.5, 0.5]",
        "[2.0, 2.0, 5.0]",
        "set()",
    ]
    assert result.stderr.count("plain PyTorch path") == 1
    assert "no-such-compiler" in result.stderr
