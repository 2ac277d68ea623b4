"""Builds the optional native kernels. A failed build is recorded, and never fails the install."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

COMMON_FLAGS = ["-std=c++20", "-O3", "-DNDEBUG", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
# Without contraction, vector lanes and scalar tails round alike on every instruction set.
HOST_FLAGS = ["-g0", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off"]
CUDA_FLAGS = [
    *("-DUSE_CUDA", "-Xcompiler=-fPIC,-fvisibility=hidden", "--fmad=false"),
    "--expt-relaxed-constexpr",  # before sm_80, torch rounds to bfloat16 with std::bit_cast
]
# Which of these a CPU can run is decided at run time.
AVX2 = ["-mavx2", "-mf16c"]
AVX512 = ["-mavx512f", "-mavx512vl", "-mavx512bw", "-mavx512dq"]
X86_FLAGS = {
    "loops_avx2": AVX2,
    "loops_avx512": [*AVX2, *AVX512, "-w"],  # g++ 12 warns about its own AVX-512 headers
}
# On Linux torch catches with GCC's runtime. An exception thrown through libc++'s own would be
# foreign to it, and end the process; named first, GCC's does the throwing too.
RUNTIME = ["-l:libstdc++.so.6", "-l:libgcc_s.so.1"] if sys.platform == "linux" else []
DEFAULT_CUDA_ARCHITECTURES = "7.5 8.0 9.0+PTX"
# The modules use nothing of Python's, but a free-threaded Python refuses a wheel that says so.
ONE_WHEEL_FOR_ALL = not sysconfig.get_config_var("Py_GIL_DISABLED")
ON_MSVC = (
    "they use the vector extensions of GCC and Clang, which MSVC lacks; "
    "on Windows, they are to be had under WSL"
)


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
    # In the order of torch's own builds. NVIDIA's installer leaves the last off the PATH.
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    places = [*([f"{home}/bin"] if home else []), *os.get_exec_path(), "/usr/local/cuda/bin"]
    return shutil.which("nvcc", path=os.pathsep.join(places))


def architecture_flags() -> list[str]:
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip() or DEFAULT_CUDA_ARCHITECTURES
    if names := re.findall(r"\b[A-Z][a-z]+", wanted):
        print(f"warning: the default architectures stand in for {names}", file=sys.stderr)
    pattern = r"(\d+)\.(\d[a-z]?)(\+PTX)?"
    found = re.findall(pattern, wanted)
    if names or not found:
        found += re.findall(pattern, DEFAULT_CUDA_ARCHITECTURES)
    flags = [
        f"-gencode=arch=compute_{major}{minor},code={code}_{major}{minor}"
        for major, minor, ptx in found
        for code in (("sm", "compute") if ptx else ("sm",))
    ]
    return list(dict.fromkeys(flags))


def user_flags(*variables: str) -> list[str]:
    return [flag for name in variables for flag in shlex.split(os.environ.get(name, ""))]


def first_error(output: str) -> str:
    """The line in which a compiler says what is wrong."""
    lines = [" ".join(line.split()) for line in output.splitlines() if line.strip()]
    errors = (line for line in lines if re.search(r"\b(error|fatal|cannot find)\b", line))
    return next(errors, lines[-1] if lines else "the compiler failed with no message")[:300]


class BuildKernels(build_ext):
    """Leaves up to two files beside each module, which torch_sps.foundation.native reads.

    `_build_<device>.txt` says why the module is missing. `_build_<device>_log.txt` has the
    commands and all that they printed, which for CUDA includes ptxas's report on each kernel.
    """

    def run(self) -> None:
        built = Path(self.build_lib, "torch_sps")
        self.reports = Path("torch_sps") if self.inplace else built
        # What an earlier build left must not pass for this one's.
        for folder in (built, self.reports):
            for stale in [*folder.glob("_kernels_*"), *folder.glob("_build_*.txt")]:
                stale.unlink()
        super().run()

    def build_extension(self, ext: Extension) -> None:
        device = ext.name.rsplit("_", 1)[1]
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        if self.compiler.compiler_type == "msvc":
            return self.give_up(device, ON_MSVC)
        self.transcript: list[str] = []
        try:
            shutil.copy((self.build_cuda if device == "cuda" else self.build_cpu)(ext), target)
        except Exception as error:
            self.give_up(device, f"{error}; mend that, and reinstall")
        log = self.reports / f"_build_{device}_log.txt"
        log.write_text("\n".join(self.transcript), encoding="utf-8")

    def give_up(self, device: str, reason: str) -> None:
        (self.reports / f"_build_{device}.txt").write_text(reason, encoding="utf-8")
        print(f"warning: the {device} kernels were not built: {reason}", file=sys.stderr)

    def make(self, name: str, command: list[str], inputs: list[str]) -> str:
        """Make a file by `command`, unless that very command has since its inputs last changed."""
        product, record = Path(self.build_temp, name), Path(self.build_temp, f"{name}.txt")
        command = [*command, "-o", str(product)]
        heading = shlex.join(command) + "\n"
        if not self.force and product.exists() and record.exists():
            earlier = record.read_text(encoding="utf-8")
            newest = max(map(os.path.getmtime, inputs))
            if earlier.startswith(heading) and product.stat().st_mtime >= newest:
                self.transcript.append(earlier)
                return str(product)
        product.parent.mkdir(parents=True, exist_ok=True)
        record.unlink(missing_ok=True)
        if shutil.which(command[0]) is None:
            raise RuntimeError(f"the C++20 compiler {command[0]} was not found")
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        output = result.stdout + result.stderr
        self.transcript.append(heading + output)
        print(heading + output, end="", file=sys.stderr)
        if result.returncode:
            raise RuntimeError(first_error(output))
        record.write_text(heading + output, encoding="utf-8")
        return str(product)

    def build_cpu(self, ext: Extension) -> str:
        compiler = [*self.compiler.compiler_cxx, *COMMON_FLAGS, *HOST_FLAGS]
        compiler += user_flags("CPPFLAGS", "CXXFLAGS")
        on_x86 = sysconfig.get_platform().endswith("x86_64")  # the target, in a cross build

        def compile_one(source: str) -> str:
            stem = Path(source).stem
            flags = ["-Icsrc", f"-I{torch_root()}/include", *(X86_FLAGS.get(stem, []) * on_x86)]
            inputs = [source, *map(str, ext.depends)]
            return self.make(f"{stem}.o", [*compiler, *flags, "-c", source], inputs)

        with ThreadPoolExecutor(int(os.environ.get("MAX_JOBS", 0)) or os.cpu_count()) as pool:
            objects = list(pool.map(compile_one, map(str, ext.sources)))
        libraries = [*user_flags("LDFLAGS"), f"-L{torch_root()}/lib", "-ltorch_cpu", *RUNTIME]
        return self.make("cpu.so", [*compiler, "-shared", *objects, *libraries], objects)

    def build_cuda(self, ext: Extension) -> str:
        root, sources = torch_root(), list(map(str, ext.sources))
        command = [str(find_nvcc()), "--shared", "--resource-usage", *COMMON_FLAGS, *CUDA_FLAGS]
        command += [f"--threads={os.environ.get('MAX_JOBS', 0)}", *architecture_flags()]
        command += ["-Icsrc", f"-I{root}/include", *sources]
        command += [f"-L{root}/lib", "-ltorch_cpu", "-ltorch_cuda"]
        return self.make("cuda.so", command, [*sources, *map(str, ext.depends)])


def kernels(device: str, pattern: str) -> Extension:
    return Extension(
        f"torch_sps._kernels_{device}",
        sources=sorted(path.as_posix() for path in Path("csrc", device).glob(pattern)),
        depends=sorted(path.as_posix() for path in Path("csrc").rglob("*.h")),
        py_limited_api=ONE_WHEEL_FOR_ALL,
        optional=True,
    )


if __name__ == "__main__":
    setup(
        ext_modules=[kernels("cpu", "*.cpp"), *([kernels("cuda", "*.cu")] if find_nvcc() else [])],
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp310" if ONE_WHEEL_FOR_ALL else False}},
    )
