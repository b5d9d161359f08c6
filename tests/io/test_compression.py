"""LZ4 blocks open without the lz4 package."""

import sys

import numpy as np
import pytest

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.readers.compression import decompress

LZ4 = "vtkLZ4DataCompressor"
# Two literals, a copy of 15 + 255 + 2 + 4 bytes from two back, and five literals.
BLOCK, CONTENT = b"\x2fab\x02\x00\xff\x02\x50hello", b"ab" * 139 + b"hello"


@pytest.fixture
def without_lz4(monkeypatch):
    monkeypatch.setitem(sys.modules, "lz4.block", None)


def test_a_block_written_by_hand(without_lz4):
    assert decompress(LZ4, BLOCK, len(CONTENT)) == CONTENT


@pytest.mark.parametrize("symbols", [1, 3, 256])
def test_blocks_from_the_library(symbols, request):
    compress = pytest.importorskip("lz4.block").compress
    request.getfixturevalue("without_lz4")
    for size in (0, 1, 14, 15, 270, 40_000):
        content = 2 * np.random.default_rng(size).integers(symbols, size=size, dtype=np.uint8).tobytes()
        assert decompress(LZ4, compress(content, store_size=False), len(content)) == content


def test_damaged_blocks_are_refused(without_lz4):
    cut = [BLOCK[:end] for end in range(len(BLOCK))]
    distances = [BLOCK[:3] + distance + BLOCK[4:] for distance in (b"\x00", b"\x03")]
    too_long = BLOCK[:5] + b"\xff" * 1000 + BLOCK[5:]
    for block in (*cut, *distances, too_long):
        with pytest.raises(MeshError):
            decompress(LZ4, block, len(CONTENT))
