import pytest

from hybridc_runtime.patches import layout


@pytest.fixture
def small_chunks(monkeypatch):
    """A few patches to a chunk, so that small meshes take the routes of large ones."""
    monkeypatch.setattr(layout, "CHUNK_CELLS", 24)
