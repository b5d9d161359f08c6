"""Curved facets as many small straight ones, for pictures and files."""

from __future__ import annotations

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import edge_keys, first_appearance, scrambled
from hybridc_runtime.mesh.curves.shapes import images
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.ragged import Ragged

STEPS = {2: 8, 3: 4}  # along each curved edge


def along_edges(mesh: MeshData, facets: np.ndarray, steps: int) -> np.ndarray:
    """Points (edges, steps + 1, dim) along each edge of each facet in turn; in 2D a facet is its own edge."""
    loops, fractions = mesh.facet_vertices.take(facets), lagrange.lattice(2, steps) / steps
    ends = np.column_stack([loops.values, loops.following()])[:: 4 - mesh.dim]
    points = fractions @ mesh.points[ends]
    if mesh.curves is not None:
        rows = mesh.curves.rows(facets)
        firsts, nodes = loops.offsets[:-1][rows >= 0] // (4 - mesh.dim), mesh.curves.nodes[rows[rows >= 0]]
        for k in range(1 if mesh.dim == 2 else 3):
            points[firsts + k] = images(nodes, (fractions @ np.eye(mesh.dim)[[k, (k + 1) % mesh.dim]])[:, 1:])[0]
    return points


def tessellated(mesh: MeshData, cells: np.ndarray, steps: int = 0) -> Draft:
    """These cells with outward sides, in which each curved edge is cut into `steps` parts."""
    dim, sides, steps = mesh.dim, mesh.cell_facets.take(cells), steps or STEPS[mesh.dim]
    inward = mesh.cell_facet_signs[mesh.cell_facets.positions(cells)] < 0
    loops = mesh.faces(2, 0).take(cells) if dim == 2 else mesh.facet_vertices.take(sides.values).reversed(inward)
    if mesh.curves is None:
        return Draft.of(mesh.points, loops, sides.offsets)
    curves, lattice = mesh.curves, lagrange.lattice(dim, steps)
    vertices = mesh.facet_vertices.take(curves.facets).values.reshape(-1, dim)
    # A node is known by its weights on the vertices, so facets share those of their common edges.
    labels, first = first_appearance((scrambled(vertices, 0) @ lattice.T.astype(np.uint64)).ravel())
    numbers = len(mesh.points) + labels.reshape(len(vertices), -1)
    numbers[:, lagrange.corner_places(dim, steps)] = vertices
    points = np.vstack([mesh.points, images(curves.nodes, lattice[:, 1:] / steps)[0].reshape(-1, dim)[first]])
    draft, edges = Draft.of(points, loops, sides.offsets), numbers
    if dim == 3:
        edges = np.concatenate([numbers[:, lagrange.edge_places(steps, k, (k + 1) % 3)] for k in range(3)])
        edges = edges[first_appearance(edge_keys(edges[:, 0], edges[:, -1]))[1]]
        unit = np.eye(3, dtype=int)
        small = [
            *(lagrange.lattice(3, steps - 1)[:, None] + unit),
            *(lagrange.lattice(3, steps - 2)[:, None] + 1 - unit),
        ]
        rows = curves.rows(sides.values)
        faces, triangles = np.flatnonzero(rows >= 0), lagrange.places(3, steps, np.array(small))
        pieces = Ragged.from_lists(numbers[rows[faces]][:, triangles].reshape(-1, 3))
        draft = draft.with_replaced_faces(
            faces, np.full(len(faces), steps**2), pieces.reversed(inward[faces].repeat(steps**2))
        )
    fractions = np.tile(np.arange(1, steps) / steps, len(edges))
    return draft.with_split_edges(edges[:, [0, -1]].repeat(steps - 1, axis=0), edges[:, 1:-1].ravel(), fractions)
