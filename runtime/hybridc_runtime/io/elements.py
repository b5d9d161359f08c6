"""What every reader returns: the file's elements of all dimensions, before they become a mesh."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError
from hybridc_runtime.io.cell_shapes import LINE, POLYGON, POLYHEDRON, dimensions
from hybridc_runtime.io.records import join_rows, no_rows, row_holding, rows_of
from hybridc_runtime.ragged import Ragged

_MOST_NAMED = 30


@dataclass
class Elements:
    points: np.ndarray
    types: np.ndarray  # VTK's type numbers
    nodes: Ragged  # not used for polyhedra
    faces: Ragged = field(default_factory=no_rows)  # of all polyhedra, in order
    face_counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # one for each polyhedron
    groups: dict[Tag, np.ndarray] = field(default_factory=dict)  # tag: element indices
    arrays: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # a value, or a row of components, for each of the first elements
    field_data: dict[str, np.ndarray] = field(default_factory=dict)  # arrays that belong to the whole file
    links: list[np.ndarray] = field(default_factory=list)  # nodes and their periodic images, each of shape (2, n)
    tag_array: str | None = None  # the array that gives tags unless the user names one; "" for none
    node_order: str = "vtk"  # of higher-order cells: this, "gmsh", or "" for another
    pillars: np.ndarray | None = None  # in a corner-point grid, the one on which each point lies
    left_out: list[str] = field(default_factory=list)  # what else the file holds, in words

    @classmethod
    def polygons(cls, points: np.ndarray, loops: Ragged) -> Elements:
        return cls(points, np.full(len(loops), POLYGON), loops)

    @classmethod
    def polyhedra(cls, points: np.ndarray, faces: Ragged, face_counts: np.ndarray) -> Elements:
        nodes = rows_of(np.zeros_like(face_counts), np.zeros(0, np.int32))
        return cls(points, np.full(len(face_counts), POLYHEDRON), nodes, faces, face_counts)

    def leave_out(self, what: str, names: Iterable[object]) -> None:
        """Note things of one kind, such as "point arrays", that a mesh has no place for."""
        names = list(dict.fromkeys(names))
        if names:
            more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            self.left_out.append(f"the {what} {', '.join(map(repr, names[:_MOST_NAMED]))}{more}")

    def add_to_group(self, tag: Tag, members: np.ndarray) -> None:
        self.groups[tag] = np.concatenate([self.groups[tag], members]) if tag in self.groups else members

    def add_facets(self, facets: dict[Tag, Ragged], dim: int) -> None:
        """Append tagged facets, given by their corners, of cells of this dimension."""
        for tag, rows in facets.items():
            self.add_to_group(tag, len(self.types) + np.arange(len(rows)))
            self.types = np.append(self.types, np.full(len(rows), LINE if dim == 2 else POLYGON))
        self.nodes = join_rows([self.nodes, *facets.values()])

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
        """The elements where `keep` is true, with `groups`, which name elements by their old indices."""
        polyhedra = keep[self.types == POLYHEDRON]
        counts = self.face_counts[polyhedra]
        new_index = np.cumsum(keep) - 1
        return replace(
            self,
            types=self.types[keep],
            nodes=self.nodes.take(np.flatnonzero(keep)),
            faces=self.faces.take(ranges(offsets_from(self.face_counts)[:-1][polyhedra], counts)),
            face_counts=counts,
            groups={tag: new_index[members[keep[members]]] for tag, members in groups.items()},
            arrays={name: values[keep[: len(values)]] for name, values in self.arrays.items()},
        )

    def without_repeats(self) -> Elements:
        """Merge elements with the same nodes: gmsh 2 repeats an element for each group that it is in."""
        sizes, dims = self.nodes.counts, dimensions(self.types)
        scrambled = np.random.default_rng(0).integers(0, 2**63, len(self.points), dtype=np.uint64)
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(scrambled[self.nodes.values])])
        _, first, inverse = np.unique(np.diff(sums[self.nodes.offsets]), return_index=True, return_inverse=True)
        everything = np.arange(len(sizes))
        original = first[inverse]
        repeated = (original != everything) & (dims == dims[original]) & (sizes == sizes[original])
        repeated &= sizes > 0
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


class NodeNumbers:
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
