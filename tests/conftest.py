import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def data_file():
    """Finds a real data set by name, or skips the test."""

    def find(name):
        folder = os.environ.get("TORCH_SPS_DATA")
        if not folder or not (Path(folder) / name).exists():
            pytest.skip(f"set TORCH_SPS_DATA to a folder that holds {name}")
        return Path(folder) / name

    return find


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    """For examples, which save their pictures under the working folder."""
    monkeypatch.chdir(tmp_path)
