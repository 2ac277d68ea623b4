"""Builds the optional native kernels. A failed build is recorded, and never fails the install."""

import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

COMMON_FLAGS = ["-std=c++20", "-O3", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
# Without contraction, vector lanes and scalar tails round alike on every instruction set.
HOST_FLAGS = ["-g0", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off"]
# Which of these a CPU can run is decided at run time, in csrc/cpu/update.cpp.
AVX2 = ["-mavx2", "-mf16c"]
AVX512 = ["-mavx512f", "-mavx512vl", "-mavx512bw", "-mavx512dq"]
X86_FLAGS = {
    "loops_avx2": AVX2,
    "loops_avx512": [*AVX2, *AVX512, "-w"],  # g++ 12 warns about its own AVX-512 headers
}
DEFAULT_CUDA_ARCHITECTURES = "7.5 8.0 9.0+PTX"


def torch_root() -> Path:
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        raise RuntimeError("torch was not installed in the build environment")
    return Path(spec.origin).parent


def find_nvcc() -> str | None:
    """The CUDA compiler, if it and a CUDA build of torch are both present. No GPU is needed."""
    if os.environ.get("TORCH_SPS_CUDA") == "0" or importlib.util.find_spec("torch") is None:
        return None
    if not (torch_root() / "lib" / "libtorch_cuda.so").exists():
        return None
    home = os.environ.get("CUDA_HOME")
    return (home and shutil.which("nvcc", path=f"{home}/bin")) or shutil.which("nvcc")


def architecture_flags() -> list[str]:
    pattern = r"(\d+)\.(\d[a-z]?)(\+PTX)?"
    wanted = re.findall(pattern, os.environ.get("TORCH_CUDA_ARCH_LIST", ""))
    flags = []
    for major, minor, ptx in wanted or re.findall(pattern, DEFAULT_CUDA_ARCHITECTURES):
        for code in ("sm", "compute") if ptx else ("sm",):
            flags.append(f"-gencode=arch=compute_{major}{minor},code={code}_{major}{minor}")
    return flags


class BuildKernels(build_ext):
    def build_extension(self, ext: Extension) -> None:
        device = ext.name.rsplit("_", 1)[1]
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        # torch_sps.foundation.native quotes this file when it says why a kernel is missing.
        package = Path("torch_sps") if self.editable_mode else target.parent
        report = package / f"_build_{device}.txt"
        report.unlink(missing_ok=True)
        if self.is_fresh(target, [*ext.sources, *ext.depends]):
            return
        try:
            (self.build_cuda if device == "cuda" else self.build_cpu)(ext, target)
        except Exception as error:
            target.unlink(missing_ok=True)
            reason = " ".join(str(error).split())[-300:]
            report.write_text(reason, encoding="utf-8")
            print(f"warning: the {device} kernels were not built: {error}", file=sys.stderr)

    def is_fresh(self, target: str | Path, inputs: list[Any]) -> bool:
        newest = max(os.path.getmtime(name) for name in [*inputs, __file__])
        return not self.force and os.path.exists(target) and os.path.getmtime(target) >= newest

    def build_cpu(self, ext: Extension, target: Path) -> None:
        def compile_one(source: str) -> str:
            (compiled,) = self.compiler.object_filenames([source], output_dir=self.build_temp)
            if self.is_fresh(compiled, [source, *ext.depends]):
                return str(compiled)
            on_x86 = platform.machine() == "x86_64"
            instructions = X86_FLAGS.get(Path(source).stem, []) if on_x86 else []
            self.compiler.compile(
                [source],
                output_dir=self.build_temp,
                include_dirs=["csrc", str(torch_root() / "include")],
                extra_postargs=COMMON_FLAGS + HOST_FLAGS + instructions,
            )
            return str(compiled)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_one, map(str, ext.sources)))
        self.compiler.link_shared_object(
            objects,
            str(target),
            libraries=["torch_cpu"],
            library_dirs=[str(torch_root() / "lib")],
            target_lang="c++",
        )

    def build_cuda(self, ext: Extension, target: Path) -> None:
        root = torch_root()
        command = [str(find_nvcc()), "--shared", "-DUSE_CUDA", "--threads=0", *COMMON_FLAGS]
        command += ["-Xcompiler=-fPIC,-fvisibility=hidden", *architecture_flags()]
        command += ["-Icsrc", f"-I{root}/include", *map(str, ext.sources), f"-L{root}/lib"]
        subprocess.run([*command, "-ltorch_cpu", "-ltorch_cuda", "-o", str(target)], check=True)


def kernels(device: str, pattern: str) -> Extension:
    return Extension(
        f"torch_sps._kernels_{device}",
        sources=sorted(str(path) for path in Path("csrc", device).glob(pattern)),
        depends=sorted(str(path) for path in Path("csrc").rglob("*.h")),
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[kernels("cpu", "*.cpp"), *([kernels("cuda", "*.cu")] if find_nvcc() else [])],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
