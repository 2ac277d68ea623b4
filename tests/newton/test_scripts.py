"""The example and the benchmarks, at a small size."""

import pytest
from support.newton_problems import samples
from support.scripts import load_script


@pytest.fixture
def small_file(tmp_path):
    rows = (
        f"{label:+.0f} " + " ".join(f"{index + 1}:{value:.4f}" for index, value in enumerate(row))
        for row, label in zip(*samples(), strict=True)
    )
    (tmp_path / "small").write_text("\n".join(rows))
    return tmp_path / "small"


def test_the_example_runs_every_method_on_both_losses(small_file, tmp_path):
    example = load_script("examples/newton_logistic.py")
    results = example.main(["small", "--data-root", str(tmp_path), "--out", str(tmp_path)])
    assert list(results["small"]) == ["ridge", "non-convex"]
    for runs in results["small"].values():
        assert len(runs) == 7
        assert all(history[-1].gradient_norm <= 1e-8 for history in runs.values())
    assert (tmp_path / "newton_small.png").stat().st_size > 10_000
    with pytest.raises(SystemExit):
        example.main([str(tmp_path / "absent")])


def test_the_example_logs_each_run_on_its_bundled_data(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    flags = ["--methods", "AdaN", "--steps", "4", "--out", str(tmp_path), "--logdir", str(tmp_path)]
    results = load_script("examples/newton_logistic.py").main(flags)
    events = EventAccumulator(str(tmp_path / "breast_cancer" / "ridge" / "AdaN")).Reload()
    logged = [event.value for event in events.Scalars("newton/gradient_norm")]
    history = results["breast_cancer"]["ridge"]["AdaN"]
    assert logged == pytest.approx([record.gradient_norm for record in history[:-1]])


@pytest.mark.parametrize("flags", [["exact"], ["closure", "--peers"]])
def test_the_speed_benchmark_brings_both_sides_to_the_tolerance(small_file, capsys, flags):
    load_script("benchmarks/newton/newton_speed.py").main([flags[0], str(small_file), *flags[1:]])
    rows = capsys.readouterr().out.splitlines()[-2:]
    assert [float(row.split("|")[-2]) <= 1e-8 for row in rows] == [True, True]


def test_the_solver_benchmark_has_a_row_for_each_size(capsys):
    load_script("benchmarks/newton/newton_solvers.py").main(["--sizes", "3", "8"])
    rows = capsys.readouterr().out.splitlines()[-2:]
    assert [row.split("|")[1].strip() for row in rows] == ["3", "8"]


def test_the_process_benchmark_has_a_row_for_each_data_set(capsys):
    flags = ["--points", "30", "--seeds", "1", "--data", "diabetes"]
    load_script("benchmarks/newton/newton_process.py").main(flags)
    assert capsys.readouterr().out.splitlines()[-1].startswith("| diabetes |")


def test_the_nist_benchmark_counts_the_runs(data_file, capsys):
    data_file("nist")
    load_script("benchmarks/newton/newton_nist.py").main(["--names", "DanWood"])
    assert "| AdaN | float64 | 2 of 2 | 0 |" in capsys.readouterr().out
