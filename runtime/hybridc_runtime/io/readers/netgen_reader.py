"""Read Netgen's .vol."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import indices_by_value, join_rows, rows_of
from hybridc_runtime.io.text import Words, decode_name, plain_text, read_bytes, shown
from hybridc_runtime.ragged import Ragged

Listing = tuple[np.ndarray, Ragged, np.ndarray]  # the types, nodes and indices of the elements of one dimension
_NAMES = ("materials", "bcnames", "cd2names", "cd3names", "edgedescriptors", "identificationnames")
_BOOKKEEPING = ("facedescriptors", "pointelements", "face_colours", "face_transparencies", "identificationtypes")
_PERIODIC = 2  # an identification's type


def read_netgen(path: Path) -> Elements:
    words = Words(re.sub(rb"(?m)^[ \t]*#[^\n]*", b"", plain_text(read_bytes(path))))
    if words.word().lower() != b"mesh3d":
        raise words.error("expected the word 'mesh3d'", 0)
    dim, points, pairs = 3, np.zeros((0, 3)), np.zeros((0, 3), np.int64)
    listings: dict[int, Listing] = {}
    names: dict[str, list[list[bytes]]] = {}
    kinds, unused = np.zeros(0), []
    while (section := decode_name(words.word()).lower()) != "endmesh":
        if not re.fullmatch(r"[a-z]\w+", section):
            found = shown(section.encode()) if section else "the end of the file"
            raise words.error(
                f"expected a section or 'endmesh', found {found}: the file is cut short or a count is wrong"
            )
        count = words.count(section)
        if section == "dimension":
            dim = count
        elif section == "points":
            points = words.table(count, 2 if dim == 2 else 3, "points")
        elif section == "volumeelements" or section.startswith("surfaceelements"):
            listings[3 if section[0] == "v" else 2] = _cells(words, count, 3 if section[0] == "v" else 2)
        elif section.startswith("edgesegments"):
            index, tail = (6, 0) if section.endswith("gi3") else (0, 2)
            table = words.whole(
                words.table(count, max(index, tail + 1) + 1, "edges")[:, [index, tail, tail + 1]], "the edges"
            )
            nodes = rows_of(np.full(count, 2), table[:, 1:].ravel() - 1)
            listings[1] = np.full(count, shapes.LINE), nodes, table[:, 0] + section.endswith("gi3")
        elif section == "identifications":
            pairs = words.whole(words.table(count, 3, "identifications"), "the identifications")
        elif section == "identificationtypes":
            kinds = words.take(count, "i8", "the types of the identifications")
        elif section != "geomtype":
            if section in _NAMES and count <= words.remaining:
                names[section] = [words.line() for _ in range(count)]
            # Names may be missing or empty, and other sections are numbers of no fixed count.
            letters = (words.initials[words.position :] >= ord("a")) & (words.initials[words.position :] <= ord("z"))
            words.position += int(letters.argmax()) if letters.any() else words.remaining
            unused += [section] * (section not in _NAMES + _BOOKKEEPING and count > 0)
    if dim not in listings or dim < 2:
        raise MeshError(f"the dimension is {dim}, but there are no such elements")

    chosen = [listings[d] for d in (dim, dim - 1) if d in listings]
    elements = Elements(points, np.concatenate([part[0] for part in chosen]), join_rows([part[1] for part in chosen]))
    elements.node_order = ""
    for (_, _, indices), first, section in zip(chosen, offsets_from([len(part[0]) for part in chosen]), _NAMES):
        named = {line[0]: decode_name(b" ".join(line[1:])) for line in names.get(section, []) if line}
        for index, members in indices_by_value(indices).items():
            elements.add_to_group(index, first + members)
            if name := named.get(b"%d" % index):
                elements.add_to_group(name, first + members)
    if ((pairs[:, :2] < 1) | (pairs[:, :2] > len(points))).any():
        raise MeshError("an identification names a point that is not defined")
    for number, members in indices_by_value(pairs[:, 2]).items():
        if 0 < number <= len(kinds) and kinds[number - 1] != _PERIODIC:
            unused.append("identifications")
        else:
            elements.links.append(pairs[members, :2].T - 1)
    lesser = [line[-1] for section in _NAMES[2:4] for line in names.get(section, []) if len(line) > 1]
    elements.leave_out("names of edges and points", (decode_name(name) for name in lesser if name != b"default"))
    elements.leave_out("sections", unused)
    return elements


def _cells(words: Words, count: int, dim: int) -> Listing:
    """A line has the index, the count of nodes and the nodes; that of a face has other numbers around the index."""
    rows, (index, size) = words.rows(count, "elements"), (0, 1) if dim == 3 else (1, 4)
    words.require(rows.sizes > size, rows.firsts, "element {} is too short")
    sizes = words.whole(rows.numbers[rows.starts + size], "the elements")
    types = np.array([shapes.BY_NODES.get((dim, nodes), 0) for nodes in range(32)]).take(sizes, mode="clip")
    words.require((types > 0) & (rows.sizes > size + sizes), rows.firsts, "element {} has a wrong count of nodes")
    nodes = words.whole(rows.numbers[ranges(rows.starts + size + 1, sizes)], "the elements")
    return types, rows_of(sizes, nodes - 1), words.whole(rows.numbers[rows.starts + index], "the elements")
