"""For a machine with a GPU: builds the kernels in place, tests them there, and times a step.

    python tests/gpu/report.py [PART ...] [--minutes 20]

It installs nothing. The CUDA kernels have never run on a GPU, so this is the check that they are
waiting for.
"""

import argparse
import contextlib
import importlib.util
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch

ROOT = Path(__file__).resolve().parents[2]
NEEDS = ["setuptools", "numpy", "pytest", "hypothesis"]
MINUTES = 9  # which leaves one of ten for starting and stopping
GRACE = 5  # seconds in which an interrupted pytest says what failed, and where it was
NOTHING_RAN = 5  # pytest's exit status

PYTHON = sys.executable
PYTEST = [PYTHON, "-m", "pytest", "-p", "gpu.gpu_cases", "-q", "--tb=short", "-rfEs"]
# setup.py never fails for a compiler's error: the library quotes it.
BUILD = """
import subprocess, sys
from torch_sps.foundation import native
build = [sys.executable, "setup.py", "build_ext", "--inplace"]
done = subprocess.run(build, capture_output=True, text=True)
sys.exit(done.stderr if done.returncode else native.why_missing("cuda"))
"""


class Part(NamedTuple):
    share: int  # of the time
    command: list
    settings: dict = {}  # noqa: RUF012


def sanitized(tool):
    flags = ["--tool", tool, "--error-exitcode", "1", "--print-limit", "5"]
    flags += ["--launch-timeout", "0"]  # torch is slow to import, and the part has its own limit
    # Only our kernels are watched. torch provokes errors of the API on purpose, and handles them.
    flags += ["--kernel-name", "kns=torch_sps", "--report-api-errors", "no"]
    tests = ["tests/kernels", "-k", "first_use or tiling or index_groups or budget"]
    # Within one of the cache's large blocks, an access beyond a tensor's end would go unseen.
    uncached = {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    return Part(2, ["compute-sanitizer", *flags, *PYTEST, *tests], uncached)


PARTS = {
    "build": Part(5, [PYTHON, "-c", BUILD]),
    "kernels": Part(3, [*PYTEST, "tests/kernels", "tests/gpu/test_on_a_gpu.py"]),
    "huge": Part(1, [*PYTEST, "tests/gpu/test_huge.py"]),
    "training": Part(1, [*PYTEST, "tests/gpu/test_training.py"]),
    "solvers": Part(2, [*PYTEST, "tests/gpu/test_solvers.py"]),
    "benchmark": Part(2, [PYTHON, "benchmarks/steps/step_cost.py", "--device=cuda", "--turns=5"]),
    "memcheck": sanitized("memcheck"),
    "racecheck": sanitized("racecheck"),
}


def describe_gpus():
    """Print what the machine has, and return the architectures of its GPUs."""
    print(f"torch {torch.__version__}, Python {platform.python_version()}, {platform.platform()}")
    architectures = set()
    for index in range(torch.cuda.device_count()):
        major, minor = torch.cuda.get_device_capability(index)
        print(f"cuda:{index}: {torch.cuda.get_device_name(index)}, sm_{major}{minor}")
        architectures.add(f"{major}.{minor}+PTX")
    return " ".join(sorted(architectures))


def environment(architectures):
    def joined(*paths):
        return os.pathsep.join(map(str, filter(None, paths)))

    toolkit = Path(os.environ.get("CUDA_HOME") or "/usr/local/cuda", "bin")
    return {
        "TORCH_CUDA_ARCH_LIST": architectures,  # each other one would take as long again
        **os.environ,
        "PATH": joined(os.environ.get("PATH"), toolkit),
        "PYTHONPATH": joined(ROOT, os.environ.get("PYTHONPATH")),
        "PYTHONUNBUFFERED": "1",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # other packages' can be slow, or broken
    }


def run(command, settings, seconds):
    """Run a command, leave none of its processes behind, and say how it ended."""
    if not shutil.which(command[0], path=settings["PATH"]):
        print(f"There is no {command[0]}.")
        return "skipped"
    sys.stdout.flush()
    process = subprocess.Popen(
        command, cwd=ROOT, env=settings, stderr=subprocess.STDOUT, start_new_session=True
    )
    try:
        return {0: "passed", NOTHING_RAN: "skipped"}.get(process.wait(seconds), "FAILED")
    except subprocess.TimeoutExpired:
        return "TIMED OUT"
    finally:
        for ending in (signal.SIGINT, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, ending)
                process.wait(GRACE)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--minutes", type=float, default=MINUTES, help=f"in all ({MINUTES})")
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if not args.minutes > 0:
        parser.error("--minutes must be more than zero")
    if missing := [name for name in NEEDS if not importlib.util.find_spec(name)]:
        sys.exit(f"{PYTHON} lacks {', '.join(missing)}.")
    if not torch.cuda.is_available():
        sys.exit("torch finds no GPU.")  # the tests would skip, and seem to pass

    deadline = time.monotonic()
    settings = environment(describe_gpus())
    chosen = {name: PARTS[name] for name in ("build", *(args.parts or PARTS))}
    seconds_a_share = 60 * args.minutes / sum(part.share for part in chosen.values())
    outcomes, seconds = dict.fromkeys(chosen, "not run"), dict.fromkeys(chosen, 0.0)
    for name, part in chosen.items():
        print(f"\n## {name}\n")
        deadline += part.share * seconds_a_share  # so a part also has what earlier ones left
        began = time.monotonic()
        outcomes[name] = run(part.command, settings | part.settings, deadline - began)
        seconds[name] = time.monotonic() - began
        if outcomes["build"] != "passed":
            break
    print("\n## Summary\n")
    for name, outcome in outcomes.items():
        print(f"{name:11}{outcome:10}{seconds[name]:4.0f} s")
    return int(not set(outcomes.values()) <= {"passed", "skipped"})


if __name__ == "__main__":
    sys.exit(main())
