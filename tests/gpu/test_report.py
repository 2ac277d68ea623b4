"""`make gpu-report`, with a pretended GPU and with none."""

import runpy
from pathlib import Path

import pytest
import torch

from torch_sps.foundation import native
from torch_sps.kernels import trust


@pytest.fixture
def report():
    return runpy.run_path(str(Path(__file__).with_name("report.py")))["main"]


def summary(capsys):
    return [line[17:] for line in capsys.readouterr().out.splitlines()[-4:]]


def test_with_no_gpu_it_fails_rather_than_skips(report, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert report() == 1
    assert summary(capsys) == ["FAILED", "not run", "not run", "not run"]


@pytest.mark.parametrize(("verdict", "code"), [(None, 0), ("off by 1", 0), (None, 3)])
def test_each_part_runs_and_any_failure_shows(report, monkeypatch, capsys, verdict, code):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "a GPU")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: (9, 0))
    monkeypatch.setattr(native, "why_missing", lambda kind: None)
    monkeypatch.setattr(trust, "why_unavailable", lambda device, method: verdict)
    monkeypatch.setitem(report.__globals__, "TESTS", ["-c", f"raise SystemExit({code})"])
    monkeypatch.setitem(report.__globals__, "BENCHMARK", ["-c", ""])
    assert report() == bool(verdict or code)
    failures = [False, verdict, code, False]
    assert summary(capsys) == ["FAILED" if failed else "passed" for failed in failures]
