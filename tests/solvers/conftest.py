import pytest

from hybridc_runtime.errors import CompileError
from hybridc_runtime.solvers import frontal


@pytest.fixture(params=["multifrontal", "SuperLU", "iterative"])
def method(request, monkeypatch):
    """Each route in turn."""

    def no_compiler(*arguments):
        raise CompileError("No C compiler was found.")

    if request.param == "SuperLU":
        monkeypatch.setattr(frontal, "sites_of", no_compiler)
    return "iterative" if request.param == "iterative" else "direct"
