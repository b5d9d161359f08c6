"""Fixtures for the property tests."""

import os

import pytest


@pytest.fixture
def quick_builds(monkeypatch):
    """These forms run on a few cells, so optimising them would take far longer than it saves."""
    monkeypatch.setenv("HYBRIDC_CFLAGS", os.environ.get("HYBRIDC_CFLAGS", "-O0"))
