"""Read .ele/.node pairs: polyhedra in the RF format, and the simplices of Triangle and TetGen."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.cell_shapes import CURVED_TYPES, TETRAHEDRON, TRIANGLE, dimensions
from hybridc_runtime.io.elements import Elements, NodeNumbers
from hybridc_runtime.io.records import follow, indices_by_value, row_holding
from hybridc_runtime.io.text import Words, not_whole, plain_text, read_bytes
from hybridc_runtime.ragged import Ragged

_SIMPLICES = {3: TRIANGLE, 6: CURVED_TYPES[TRIANGLE][0], 4: TETRAHEDRON, 10: CURVED_TYPES[TETRAHEDRON][0]}


def read_ele_node(path: Path) -> Elements:
    """`path` is either file of the pair."""
    with _blaming(path, ".ele"):
        cell_words = _words(companion(path, ".ele"))
    with _blaming(path, ".node"):
        points, numbers, extras = _read_nodes(_words(companion(path, ".node")))
    header = cell_words.span(0, int(cell_words.line_offsets[:2][-1])).split()
    with _blaming(path, ".ele"):
        if len(header) < 2 or header[1] not in (b"3", b"4", b"6", b"10"):
            return _read_polyhedra(cell_words, points, numbers)
        elements = _read_simplices(cell_words, len(header), points, numbers)
    dim = int(dimensions(elements.types)[0])
    for suffix in (".face",) if dim == 3 else (".edge", ".poly"):
        if companion(path, suffix).is_file():
            with _blaming(path, suffix):
                facets = _marked_facets(_words(companion(path, suffix)), suffix, dim, numbers)
            if facets:  # the markers of the nodes only follow from these
                elements.add_facets(facets, dim)
                extras = [name for name in extras if name != "markers"]
                break
    elements.left_out += [f"the {name} of the nodes" for name in extras]
    return elements


def _marked_facets(words: Words, suffix: str, dim: int, numbers: NodeNumbers) -> dict[Tag, Ragged]:
    """The facets of each marker but 0. A .poly file with nodes of its own is the input, and does not fit the mesh."""
    if suffix == ".poly" and words.line()[:1] != [b"0"]:
        return {}
    count, marked = words.count("facets"), words.count("markers")
    if not marked or not count:
        return {}
    rows = words.rows(count, "facets")
    words.require(rows.sizes > dim + 1, rows.firsts, "facet {} lacks a node or its marker")
    table = words.whole(rows.numbers, "the facets")
    markers = table[rows.starts + np.where(rows.sizes >= 8, 7, dim + 1)]  # after the mid-edge nodes of order 2
    corners = table[rows.starts[:, None] + np.arange(1, dim + 1)]
    words.require(np.isin(corners, numbers.sorted).all(axis=1), rows.firsts, "facet {} uses a node that is not defined")
    facets = numbers.rows(np.full(count, dim), corners.ravel())
    return {marker: facets.take(members) for marker, members in indices_by_value(markers).items() if marker}


def companion(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    lower, upper = path.with_suffix(suffix), path.with_suffix(suffix.upper())
    return upper if upper.exists() and not lower.exists() else lower


@contextmanager
def _blaming(path: Path, suffix: str) -> Iterator[None]:
    """Name the other file of the pair in errors that arise there."""
    try:
        yield
    except MeshError as error:
        if path.suffix.lower() == suffix:
            raise
        raise MeshError(f"in {companion(path, suffix).name}: {error}") from None


def _words(path: Path) -> Words:
    return Words(plain_text(read_bytes(path), comments=True))


def _read_table(words: Words, count: int, width: int, what: str) -> tuple[np.ndarray, np.ndarray]:
    """The rest of the file as `count` rows, and the first word of each."""
    start = words.position
    table = words.take(count * width, "f8", f"{count} {what}")
    if words.remaining:
        raise words.error(f"more {what} follow than the {count} announced")
    if not count:
        raise words.error(f"there are no {what}")
    return table.reshape(count, width), start + width * np.arange(count)


def _read_nodes(words: Words) -> tuple[np.ndarray, NodeNumbers, list[str]]:
    """Also returns what else the nodes carry."""
    count, dim, attributes, markers = (words.count(what) for what in ("nodes", "dimensions", "attributes", "markers"))
    if dim not in (2, 3):
        raise words.error(f"the nodes have {dim} coordinates, not 2 or 3", 0)
    table, firsts = _read_table(words, count, 1 + dim + attributes + markers, "nodes")
    points = table[:, 1 : 1 + dim]
    words.require(~not_whole(table[:, 0]), firsts, "a node's number is not a whole number")
    words.require(np.isfinite(points).all(axis=1), firsts, "node {} has a coordinate that is not a finite number")
    extras = ["attributes"] * bool(attributes) + ["markers"] * bool(markers and table[:, -1].any())
    return points, NodeNumbers(table[:, 0].astype(np.int64)), extras


def _read_simplices(words: Words, header_size: int, points: np.ndarray, numbers: NodeNumbers) -> Elements:
    count, size = words.count("cells"), words.count("nodes in a cell")
    attributes = words.count("attributes") if header_size > 2 else 0
    table, firsts = _read_table(words, count, 1 + size + attributes, "cells")
    nodes = table[:, 1 : 1 + size]
    words.require(not_whole(nodes).sum(axis=1) == 0, firsts, "cell {} has a node number that is not a whole number")
    rows = numbers.rows(np.full(count, size), nodes.astype(np.int64).ravel())
    elements = Elements(points, np.full(count, _SIMPLICES[size]), rows, node_order="")
    elements.arrays = {f"attribute {k + 1}": table[:, 1 + size + k] for k in range(attributes)}
    if attributes and not not_whole(table[:, -1]).any():
        elements.arrays["region"] = elements.arrays.pop(f"attribute {attributes}").astype(np.int64)
    return elements


def _read_polyhedra(words: Words, points: np.ndarray, numbers: NodeNumbers) -> Elements:
    count = words.count("cells")
    if words.count("flags"):
        raise words.error("expected the header `count 0` of an RF file", 0)
    start = words.position
    stream = words.take(words.remaining, "i8", "the cells")
    lines = words.line_offsets[words.line_offsets >= start] - start
    cells, faces = _locate_records(words, stream, lines, start)
    if len(cells) != count:
        raise words.error(
            f"{count} cells are announced, but {len(cells)} follow: the file is cut short or a count is wrong"
        )
    counts, sizes = stream[cells + 1], stream[faces + 1]
    vertices = stream[ranges(faces + 2, sizes)]
    try:
        return Elements.polyhedra(points, numbers.rows(sizes, vertices), counts)
    except MeshError:
        first = np.isin(vertices, numbers.sorted).argmin()
        face = row_holding(offsets_from(sizes), first)
        message = f"cell {row_holding(offsets_from(counts), face)} uses node {vertices[first]}, which is not defined"
        raise words.error(message, start + faces[face]) from None


def _locate_records(words: Words, stream: np.ndarray, lines: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the records `id faces` and `id n v1 ... vn` start. Each starts a line, and may run over several."""
    end, broken = len(lines) - 1, len(lines)
    if end < 1:
        return lines[:0], lines[:0]
    line_at = np.full(len(stream) + 2, broken, np.int32)
    line_at[lines] = np.arange(len(lines))
    counts = stream.take(lines[:-1] + 1, mode="clip").clip(0, len(stream))
    after_face = np.append(line_at.take(lines[:-1] + 2 + counts, mode="clip"), [broken, broken])
    first_face = line_at.take(lines[:-1] + 2, mode="clip")

    # Treat every line as a cell, and step over its faces in powers of two.
    after_cell, jump = np.where(counts > 0, first_face, broken), after_face
    active, steps = np.flatnonzero(after_cell != broken), 1
    while len(active):
        moving = active[counts[active] & steps > 0]
        after_cell[moving] = jump[after_cell[moving]]
        steps *= 2
        active, jump = active[counts[active] >= steps], jump[jump]
    cells = follow(after_cell)
    if after_cell[cells[-1]] != end:
        raise words.error(
            f"cell {len(cells) - 1} does not have the faces and vertices that it announces: "
            "the file is cut short or a count is wrong",
            start + lines[cells[-1]],
        )
    after_face[cells] = first_face[cells]
    is_face = np.zeros(end, bool)
    is_face[follow(after_face[:end])] = True
    is_face[cells] = False
    return lines[cells], lines[:-1][is_face]
