"""Join the pieces of a partitioned VTK data set."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.cell_shapes import dimensions
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import join_rows
from hybridc_runtime.io.writers.vtu_writer import points_in_space
from hybridc_runtime.ragged import Ragged

GHOST_ARRAYS = {"vtkGhostType": 1 | 8 | 32, "vtkGhostLevels": -1}  # the bits for duplicate, refined and hidden cells


def join_pieces(pieces: list[Elements]) -> Elements:
    """One set of elements, without ghost cells, in which the pieces share their common points."""
    pieces = [piece for piece in pieces if len(piece.types)]
    if not pieces:
        raise MeshError("there are no cells")
    if len(pieces) == 1:
        return pieces[0]
    pieces.sort(key=lambda piece: -dimensions(piece.types).max())
    for number, piece in enumerate(pieces):
        try:
            piece.check_vertex_numbers()
        except MeshError as error:
            raise MeshError(f"piece {number}: {error}") from None
    pieces = [visible(piece) for piece in pieces]
    if all(piece.points is pieces[0].points for piece in pieces):
        points, index, firsts = pieces[0].points, np.arange(len(pieces[0].points)), np.zeros(len(pieces), np.int64)
    else:
        sizes = np.array([len(piece.points) for piece in pieces])
        everything = np.concatenate([points_in_space(piece.points) for piece in pieces])
        (points, index), firsts = (
            _shared_points(everything, np.repeat(np.arange(len(pieces)), sizes)),
            offsets_from(sizes),
        )

    def joined(parts: list[Ragged]) -> Ragged:
        return join_rows([Ragged(rows.offsets, index[first + rows.values]) for rows, first in zip(parts, firsts)])

    result = Elements(
        points,
        np.concatenate([piece.types for piece in pieces]),
        joined([piece.nodes for piece in pieces]),
        joined([piece.faces for piece in pieces]),
        np.concatenate([piece.face_counts for piece in pieces]),
        field_data=pieces[0].field_data,
        left_out=list(dict.fromkeys(note for piece in pieces for note in piece.left_out)),
    )
    members: dict[Tag, list[np.ndarray]] = {}
    for piece, first in zip(pieces, offsets_from([len(piece.types) for piece in pieces])):
        for tag, indices in piece.groups.items():
            members.setdefault(tag, []).append(first + indices)
    result.groups = {tag: np.concatenate(parts) for tag, parts in members.items()}
    _join_arrays(result, pieces)
    return result


def _join_arrays(result: Elements, pieces: list[Elements]) -> None:
    """The pieces with cells of the highest dimension come first. Those that lack an array get NaN."""
    dims = [dimensions(piece.types).max(initial=0) for piece in pieces]
    solid, unused = dims.count(max(dims)), []
    for name in dict.fromkeys(name for piece in pieces for name in piece.arrays if name not in GHOST_ARRAYS):
        rows = {piece.arrays[name].shape[1:] for piece in pieces if name in piece.arrays}
        if len(rows) > 1 or not any(name in piece.arrays for piece in pieces[:solid]):
            unused.append(name)
            continue
        present, row = [name in piece.arrays for piece in pieces] + [False], rows.pop()
        covered = pieces[: max(solid, present.index(False))]
        result.arrays[name] = np.concatenate(
            [p.arrays.get(name, np.full((len(p.types), *row), np.nan)) for p in covered]
        )
    result.leave_out("arrays of facets", unused)


def visible(elements: Elements) -> Elements:
    """Without the cells that VTK hides, and the ghosts that repeat those of another piece."""
    for name, bits in GHOST_ARRAYS.items():
        if name in elements.arrays and elements.arrays[name].ndim == 1:
            hidden = np.zeros(len(elements.types), bool)
            hidden[: len(elements.arrays[name])] = elements.arrays[name].astype(np.int64) & bits != 0
            if hidden.any():
                elements = elements.subset(~hidden, elements.groups)
    return elements


def _shared_points(points: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge equal points of different pieces. Those that one piece repeats may be a slit, and stay apart."""
    order = np.lexsort(points.T)
    is_new = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    place = np.cumsum(is_new) - 1
    in_slit = np.isin(place, place[1:][~is_new[1:] & (np.diff(pieces[order]) == 0)])
    original = np.empty(len(points), np.int64)
    original[order] = np.where(in_slit, order, order[is_new][place])
    kept = original == np.arange(len(points))
    return points[kept], (np.cumsum(kept, dtype=np.int32) - 1)[original]
