import numpy as np
import pytest
from support.drslr_reference import small_data, small_optimum
from support.scripts import load_script

from torch_sps.problems import LabeledData


def test_every_solver_in_the_speed_benchmark_reaches_the_gap(monkeypatch):
    speed = load_script("benchmarks/drslr/drslr_speed.py")
    monkeypatch.setattr(speed, "GAP", 1e-2)
    results = speed.compare(LabeledData(*small_data(), classes=(-1.0, 1.0)), repeats=1)
    assert results["Clarabel"][2] == pytest.approx(small_optimum()[0], rel=1e-6)
    for name in (
        "RobustLogisticRegression",
        "ps",
        "ps, until it proves the gap",
        "ps as published",
    ):
        assert results[name][2] == pytest.approx(small_optimum()[0], rel=1.01e-2)


def test_synthetic_data_has_the_stated_size():
    scaling = load_script("benchmarks/drslr/drslr_scaling.py")
    for _, width, entries in scaling.SIZES.values():
        features, labels = scaling.synthetic(50, width, entries)
        assert features.shape == (50, width) and set(labels) == {False, True}
        assert np.all((features != 0).sum(1) == entries)
