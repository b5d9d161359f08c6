import sys

import pytest


@pytest.fixture
def without_cvxopt(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxopt", None)


@pytest.fixture(params=["SuperLU", "cvxopt", "iterative"])
def method(request):
    """Each route in turn."""
    if request.param == "cvxopt":
        pytest.importorskip("cvxopt")
    else:
        request.getfixturevalue("without_cvxopt")
    return "iterative" if request.param == "iterative" else "direct"
