"""Settings for every test."""

import os
from pathlib import Path

# The tests keep their builds out of the user's cache. Child processes inherit the setting.
os.environ.setdefault("HYBRIDC_CACHE_DIR", str(Path(__file__).resolve().parents[1] / "build" / "test-cache"))
os.environ.setdefault("MPLBACKEND", "Agg")
