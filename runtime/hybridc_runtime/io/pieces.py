"""Join the pieces of a partitioned VTK data set."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import join_rows
from hybridc_runtime.ragged import Ragged

_DUPLICATE_CELL = 1  # a bit of vtkGhostType


def join_pieces(pieces: list[Elements]) -> Elements:
    """One set of elements, without ghost cells, in which the pieces share their common points."""
    pieces = [piece for piece in pieces if len(piece.types)]
    if not pieces:
        raise MeshError("there are no cells")
    if len(pieces) == 1:
        return pieces[0]
    for number, piece in enumerate(pieces):
        try:
            piece.check_vertex_numbers()
        except MeshError as error:
            raise MeshError(f"piece {number}: {error}") from None
    pieces = [_without_ghosts(piece) for piece in pieces]
    sizes = np.array([len(piece.points) for piece in pieces])
    points, index = _shared_points(np.concatenate([p.points for p in pieces]), np.repeat(np.arange(len(pieces)), sizes))
    firsts = offsets_from(sizes)

    def joined(parts: list[Ragged]) -> Ragged:
        return join_rows([Ragged(rows.offsets, index[first + rows.values]) for rows, first in zip(parts, firsts)])

    names = [name for name in pieces[0].arrays if all(name in piece.arrays for piece in pieces)]
    return Elements(
        points,
        np.concatenate([piece.types for piece in pieces]),
        joined([piece.nodes for piece in pieces]),
        joined([piece.faces for piece in pieces]),
        np.concatenate([piece.face_counts for piece in pieces]),
        arrays={name: np.concatenate([piece.arrays[name] for piece in pieces]) for name in names},
        field_data=pieces[0].field_data,
    )


def _without_ghosts(piece: Elements) -> Elements:
    if "vtkGhostType" in piece.arrays:
        return piece.subset(piece.arrays["vtkGhostType"].astype(np.int64) & _DUPLICATE_CELL == 0, {})
    return piece.subset(piece.arrays["vtkGhostLevels"] == 0, {}) if "vtkGhostLevels" in piece.arrays else piece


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
