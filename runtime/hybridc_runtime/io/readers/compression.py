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
    try:
        import lz4.block
    except ImportError:
        return _lz4_in_python(block, size)
    try:
        return lz4.block.decompress(block, uncompressed_size=size)
    except (lz4.block.LZ4BlockError, OverflowError) as error:
        raise ValueError(error) from None


def _lz4_in_python(block: bytes, size: int) -> bytes:
    """The LZ4 block format: runs of literal bytes, each but the last followed by a copy of earlier output.

    A run starts with a byte whose halves are the two lengths. A copy has a distance of two bytes, and four bytes more
    than its length says.
    """
    content, place = bytearray(), 0
    try:
        while True:
            literals, copied = divmod(block[place], 16)
            literals, place = _lz4_length(literals, block, place + 1)
            content += block[place : place + literals]
            place += literals
            if place == len(block):
                return bytes(content)
            distance = block[place] + 256 * block[place + 1]
            copied, place = _lz4_length(copied, block, place + 2)
            copied += 4
            if not 0 < distance <= len(content) or len(content) + copied > size:
                raise ValueError("a copy reaches outside its block")
            start = len(content) - distance
            pattern = content[start : start + copied]  # a copy that overlaps itself repeats
            content += (pattern * -(-copied // len(pattern)))[:copied]
    except IndexError:
        raise ValueError("a block is cut short") from None


def _lz4_length(length: int, block: bytes, place: int) -> tuple[int, int]:
    """A length of 15 grows by the next bytes, up to the first below 255. Also returns the place after them."""
    goes_on = length == 15
    while goes_on:
        length += block[place]
        goes_on = block[place] == 255
        place += 1
    return length, place


_DECOMPRESSORS = {"vtkZLibDataCompressor": _zlib, "vtkLZMADataCompressor": _lzma, "vtkLZ4DataCompressor": _lz4}
