"""What every reader returns: the file's elements of all dimensions, before they become a mesh."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.cell_shapes import POLYGON, POLYHEDRON
from hybridc_runtime.io.records import no_rows, row_holding, rows_of
from hybridc_runtime.ragged import Ragged


@dataclass
class Elements:
    points: np.ndarray
    types: np.ndarray  # VTK's type numbers
    nodes: Ragged  # not used for polyhedra
    faces: Ragged = field(default_factory=no_rows)  # of all polyhedra, in order
    face_counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # one for each polyhedron
    groups: dict[Tag, np.ndarray] = field(default_factory=dict)  # tag: element indices
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # one value for each element
    field_data: dict[str, np.ndarray] = field(default_factory=dict)  # arrays that belong to the whole file

    @classmethod
    def polygons(cls, points: np.ndarray, loops: Ragged) -> Elements:
        return cls(points, np.full(len(loops), POLYGON), loops)

    @classmethod
    def polyhedra(cls, points: np.ndarray, faces: Ragged, face_counts: np.ndarray) -> Elements:
        nodes = rows_of(np.zeros_like(face_counts), np.zeros(0, np.int32))
        return cls(points, np.full(len(face_counts), POLYHEDRON), nodes, faces, face_counts)

    def check_vertex_numbers(self) -> None:
        for rows in (self.nodes, self.faces):
            outside = (rows.values < 0) | (rows.values >= len(self.points))
            if outside.any():
                cell = row_holding(rows.offsets, outside.argmax())
                if rows is self.faces:
                    cell = np.flatnonzero(self.types == POLYHEDRON)[row_holding(offsets_from(self.face_counts), cell)]
                raise MeshError(
                    f"cell {cell} uses vertex {rows.values[outside.argmax()]}, which is out of range: "
                    f"there are {len(self.points)} vertices"
                )

    def subset(self, keep: np.ndarray, groups: dict[Tag, np.ndarray]) -> Elements:
        """The elements where `keep` is true, with `groups`, which name kept elements by their old indices."""
        polyhedra = keep[self.types == POLYHEDRON]
        counts = self.face_counts[polyhedra]
        new_index = np.cumsum(keep) - 1
        return Elements(
            self.points,
            self.types[keep],
            self.nodes.take(np.flatnonzero(keep)),
            self.faces.take(ranges(offsets_from(self.face_counts)[:-1][polyhedra], counts)),
            counts,
            {tag: new_index[members] for tag, members in groups.items()},
            {name: values[keep] for name, values in self.arrays.items()},
        )

    def without_repeats(self) -> Elements:
        """Merge elements with the same type and nodes: gmsh 2 repeats an element for each group that it is in."""
        sizes = self.nodes.counts
        scrambled = np.random.default_rng(0).integers(0, 2**63, len(self.points), dtype=np.uint64)
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(scrambled[self.nodes.values])])
        _, first, inverse = np.unique(np.diff(sums[self.nodes.offsets]), return_index=True, return_inverse=True)
        everything = np.arange(len(sizes))
        original = first[inverse]
        repeated = (original != everything) & (self.types == self.types[original]) & (sizes == sizes[original])
        repeated &= self.types != POLYHEDRON
        for size in np.unique(sizes[repeated]):  # equal sums only suggest equal nodes
            suspects = np.flatnonzero(repeated & (sizes == size))
            one, other = (
                np.sort(self.nodes.values[self.nodes.offsets[rows, None] + np.arange(size)], axis=1)
                for rows in (suspects, original[suspects])
            )
            repeated[suspects] = (one == other).all(axis=1)
        if not repeated.any():
            return self
        original = np.where(repeated, original, everything)
        return self.subset(~repeated, {tag: np.unique(original[members]) for tag, members in self.groups.items()})


class Numbering:
    """Looks up the arbitrary numbers that a file gives its nodes."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.order = np.argsort(numbers, kind="stable")
        self.sorted = numbers[self.order]
        repeats = self.sorted[1:][self.sorted[1:] == self.sorted[:-1]]
        if len(repeats):
            raise MeshError(f"node {repeats[0]} is defined twice")

    def rows(self, sizes: np.ndarray, numbers: np.ndarray) -> Ragged:
        """Each element's nodes as indices."""
        known = self.sorted
        if len(known) and int(known[-1]) - int(known[0]) == len(known) - 1:
            places = numbers - known[0]
        else:
            places = known.searchsorted(numbers)
        missing = known.take(places, mode="clip") != numbers if len(known) else np.ones(len(numbers), bool)
        if missing.any():
            element = row_holding(offsets_from(sizes), missing.argmax())
            raise MeshError(f"cell {element} uses node {numbers[missing.argmax()]}, which is not defined")
        return rows_of(sizes, self.order[places])
