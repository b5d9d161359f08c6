"""Keep named, overlapping cell and facet tags in the field data of a VTK file.

`hybridc_tags` is UTF-8 JSON with the format's version, the tags' names and sizes, and a checksum of the cells.
It may list the names and shapes of the cell arrays too.
`hybridc_cell_tags` holds the cells of each tag in turn, and `hybridc_facet_tags` the facets as `n v1 ... vn`.
`hybridc_curves` holds the degree of the curved facets, and then their nodes.
"""

from __future__ import annotations

import json
import zlib

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io.cell_shapes import POLYHEDRON
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import prefix_rows, split_records
from hybridc_runtime.ragged import Ragged

FORMAT_VERSION = 1
PREFIX = "hybridc_"

Tags = tuple[dict[Tag, np.ndarray], dict[Tag, Ragged]]
Shapes = dict[str, tuple[str, tuple[int, ...]]]  # for each array in the file, the user's name and the shape of a row


def encode_tags(elements: Elements, tags: Tags, shapes: Shapes) -> dict[str, np.ndarray]:
    cell_tags, facet_tags = tags
    streams = {tag: prefix_rows(rows, rows.counts).values for tag, rows in facet_tags.items()}
    manifest = {
        "version": FORMAT_VERSION,
        "checksum": _checksum(elements),
        "cells": [[tag, len(cells)] for tag, cells in cell_tags.items()],
        "facets": [[tag, len(stream), len(facet_tags[tag])] for tag, stream in streams.items()],
        "arrays": shapes,
    }
    arrays = {PREFIX + "tags": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}
    for name, parts in (("cell_tags", cell_tags), ("facet_tags", streams)):
        if any(len(part) for part in parts.values()):
            arrays[PREFIX + name] = np.concatenate(list(parts.values())).astype(np.int32)
    return arrays


def decode_tags(elements: Elements, source: str) -> Tags | None:
    """The stored tags, or None if the file has none that still fit its cells."""
    if PREFIX + "tags" not in elements.field_data:
        return None
    try:
        manifest = json.loads(elements.field_data[PREFIX + "tags"].astype(np.uint8).tobytes())
        if manifest["version"] != FORMAT_VERSION:
            raise MeshError(
                f"the tags are stored in format {manifest['version']}, and this hybridc reads format "
                f"{FORMAT_VERSION}; upgrade hybridc"
            )
        if manifest["checksum"] != _checksum(elements):
            warn(f"{source}: another program changed the cells, so the tags that hybridc stored are not used")
            return None
        streams = _cut(elements, "facet_tags", manifest["facets"])
        facet_tags = {tag: split_records(streams[tag], count) for tag, _, count in manifest["facets"]}
        if any(rows.values.max(initial=0) >= len(elements.points) for rows in facet_tags.values()):
            raise ValueError("a facet's vertex is out of range")
        return _cut(elements, "cell_tags", manifest["cells"]), facet_tags
    except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise MeshError(f"the stored tags are damaged: {error}") from None


def encode_curves(nodes: np.ndarray) -> dict[str, np.ndarray]:
    return {PREFIX + "curves": np.append(lagrange.degree_of(nodes), nodes)}


def stored_curves(elements: Elements, dim: int) -> np.ndarray | None:
    values = elements.field_data.get(PREFIX + "curves")
    if values is None:
        return None
    size = len(lagrange.lattice(dim, int(values[0]))) if len(values) > 1 and values[0] in range(2, 21) else 0
    if not size or (len(values) - 1) % (size * dim) or not (np.abs(values) < 1e50).all():
        raise MeshError("the stored curves are damaged")
    return values[1:].reshape(-1, size, dim).astype(np.float64)


def stored_shapes(elements: Elements) -> Shapes:
    if PREFIX + "tags" not in elements.field_data:
        return {}
    try:
        listed = json.loads(elements.field_data[PREFIX + "tags"].astype(np.uint8).tobytes()).get("arrays", {})
        return {key: (name, tuple(abs(int(size)) for size in shape)) for key, (name, shape) in listed.items()}
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise MeshError(f"the stored list of cell arrays is damaged: {error}") from None


def _cut(elements: Elements, name: str, entries: list[list]) -> dict[Tag, np.ndarray]:
    values = elements.field_data.get(PREFIX + name, np.zeros(0)).astype(np.int64)
    if sum(entry[1] for entry in entries) != len(values) or (values < 0).any():
        raise ValueError(f"{PREFIX}{name} does not fit the mesh")
    parts, start = {}, 0
    for tag, size, *_ in entries:
        if not isinstance(tag, str | int):
            raise ValueError(f"{tag!r} is not a tag")
        parts[tag], start = values[start : start + size], start + size
    return parts


def _checksum(elements: Elements) -> int:
    """Filters in ParaView renumber cells and points but pass field data on unchanged; this shows it."""
    listed = np.repeat(elements.types != POLYHEDRON, elements.nodes.counts)
    numbers = np.concatenate([elements.types, elements.nodes.values[listed], elements.faces.values])
    return zlib.crc32(numbers.astype("<i4").tobytes())
