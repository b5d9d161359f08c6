"""The container of VTK's XML formats: the element tree, and data arrays in every encoding."""

from __future__ import annotations

import binascii
import bisect
import re

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.readers.compression import decompress
from hybridc_runtime.io.readers.xml_tree import XmlNode, parse_xml
from hybridc_runtime.io.text import LARGEST_RATIO, expansion_limit, parse_numbers, plain_numbers

NUMBER_TYPES = {
    **{f"Int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"UInt{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    "Float32": "f4",
    "Float64": "f8",
}


class VtkXml:
    def __init__(self, data: bytes) -> None:
        self._budget = expansion_limit(len(data))
        self._appended, self._appended_is_raw = memoryview(b""), False
        appended = re.search(rb"<AppendedData([^<>]*)>\s*_", data)
        if appended:  # raw bytes are not XML, so they are cut out before parsing
            end = data.rfind(b"</AppendedData>", appended.end())
            self._appended = memoryview(data)[appended.end() : end if end >= 0 else None]
            self._appended_is_raw = b"raw" in appended[1]
            data = data[: appended.start()] + b"</VTKFile>"
        self.root = parse_xml(data)
        appended_arrays = (node for node in self.root.descendants() if node.attributes.get("format") == "appended")
        self._offsets = sorted(node.count("offset", 0) for node in appended_arrays)
        if self.root.name != "VTKFile":
            raise self.root.error(f"expected <VTKFile>, found <{self.root.name[:40]}>")
        settings = self.root.attributes
        self._compressor = settings.get("compressor", "")
        byte_order, header = settings.get("byte_order", "LittleEndian"), settings.get("header_type", "UInt32")
        if byte_order not in ("LittleEndian", "BigEndian") or header not in ("UInt32", "UInt64"):
            raise self.root.error(f"unknown byte_order {byte_order!r} or header_type {header!r}")
        self._byte_order = "<" if byte_order == "LittleEndian" else ">"
        self._header_type = np.dtype(self._byte_order + NUMBER_TYPES[header])

    def array(self, node: XmlNode, count: int | None, *, integer: bool = False) -> np.ndarray:
        """The `count` numbers of a <DataArray>, or all that it has, as int64 or float64."""
        what = f"the array {node.attributes.get('Name', '')!r}"
        dtype = NUMBER_TYPES.get(node.attributes.get("type", ""))
        if dtype is None or (integer and dtype[0] == "f"):
            needed = "integers" if integer else "numbers"
            raise node.error(f"{what} has type {node.attributes.get('type')!r}, but has to hold {needed}")
        if count == 0:
            return np.zeros(0, np.float64 if dtype[0] == "f" else np.int64)
        if node.attributes.get("format", "ascii").lower() == "ascii":
            values = parse_numbers(plain_numbers("".join(node.text).encode()), node.line, integer=dtype[0] != "f")
        else:
            stored = np.dtype(self._byte_order + dtype)
            try:
                content = self._unpack(self._encoded(node), None if count is None else count * stored.itemsize)
            except MeshError as error:
                raise node.error(f"{what}: {error}") from None
            values = np.frombuffer(content, stored, len(content) // stored.itemsize)
            values = values.astype(np.float64 if stored.kind == "f" else np.int64)
        if count is not None and len(values) != count:
            raise node.error(f"{what} has {len(values)} numbers, but {count} are needed")
        return values

    def _encoded(self, node: XmlNode) -> memoryview:
        form = node.attributes["format"].lower()
        if form == "binary":
            return _from_base64("".join(node.text).encode())
        if form != "appended":
            raise MeshError(f"unknown format {form!r}")
        start = node.count("offset")
        if self._appended_is_raw:
            return self._appended[start:]
        following = bisect.bisect_right(self._offsets, start)
        return _from_base64(
            bytes(self._appended[start : self._offsets[following] if following < len(self._offsets) else None])
        )

    def _unpack(self, data: memoryview, expected: int | None) -> bytes | memoryview:
        """An array's content, from after its header of sizes."""
        word = self._header_type.itemsize

        def part(start: int, size: int) -> memoryview:
            if start + size > len(data):
                raise MeshError("the data ends early: the file is cut short or a size is wrong")
            return data[start : start + size]

        def header(start: int, count: int) -> list[int]:
            return np.frombuffer(part(start * word, count * word), self._header_type).tolist()

        if not self._compressor:
            (size,) = header(0, 1)
            self._spend(min(size, len(data)))
            # Some writers count the header in the size; VTK goes by the number of values too.
            return part(word, expected if expected is not None and size == expected + word else size)
        blocks, block_size, last_size = header(0, 3)
        packed_sizes = header(3, blocks)
        sizes = [block_size] * (blocks - 1) + [last_size or block_size] if blocks else []
        if expected is not None and sum(sizes) != expected:
            raise MeshError(f"it declares {sum(sizes)} bytes, but {expected} are needed")
        self._spend(sum(sizes))
        position, parts = (3 + blocks) * word, []
        for packed_size, size in zip(packed_sizes, sizes):
            parts.append(decompress(self._compressor, bytes(part(position, packed_size)), size))
            position += packed_size
        return b"".join(parts)

    def _spend(self, size: int) -> None:
        self._budget -= size
        if self._budget < 0:
            raise MeshError(
                f"the data would expand to over {LARGEST_RATIO} times the size of the file; "
                "if it is a real mesh, save it without compression"
            )


def _from_base64(text: bytes) -> memoryview:
    """A header and its data may be encoded together, or one after the other with padding between."""
    parts, start = [], 0
    try:
        while (padding := text.find(b"=", start)) >= 0:
            parts.append(binascii.a2b_base64(text[start:padding] + b"=="))
            start = padding + 1
        parts.append(binascii.a2b_base64(text[start:]))
    except binascii.Error as error:
        raise MeshError(f"the base64 text is damaged: {error}") from None
    return memoryview(b"".join(parts))
