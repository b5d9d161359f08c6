"""Settings for every test."""

import os
from pathlib import Path

import pytest

# The tests keep their builds out of the user's cache. Child processes inherit the setting.
os.environ.setdefault("HYBRIDC_CACHE_DIR", str(Path(__file__).resolve().parents[1] / "build" / "test-cache"))
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def quick_builds(monkeypatch):
    """For forms that run on a few cells, where optimising them would take far longer than it saves."""
    monkeypatch.setenv("HYBRIDC_CFLAGS", os.environ.get("HYBRIDC_CFLAGS", "-O0"))
