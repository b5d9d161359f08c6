"""Single polygons and polyhedra, described by their faces or by a rotation system.

A rotation system lists the neighbours of each vertex in cyclic order. A face that arrives at a vertex from one
neighbour leaves it for the next in that order.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.arrays import components, first_appearance, pair_keys, sorted_unique
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.repairs.construction import mended
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.mesh.repairs.inputs import as_points, checked_draft
from hybridc_runtime.mesh.repairs.orientation import outward_signs
from hybridc_runtime.mesh.tags import Loops
from hybridc_runtime.ragged import Ragged


class Polytope:
    """What polygons and polyhedra share. Vertices keep their numbers, and a face that is not plane stays one face."""

    graph: Ragged  # the rotation system

    def __init__(self, draft: Draft) -> None:
        unused = np.flatnonzero(np.bincount(draft.loops.values, minlength=len(draft.points)) == 0)
        if len(unused):
            raise MeshError(f"vertex {unused[0]} is not a corner of the {type(self).__name__.lower()}")
        repaired, mesh, _ = mended(Mesh, draft, repair=False)
        if len(sorted_unique(repaired.loops.values)) < len(draft.points) or draft.without_repeats() is not draft:
            raise MeshError(f"the {type(self).__name__.lower()} has an edge of no length")
        if draft.dim == 3:
            draft = draft.reversed(outward_signs(draft.points, draft.loops, draft.side_offsets)[0] < 0)
        self._topology = mesh if draft.dim == 2 else Mesh(*draft.joined())
        self.dim, self.points, self.volume = mesh.dim, self._topology.points, float(mesh.cell_volumes[0])

    def faces(self, d: int, s: int) -> Ragged:
        """For each face of dimension d, the faces of dimension s that it holds or that hold it."""
        return self._topology.faces(d, s)

    def num_faces(self, d: int) -> int:
        """The number of faces of dimension `d`."""
        """The number of faces of dimension d."""
        return self._topology.num_faces(d)

    def mesh(self) -> Mesh:
        """A mesh of this one cell. Faces that are not plane become triangles."""
        if self.dim == 2:
            return Mesh.from_polygons(self.points, self.faces(2, 0), repair=False)
        return Mesh.from_polyhedra(self.points, [self.faces(2, 0)], repair=False)

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{self.num_faces(d)} {name}" for d, name in enumerate(("vertices", "edges", "faces")[: self.dim])
        )
        return f"<{type(self).__name__}: {counts}>"


class Polygon(Polytope):
    """The polygon through these points in order, or in the order given by `graph`, each vertex's two neighbours."""

    def __init__(self, points: ArrayLike, graph: Loops | None = None) -> None:
        points = as_points(points, 2)
        loop = np.arange(len(points)) if graph is None else _only_loop(_checked_graph(graph, len(points)))
        super().__init__(checked_draft(points, [loop], None))
        loops = self.faces(2, 0)
        self.graph = Ragged.from_lists(
            np.column_stack([loops.preceding(), loops.following()])[np.argsort(loops.values)]
        )

    @classmethod
    def from_faces(cls, points: ArrayLike, edges: Loops) -> Polygon:
        """From its `points` and its `edges`, pairs of vertex numbers in any order and direction."""
        points, edges = as_points(points, 2), Ragged.from_lists(edges)
        if (edges.counts != 2).any() or (edges.values < 0).any() or (edges.values >= len(points)).any():
            raise MeshError(f"each edge must be a pair of vertex numbers from 0 to {len(points) - 1}")
        return cls(points, Ragged.from_pairs(edges.values, edges.following(), len(points)))


class Polyhedron(Polytope):
    """The polyhedron with the rotation system `graph`: for each vertex, its neighbours in cyclic order."""

    def __init__(self, points: ArrayLike, graph: Loops) -> None:
        points = as_points(points, 3)
        self.graph = _checked_graph(graph, len(points))
        loops = _traced_faces(self.graph)
        super().__init__(checked_draft(points, loops, [0, len(loops)]))

    @classmethod
    def from_faces(cls, points: ArrayLike, faces: Loops) -> Polyhedron:
        """From its `points` and its `faces`, vertex loops in any orientation. Faces keep their order."""
        loops, polyhedron = Ragged.from_lists(faces), cls.__new__(cls)
        Polytope.__init__(polyhedron, checked_draft(points, loops, [0, len(loops)]))
        polyhedron.graph = _rotation_system(polyhedron.faces(2, 0), len(polyhedron.points))
        return polyhedron


def _checked_graph(rows: Loops, num_points: int) -> Ragged:
    graph = Ragged.from_lists(rows)
    if len(graph) != num_points:
        raise MeshError(f"the graph has {len(graph)} rows for {num_points} points")
    arcs, reverse = pair_keys(graph.owners, graph.values), pair_keys(graph.values, graph.owners)
    labels = first_appearance(arcs)[0]
    for faulty, cause in (
        ((graph.values < 0) | (graph.values >= num_points), "which is out of range (vertices are numbered from 0)"),
        ((np.bincount(labels)[labels] > 1) | (arcs == reverse), "more than once, or as its own neighbour"),
        (~np.isin(reverse, arcs), "which does not list it in turn"),
    ):
        if faulty.any():
            raise MeshError(f"vertex {graph.owners[faulty.argmax()]} lists {graph.values[faulty.argmax()]}, {cause}")
    return graph


def _traced_faces(graph: Ragged) -> Ragged:
    arcs = pair_keys(graph.owners, graph.values)
    order = np.argsort(arcs)
    backwards = order[np.searchsorted(arcs[order], pair_keys(graph.values, graph.owners))]
    successors = graph.following(np.arange(len(arcs)))[backwards]
    starts = first_appearance(components(len(arcs), np.arange(len(arcs)), successors))[1]
    chains = Ragged.from_chains(starts, successors)
    return chains.with_values(graph.owners[chains.values])


def _only_loop(graph: Ragged) -> np.ndarray:
    loops = _traced_faces(graph)
    if (graph.counts != 2).any() or len(loops) != 2:
        raise MeshError("the edges of a polygon must form one loop through all its vertices")
    return loops[0]


def _rotation_system(loops: Ragged, num_points: int) -> Ragged:
    arrivals, departures = pair_keys(loops.values, loops.preceding()), pair_keys(loops.values, loops.following())
    order = np.argsort(arrivals)
    successors = order[np.searchsorted(arrivals[order], departures).clip(max=len(order) - 1)]
    if (arrivals[successors] == departures).all() and np.bincount(successors).max() == 1:
        chains = Ragged.from_chains(order[np.searchsorted(loops.values[order], np.arange(num_points))], successors)
        if len(chains.values) == len(order):
            return chains.with_values(loops.preceding()[chains.values])
    raise MeshError(
        "the polyhedron has no rotation system: its faces must meet in pairs, edge to edge, without pinches"
    )
