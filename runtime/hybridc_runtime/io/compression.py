"""Decompress the blocks of a VTK XML file, never beyond the size that each declares."""

from __future__ import annotations

import zlib

from hybridc_runtime.errors import MeshError


def decompress(compressor: str, block: bytes, size: int) -> bytes:
    if compressor not in _DECOMPRESSORS:
        raise MeshError(f"the compressor {compressor!r} is not supported")
    try:
        content = _DECOMPRESSORS[compressor](block, size)
    except (zlib.error, ValueError, IndexError) as error:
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
    """An LZ4 block alternates literal bytes with copies of earlier output."""
    out, position, end = bytearray(), 0, len(block)
    while position < end:
        token = block[position]
        position += 1
        length = token >> 4
        if length == 15:
            length, position = _lz4_length(block, position)
        out += block[position : position + length]
        position += length
        if position >= end:
            break
        distance = block[position] | block[position + 1] << 8
        position += 2
        length = token & 15
        if length == 15:
            length, position = _lz4_length(block, position)
        length += 4
        start = len(out) - distance
        if start < 0 or not distance or len(out) + length > size:
            raise ValueError("a copy reaches outside its block")
        out += out[start : start + length] if length <= distance else (out[start:] * (length // distance + 1))[:length]
    return bytes(out)


def _lz4_length(block: bytes, position: int) -> tuple[int, int]:
    length = 15
    while block[position] == 255:
        length, position = length + 255, position + 1
    return length + block[position], position + 1


_DECOMPRESSORS = {"vtkZLibDataCompressor": _zlib, "vtkLZMADataCompressor": _lzma, "vtkLZ4DataCompressor": _lz4}
