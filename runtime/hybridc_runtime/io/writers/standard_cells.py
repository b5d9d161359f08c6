"""Describe a mesh's cells as mesh files do: by vertex loops, by faces, or as standard shapes."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.arrays import pair_keys
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.io.records import rows_of
from hybridc_runtime.ragged import Ragged

_SOLIDS = (shapes.TETRAHEDRON, shapes.PYRAMID, shapes.WEDGE, shapes.HEXAHEDRON)


def vtk_elements(mesh: MeshArrays) -> Elements:
    """Standard types where every VTK agrees on them, else true polygons and polyhedra."""
    if mesh.dim == 2:
        loops = mesh.loops
        types = np.where(loops.counts == 3, shapes.TRIANGLE, shapes.POLYGON)
        quads = np.flatnonzero(loops.counts == 4)
        corners = mesh.points[loops.take(quads).values.reshape(-1, 4)]
        edges = np.roll(corners, -1, axis=1) - corners
        turns = edges[..., 0] * np.roll(edges[..., 1], -1, axis=1) - edges[..., 1] * np.roll(edges[..., 0], -1, axis=1)
        types[quads[(turns > 0).all(axis=1)]] = shapes.QUAD
        return Elements(mesh.points, types, loops)
    types, nodes = standard_cells(mesh)
    # Versions of VTK differ on a wedge's orientation, and meshio cannot read polyhedra beside other cells.
    if not np.isin(types, (shapes.WEDGE, shapes.POLYHEDRON)).any():
        return Elements(mesh.points, types, nodes)
    types = np.full(mesh.num_cells, shapes.POLYHEDRON)
    cells = mesh.cell_loops
    vertices = Ragged(mesh.loops.offsets[cells.offsets], mesh.loops.values).distinct()
    return Elements(mesh.points, types, vertices, mesh.loops, cells.counts)


def standard_cells(mesh: MeshArrays) -> tuple[np.ndarray, Ragged]:
    """Each cell's type and corners, in gmsh's order. Other cells are polygons, or polyhedra without corners."""
    if mesh.dim == 2:
        loops = mesh.loops
        return np.select([loops.counts == 3, loops.counts == 4], [shapes.TRIANGLE, shapes.QUAD], shapes.POLYGON), loops
    cells, face_sizes = mesh.cell_loops, mesh.loops.counts
    triangles, quads = (cells.reduce(np.add, (face_sizes == size).astype(np.int64)) for size in (3, 4))
    types = np.full(mesh.num_cells, shapes.POLYHEDRON)
    corners = np.full((mesh.num_cells, 8), -1, np.int32)
    for number in _SOLIDS:
        shape = shapes.SHAPES[number]
        sizes = [len(face) for face in shape.faces]
        chosen = np.flatnonzero(
            (cells.counts == len(sizes)) & (triangles == sizes.count(3)) & (quads == sizes.count(4))
        )
        if len(chosen):
            found, fits = _corners(shape, mesh.loops.take(cells.positions(chosen)))
            types[chosen[fits]], corners[chosen[fits], : shape.corners] = number, found[fits]
    return types, rows_of((corners >= 0).sum(axis=1), corners[corners >= 0])


def _corners(shape: shapes.Shape, faces: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The corners of cells with as many triangles and quadrilaterals as `shape`, and which really have that shape."""
    count, base_size = len(faces) // len(shape.faces), len(shape.faces[0])
    every = np.arange(count)
    bases = every * len(shape.faces) + (faces.counts.reshape(count, -1) == base_size).argmax(axis=1)
    base = faces.values[faces.offsets[bases, None] + np.arange(base_size)[::-1]]
    edges = pair_keys(faces.values, faces.following()).reshape(count, -1)
    before = faces.preceding().reshape(count, -1)
    # The wall that runs along the base from corner i comes to it from the corner above.
    above = [
        before[every, (edges == pair_keys(base[:, i], base[:, (i + 1) % base_size])[:, None]).argmax(axis=1)]
        for i in range(shape.corners - base_size)
    ]
    corners = np.column_stack([base, *above])
    tails = [corner for face in shape.faces for corner in face]
    heads = [corner for face in shape.faces for corner in face[1:] + face[:1]]
    return corners, (np.sort(pair_keys(corners[:, tails], corners[:, heads])) == np.sort(edges)).all(axis=1)
