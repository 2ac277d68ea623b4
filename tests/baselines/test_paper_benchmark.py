import itertools
import json
import math
import time

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from support.drslr_reference import small_data, small_optimum
from support.scripts import load_script

paper = load_script("benchmarks/paper/paper.py")
methods = load_script("benchmarks/paper/paper_methods.py")
report = load_script("benchmarks/paper/paper_report.py")
runs = load_script("benchmarks/paper/paper_runs.py")


def named(name):
    return next(method for method in methods.methods_as_published() if method.name == name)


@pytest.fixture
def experiment():
    return runs.Experiment(lambda: methods.Problem(*small_data(), delta=1.0), 1.0, "residual")


def test_the_command_measures_draws_and_keeps_its_results(tmp_path, capsys, monkeypatch):
    dump_svmlight_file(*small_data(), str(tmp_path / "tiny"), zero_based=False)
    # The clock sets the length of every run. This one gives each five iterations on any machine.
    monkeypatch.setattr(time, "process_time", itertools.count(step=2.2e-4).__next__)
    argv = [str(tmp_path / "tiny"), "--seconds", "0.002", "--runs", "2", "--out", str(tmp_path)]
    paper.main(argv)

    (record,) = json.loads((tmp_path / "paper.json").read_text()).values()
    lower, upper = record["optimum"]
    assert lower - 1e-7 <= small_optimum()[0] <= upper + 1e-7
    assert {*record["residual"], *record["objective"]} == set(report.STYLES)
    assert [len(record["residual"][name]["runs"]) for name in ("S-Tseng", "Tseng")] == [2, 1]
    assert len(list(tmp_path.glob("paper_*.png"))) == 4

    tables = capsys.readouterr().out.partition("\n\n")[2].partition("Saved")[0]
    monkeypatch.setattr(paper, "evaluate", None)
    monkeypatch.setattr(paper, "draw", lambda *_: None)
    paper.main(argv)
    assert "FRB-VR" in tables
    assert tables in capsys.readouterr().out


def test_measuring_costs_neither_time_nor_epochs(experiment, monkeypatch):
    solver = experiment.start(named("S-Tseng"), {"C": 0.1, "d": 0.6, "batch": 15}, 4, seed=0)
    problem = solver.trial.problem
    gradient, calls = problem.set_grad, []
    monkeypatch.setattr(problem, "set_grad", lambda batch=None: calls.append(gradient(batch)))
    monkeypatch.setattr(time, "process_time", lambda: len(calls))  # a gradient takes a second
    curve = runs.run(solver, "residual", [1, 4])
    assert len(calls) > 8
    assert (curve["seconds"], curve["epochs"]) == ([2, 8], [0.5, 2])


def test_the_grid_search_drops_steps_that_diverge_or_crawl(experiment, monkeypatch):
    monkeypatch.setattr(runs, "iterations_per_second", lambda *_: 50)
    method = named("S-Tseng")._replace(grid={"C": [1e-4, 1e6, 0.3], "d": [0.51], "batch": [30]})
    assert runs.evaluate(experiment, method, seconds=1, runs=1)["setting"]["C"] == 0.3


def test_the_time_to_a_target_is_interpolated():
    curve = {"value": np.array([math.inf, 1, 1e-4]), "seconds": np.array([0.1, 1, 100])}
    times = [report.first_at(curve, target, "seconds") for target in (1e-2, 1e-5)]
    assert times == ["10", "-"]


def test_a_missing_file_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        paper.main([str(tmp_path / "absent")])
    assert "absent" in capsys.readouterr().err
