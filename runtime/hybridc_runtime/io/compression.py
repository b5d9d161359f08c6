"""Decompress the blocks of a VTK XML file, never beyond the size that each declares."""

from __future__ import annotations

import zlib

from hybridc_runtime.errors import MeshError


def decompress(compressor: str, block: bytes, size: int) -> bytes:
    if compressor not in _DECOMPRESSORS:
        raise MeshError(f"the compressor {compressor!r} is not supported")
    try:
        content = _DECOMPRESSORS[compressor](block, size)
    except (zlib.error, ValueError) as error:
        raise MeshError(f"the compressed data is damaged: {error}") from None
    if len(content) != size:
        raise MeshError(f"a compressed block does not hold the {size} bytes that it declares")
    return content


def _zlib(block: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    content = stream.decompress(block, size + 1)
    if len(content) <= size and not stream.eof:
        raise ValueError("a block is cut short")
    return content


def _lzma(block: bytes, size: int) -> bytes:
    import lzma

    stream = lzma.LZMADecompressor(memlimit=1 << 27)
    try:
        content = stream.decompress(block, size + 1)
    except lzma.LZMAError as error:
        raise ValueError(error) from None
    if len(content) <= size and not stream.eof:
        raise ValueError("a block is cut short")
    return content


def _lz4(block: bytes, size: int) -> bytes:
    import lz4.block

    try:
        return lz4.block.decompress(block, uncompressed_size=size)
    except (lz4.block.LZ4BlockError, OverflowError) as error:
        raise ValueError(error) from None


_DECOMPRESSORS = {"vtkZLibDataCompressor": _zlib, "vtkLZMADataCompressor": _lzma, "vtkLZ4DataCompressor": _lz4}
