"""Array operations on rows of varying length, and on streams of length-prefixed records."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hybridc_runtime.arrays import INDEX_LIMIT, offsets_from, ranges
from hybridc_runtime.errors import MeshError
from hybridc_runtime.ragged import Ragged


def rows_of(sizes: np.ndarray, values: np.ndarray) -> Ragged:
    """Rows of vertex numbers. Numbers beyond 32 bits stay out of range instead of wrapping round."""
    if values.dtype != np.int32:
        values = np.clip(values, -INDEX_LIMIT, INDEX_LIMIT).astype(np.int32)
    return Ragged(offsets_from(sizes), values)


def no_rows() -> Ragged:
    return rows_of(np.zeros(0, np.int64), np.zeros(0, np.int32))


def join_rows(parts: Sequence[Ragged]) -> Ragged:
    if len(parts) < 2:
        return parts[0] if parts else no_rows()
    return Ragged.concatenate(parts)


def row_holding(offsets: np.ndarray, index: int | np.integer) -> int:
    return int(offsets.searchsorted(index, "right")) - 1


def indices_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    cuts = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    return {int(values[part[0]]): part for part in np.split(order, cuts) if len(part)}


def follow(successors: np.ndarray) -> np.ndarray:
    """The chain 0, successors[0], ..., up to and including the first entry that does not lead on within the array."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import breadth_first_order

    size = len(successors)
    if size == 0:
        return np.zeros(0, np.int64)
    leads_on = (successors > np.arange(size)) & (successors < size)
    targets = successors[leads_on]
    graph = csr_matrix((np.ones(len(targets)), targets, offsets_from(leads_on)), shape=(size, size))
    return breadth_first_order(graph, 0, return_predecessors=False).astype(np.int64)


def record_starts(stream: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
    """Where each record `n v1 ... vn` of the stream starts. Only the last can be malformed.

    `guess`, such as the starts of lines, spares the search when it proves right.
    """
    if not len(stream):
        return np.zeros(0, np.int64)
    for starts in (guess, np.arange(0, len(stream), max(int(stream[0]), 0) + 1)):
        if starts is None or not len(starts) or starts[0] != 0:
            continue
        if np.array_equal(stream[starts] + 1, np.diff(starts, append=len(stream))):
            return starts
    return follow(np.arange(1, len(stream) + 1) + stream)


def split_records(stream: np.ndarray, count: int, guess: np.ndarray | None = None) -> Ragged:
    """The `count` records `n v1 ... vn` that make up the stream, one for each cell."""
    starts = record_starts(stream, guess)
    sizes = stream[starts]
    if len(starts) and starts[-1] + sizes[-1] + 1 != len(stream):
        raise MeshError(
            f"cell {len(starts) - 1} announces {sizes[-1]} vertices, but {len(stream) - starts[-1] - 1} numbers "
            "follow: the file is cut short or a count is wrong"
        )
    if len(starts) != count:
        raise MeshError(
            f"{count} cells are announced, but {len(starts)} follow: the file is cut short or a count is wrong"
        )
    return rows_of(sizes, np.delete(stream, starts))


def split_face_streams(
    stream: np.ndarray, starts: np.ndarray, stops: np.ndarray, cells: np.ndarray
) -> tuple[Ragged, np.ndarray]:
    """Faces and face counts of VTK's polyhedra `faces n v1 ... vn n v1 ...`, each in `stream[start:stop]`."""

    def require(good: np.ndarray) -> None:
        if not good.all():
            raise MeshError(f"cell {cells[good.argmin()]}: the counts in the polyhedron's list of faces do not add up")

    require((starts >= 0) & (starts < stops) & (stops <= len(stream)))
    counts = stream[starts].astype(np.int64)
    require((counts > 0) & (counts < stops - starts))
    first_faces = offsets_from(counts)
    heads = np.empty(first_faces[-1], np.int64)
    positions = starts + 1
    active = np.arange(len(starts))
    for rank in range(counts.max(initial=0)):  # all cells step to their next face together
        active = active[counts[active] > rank]
        here = heads[first_faces[active] + rank] = positions[active]
        sizes = stream[np.minimum(here, len(stream) - 1)]
        good = (sizes > 0) & (sizes < stops[active] - here)
        positions[active] = np.where(good, here + 1 + sizes, -1)
        if not good.all():
            require(positions >= 0)
    require(positions == stops)
    sizes = stream[heads].astype(np.int64)
    return rows_of(sizes, stream[ranges(heads + 1, sizes)]), counts


def prefix_rows(rows: Ragged, *columns: np.ndarray) -> Ragged:
    """Each row preceded by its entry of each column."""
    places = np.repeat(rows.offsets[:-1], len(columns))
    values = np.insert(rows.values, places, np.column_stack(columns).ravel())
    return Ragged(rows.offsets + len(columns) * np.arange(len(rows.offsets)), values)


def face_streams(loops: Ragged, cell_offsets: np.ndarray) -> Ragged:
    """For each cell, VTK's `faces n v1 ... vn n v1 ...`."""
    faces = prefix_rows(loops, loops.counts)
    return prefix_rows(Ragged(faces.offsets[cell_offsets], faces.values), np.diff(cell_offsets))
