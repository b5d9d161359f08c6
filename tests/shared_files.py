"""Where the optional reference files are."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
MESHES = SHARED / "meshes"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")
