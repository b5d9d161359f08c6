"""What passes between the files and the mesh layer, in both directions."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hybridc_runtime.arrays import first_appearance, offsets_from
from hybridc_runtime.entities import Tag
from hybridc_runtime.hashing import set_hashes
from hybridc_runtime.io.records import join_rows
from hybridc_runtime.ragged import Ragged


@dataclass
class MeshArrays:
    """Cells as loops of vertices. From a file they are unchecked; from a mesh they are valid and face outwards."""

    points: np.ndarray
    loops: Ragged  # each polygon, or the faces of each polyhedron in turn
    cell_offsets: np.ndarray | None = None  # where each polyhedron's faces start
    cell_tags: dict[Tag, np.ndarray] = field(default_factory=dict)
    facet_tags: dict[Tag, Ragged] = field(default_factory=dict)  # facets by their vertices
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    centroids: np.ndarray | None = None  # of the cells, for the formats that list them
    curves: np.ndarray | None = None  # the nodes of every curved facet
    # The rest comes only from files.
    hexahedra: np.ndarray | None = None  # the corners of each cell, if all are hexahedra
    pillars: np.ndarray | None = None  # in a corner-point grid, the one on which each point lies
    walls: np.ndarray | None = None  # the nodes of curved simplices on walls, from higher-order cells
    links: list[np.ndarray] = field(default_factory=list)  # points and their periodic images, each (2, n, dim)
    left_out: list[str] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def num_cells(self) -> int:
        return len(self.loops) if self.cell_offsets is None else len(self.cell_offsets) - 1

    @property
    def cell_loops(self) -> Ragged:
        """The numbers of each cell's loops."""
        offsets = np.arange(len(self.loops) + 1) if self.cell_offsets is None else self.cell_offsets
        return Ragged(offsets, np.arange(len(self.loops), dtype=np.int32))

    def tagged_facets(self) -> tuple[Ragged, dict[Tag, np.ndarray]]:
        """Each tagged facet once, and each tag's places among them."""
        listed = join_rows(list(self.facet_tags.values()))
        labels, first = first_appearance(set_hashes(listed, len(self.points)))
        starts = offsets_from([len(facets) for facets in self.facet_tags.values()])
        return listed.take(first), {tag: np.sort(labels[a:b]) for tag, a, b in zip(self.facet_tags, starts, starts[1:])}
