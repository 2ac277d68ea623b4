"""The GPU report, with a pretended GPU and with none."""

import fcntl
import sys

import pytest
import torch
from support.scripts import ROOT, load_script

report = load_script("tests/gpu/report.py")


def program(text):
    return report.Part(1, [sys.executable, "-c", text])


@pytest.fixture
def run(monkeypatch, capfd):
    """Runs the report with other parts, and gives its exit status and its summary."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "a GPU")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: (9, 0))

    def run_parts(*argv, **parts):
        monkeypatch.setattr(report, "PARTS", {"build": program(""), **parts})
        status = report.main(argv)
        rows = capfd.readouterr().out.partition("## Summary\n\n")[2].splitlines()
        return status, [" ".join(row.split()[1:-2]) for row in rows]

    return run_parts


def test_with_no_gpu_it_fails_rather_than_skips(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="no GPU"):
        report.main([])


def test_only_a_failed_build_stops_the_other_parts(run):
    good, bad = program(""), program("raise SystemExit(3)")
    assert run(one=bad, two=good) == (1, ["passed", "FAILED", "passed"])
    assert run("two", one=bad, two=good) == (0, ["passed", "passed"])
    assert run(build=bad, one=good) == (1, ["FAILED", "not run"])


def test_a_missing_tool_is_skipped(run):
    assert run(one=report.Part(1, ["no-such-sanitizer"])) == (0, ["passed", "skipped"])


def test_it_builds_for_the_gpu_at_hand(run, monkeypatch):
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)
    build = program("import os; assert os.environ['TORCH_CUDA_ARCH_LIST'] == '9.0+PTX'")
    assert run(build=build) == (0, ["passed"])


def test_a_part_that_hangs_is_ended_with_its_children(run, monkeypatch, tmp_path):
    monkeypatch.setattr(report, "GRACE", 0)
    lock = tmp_path / "lock"
    deaf = "import fcntl, os, signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
    holder = f"file = open({str(lock)!r}, 'w'); fcntl.flock(file, fcntl.LOCK_EX)"
    hanging = program(f"{deaf}; {holder}; os.fork(); signal.pause()")
    assert run("--minutes=0.005", build=hanging) == (1, ["TIMED OUT"])
    with lock.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # is free once both processes have gone


@pytest.mark.parametrize(("on_the_gpu", "outcome"), [("pass", "passed"), ("skip()", "skipped")])
def test_only_the_cases_on_the_gpu_count(run, tmp_path, monkeypatch, on_the_gpu, outcome):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    (tmp_path / "test_cases.py").write_text(
        "from pytest import mark, skip\n"
        "def test_with_no_device(): assert False\n"
        "@mark.parametrize('device', ['cuda_on_host', 'cuda'])\n"
        f"def test_on(device): assert device == 'cuda'; {on_the_gpu}\n"
    )
    assert run(cases=report.Part(1, [*report.PYTEST, tmp_path])) == (0, ["passed", outcome])


def test_every_test_file_with_a_device_is_in_some_part():
    named = {word for part in report.PARTS.values() for word in part.command}
    files = [path for path in ROOT.glob("tests/gpu/test_*.py") if path.name != "test_report.py"]
    wanted = {f"tests/gpu/{path.name}" for path in files if "(device, " in path.read_text()}
    assert wanted and wanted <= named


def test_the_step_benchmark_needs_only_torch(monkeypatch, capsys):
    for name in ("cooper", "cooper.optim", "torchvision"):
        monkeypatch.setitem(sys.modules, name, None)
    benchmark = load_script("benchmarks/steps/step_cost.py")
    monkeypatch.setattr(benchmark, "TURN_SECONDS", 0)
    benchmark.main(["many", "--turns=1"])
    output = capsys.readouterr().out
    assert "SPSAdam, plain" in output and "ExtraAdam" not in output
    assert sum(torch.Size(shape).numel() for shape in benchmark.resnet_shapes()) == 11_689_512
