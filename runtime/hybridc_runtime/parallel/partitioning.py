"""Cut a whole mesh into parts, each with the cells around it. This needs METIS, but no MPI."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridc_runtime.arrays import sorted_unique
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.curves.shapes import curves_of
from hybridc_runtime.parallel.libraries import metis


@dataclass(frozen=True)
class Piece:
    """One part as plain values, fit for a message or a file. `facts` are the same for all parts."""

    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]


def cell_ranks(mesh: Mesh, parts: int) -> np.ndarray:
    """The same mesh always gives the same parts. They balance the facet counts of the cells."""
    if parts == 1 or mesh.num_cells <= parts:
        return np.arange(mesh.num_cells, dtype=np.int32) % parts
    library = metis()
    first, second = mesh.facet_cells[mesh.facet_cells[:, 1] >= 0].T
    graph = Ragged.from_pairs(np.append(first, second), np.append(second, first), mesh.num_cells)
    result = library.part_graph(
        parts,
        library.CSRAdjacency(graph.offsets, graph.values.astype(np.int64)),
        vweights=mesh.cell_facets.counts,
        recursive=parts <= 8 or mesh.num_cells < 30 * parts,
    )
    return np.asarray(result.vertex_part, np.int32)


def pieces(mesh: Mesh, parts: int) -> Iterator[Piece]:
    """Each part in turn, with every cell that shares a vertex with it.

    Cells, facets and vertices keep their order, so all parts agree on bases, normals and the "+" side of a facet.
    """
    ranks = cell_ranks(mesh, parts)
    members = Ragged.from_pairs(ranks, np.arange(mesh.num_cells), parts)
    corners, twins = mesh.faces(mesh.dim, 0), mesh.identified(0)
    corners = corners if twins is None else corners.with_values(twins[corners.values])
    around = corners.transposed(len(mesh.points))
    for own in members:
        # A mesh cannot be empty, so a part without cells holds one ghost.
        cells = sorted_unique(around.take(sorted_unique(corners.take(own).values)).values) if len(own) else [0]
        yield _piece(mesh, np.asarray(cells, np.int32), ranks, parts)


def _piece(mesh: Mesh, cells: np.ndarray, ranks: np.ndarray, parts: int) -> Piece:
    cell_facets = mesh.cell_facets.take(cells)
    facets, local_facets = np.unique(cell_facets.values, return_inverse=True)
    loops = mesh.facet_vertices.take(facets)
    vertices, local_vertices = np.unique(loops.values, return_inverse=True)
    arrays = {
        "cells": cells,
        "facets": facets,
        "vertices": vertices,
        "cell_ranks": ranks[cells],
        "points": mesh.points[vertices],
        "cell_offsets": cell_facets.offsets,
        "cell_facets": local_facets.astype(np.int32),
        "signs": mesh.cell_facet_signs[mesh.cell_facets.positions(cells)],
        "facet_offsets": loops.offsets,
        "facet_vertices": local_vertices.astype(np.int32),
    }
    for name, d, chosen in (("facet_classes", mesh.dim - 1, facets), ("vertex_classes", 0, vertices)):
        if (twins := mesh.identified(d)) is not None:
            arrays[name] = twins[chosen]
    for kind, tags, chosen in (("cell", mesh.cell_tags, cells), ("facet", mesh.facet_tags, facets)):
        for number, tagged in enumerate(tags.values()):
            present = np.searchsorted(tagged, chosen, "right") > np.searchsorted(tagged, chosen)
            arrays[f"{kind}_tag_{number}"] = np.flatnonzero(present).astype(np.int32)
    arrays.update({f"cell_data_{number}": values[cells] for number, values in enumerate(mesh.cell_data.values())})
    if (curves := curves_of(mesh, facets)) is not None:
        arrays.update(curved_facets=curves.facets, curve_nodes=curves.nodes)
    facts = {
        "parts": parts,
        "total_cells": mesh.num_cells,
        "cell_tags": list(mesh.cell_tags),
        "facet_tags": list(mesh.facet_tags),
        "repairs": list(mesh.repairs),
        "cell_data": list(mesh.cell_data),
    }
    return Piece(facts, arrays)
