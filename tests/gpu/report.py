"""For a machine with a GPU: runs the device tests and the step benchmark, and prints a report.

    make gpu-report

The CUDA kernels have never run on a GPU, so this is the check that they are waiting for.
"""

import os
import platform
import subprocess
import sys
from pathlib import Path

import torch

import torch_sps
from torch_sps.foundation import native
from torch_sps.kernels import trust

ROOT = Path(__file__).parents[2]
TESTS = ["-m", "pytest", "-q", "--tb=short", "-rfE", "tests/gpu", "tests/kernels"]
TESTS += ["-k", "not baseline and not avx and not test_cpu"]
BENCHMARK = ["benchmarks/steps/step_cost.py", "--device", "cuda", "--turns", "5"]


def machine():
    print(f"torch_sps {torch_sps.__version__}, torch {torch.__version__}")
    print(f"Python {platform.python_version()} on {platform.platform()}")
    for index in range(torch.cuda.device_count()):
        major, minor = torch.cuda.get_device_capability(index)
        print(f"cuda:{index}: {torch.cuda.get_device_name(index)}, sm_{major}{minor}")
    print("TORCH_CUDA_ARCH_LIST:", os.environ.get("TORCH_CUDA_ARCH_LIST", "the default"))
    obstacle = native.why_missing("cuda") if torch.cuda.is_available() else "torch finds no GPU"
    print(obstacle or "The CUDA kernels load.")
    return not obstacle


def first_use():
    verdicts = []
    for index in range(torch.cuda.device_count()):
        for method in (torch_sps.ProxAdamW, torch_sps.SPS, torch_sps.SPSAdam):
            verdicts.append(trust.why_unavailable(torch.device("cuda", index), method))
            print(f"{method.__name__} on cuda:{index}:", verdicts[-1] or "agrees with PyTorch")
    return not any(verdicts)


def python(arguments):
    sys.stdout.flush()
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, stderr=subprocess.STDOUT).returncode == 0


def main():
    parts = {
        "Machine": machine,
        "First-use check": first_use,
        "Device tests": lambda: python(TESTS),
        "Step benchmark": lambda: python(BENCHMARK),
    }
    outcomes = dict.fromkeys(parts, "not run")
    for title, part in parts.items():
        print(f"\n## {title}\n")
        outcomes[title] = "passed" if part() else "FAILED"
        if outcomes["Machine"] != "passed":
            break  # the device tests would skip, and seem to pass
    print("\n## Summary\n")
    for title, outcome in outcomes.items():
        print(f"{title:17}{outcome}")
    return int(set(outcomes.values()) != {"passed"})


if __name__ == "__main__":
    sys.exit(main())
